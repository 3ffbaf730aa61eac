"""What a reconstruction or a replicate study gives, in memory or in a store."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from daskrecon.analysis.posterior import summarize_posterior
from daskrecon.arrays import Array, divide
from daskrecon.errors import InputError
from daskrecon.io.images import Images
from daskrecon.io.location import Location
from daskrecon.io.result_store import ResultStore, Table
from daskrecon.io.stores import open_root
from daskrecon.solvers.base import HISTORY_MAXIMA

HISTORY = "history/"


class Result(Images):
    """A reconstruction. From a store, an image is read, and checked, when first used."""

    @property
    def image(self) -> Array:
        """(slice, y, x), or (y, x) if the scan was one 2-D sinogram."""
        return np.asarray(self._load("image"))

    @property
    def std(self) -> Array | None:
        """Each voxel's standard deviation, for the methods that give one."""
        std: Array | None = self._load("std")
        return std

    @functools.cached_property
    def slice_history(self) -> dict[str, Array]:
        """(iteration, slice) for each quantity. A slice that stops early keeps its last value."""
        tables = self._tables.items()
        return {name[len(HISTORY) :]: t.values for name, t in tables if name.startswith(HISTORY)}

    @functools.cached_property
    def history(self) -> dict[str, Array]:
        """The value for the whole volume after each iteration, such as "log_likelihood"."""
        return {
            name: values.max(axis=-1) if name in HISTORY_MAXIMA else values.sum(axis=-1)
            for name, values in self.slice_history.items()
        }

    def plot_history(self) -> Any:
        """A figure of how the method converged."""
        from daskrecon.plots import plot_history

        drawn = {
            n: v for n, v in self.history.items() if v.ndim == 1 and n != "passes" and len(v) > 1
        }
        if not drawn:
            raise InputError(f"this run of {self.method.name} has no history to draw")
        return plot_history(drawn, self.method.name.upper())

    def describe(self) -> dict[str, Any]:
        history = {name: values for name, values in self.history.items() if values.ndim == 1}
        last = {name.replace("_", " "): f"{values[-1]:.9g}" for name, values in history.items()}
        ran = {"iterations run": len(next(iter(history.values())))} if history else {}
        return super().describe() | ran | last | self.describe_posterior()

    def describe_posterior(self) -> dict[str, str]:
        """Internal: the chains' diagnostics and the regions' intervals, if there are any."""
        if "rhat" not in self.history:
            return {}
        found = summarize_posterior(self)
        chains = "R-hat {rhat:.3f}, {ess:.0f} effective samples"
        interval = "mean {mean:.5g}, 90% within {low:.5g} to {high:.5g}; " + chains
        regions = {f"region {name}": interval.format(**r) for name, r in found["regions"].items()}
        return {"pixels": chains.format(**found)} | regions


class Study(Images):
    """Statistics over Poisson replicates. With a sweep, each array has a first axis for it."""

    @property
    def replicates(self) -> int:
        return int(self._record.notes["replicates"])

    @property
    def sweep(self) -> dict[str, list[Any]]:
        """The swept option and its values, or nothing."""
        return self._record.sweep

    @property
    def mean(self) -> Array:
        return np.asarray(self._load("mean"))

    @property
    def std(self) -> Array:
        """The sample standard deviation of each voxel."""
        return np.asarray(self._load("std"))

    @property
    def bias(self) -> Array | None:
        """The mean less the truth, if the scan has one."""
        bias: Array | None = self._load("bias")
        return bias

    @property
    def rmse(self) -> Array | None:
        """Each voxel's root mean square error, if the scan has a truth."""
        rmse: Array | None = self._load("rmse")
        return rmse

    @property
    def roi_values(self) -> dict[str, Array]:
        """Each region's mean in each replicate."""
        names = enumerate(self.roi_names)
        return {name: self._tables["roi_values"].values[..., index] for index, name in names}

    @property
    def roi_statistics(self) -> dict[str, dict[str, Array]]:
        """Each region's "mean" and "std" over the replicates, with "mean_error" and "std_error".

        These are standard errors; the second allows for values that are not Gaussian.
        """
        count, statistics = self.replicates, {}
        for name, values in self.roi_values.items():
            mean, std = values.mean(axis=-1), values.std(axis=-1, ddof=1)
            fourth = ((values - mean[..., None]) ** 4).mean(axis=-1)
            of_variance = np.sqrt(
                np.maximum(fourth - (count - 3) / (count - 1) * std**4, 0) / count
            )
            errors = {"mean_error": std / np.sqrt(count), "std_error": divide(of_variance, 2 * std)}
            statistics[name] = {"mean": mean, "std": std} | errors
        return statistics

    def describe(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"replicates": self.replicates}
        facts |= {f"sweep of {name}": str(values) for name, values in self.sweep.items()}
        for name, found in self.roi_statistics.items():
            rows = zip(*map(np.atleast_1d, found.values()), strict=True)
            facts[f"region {name}"] = [
                f"mean {mean:.5g} ± {mean_error:.2g}, std {std:.4g} ± {std_error:.2g}"
                for mean, std, mean_error, std_error in rows
            ]
        return super().describe() | facts


KINDS: dict[str, type[Images]] = {"result": Result, "replicates": Study}


def open_result(path: Any) -> Any:
    """The finished `Result` or `Study` in a store, at a path or an fsspec URL."""
    location = Location.of(path)
    return stored_result(ResultStore.open(location, open_root(location, *KINDS)))


def stored_result(store: ResultStore, tables: Mapping[str, Table] | None = None) -> Any:
    images = {name: store.lazy(name) for name in store.record.images}
    tables = store.tables() if tables is None else tables
    return KINDS[store.record.kind](store.record, images, tables, store.location)
