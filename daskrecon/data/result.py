"""What a reconstruction gives, in memory or in a store."""

import functools
from typing import Any

import numpy as np

from daskrecon.analysis.posterior import summarize_posterior
from daskrecon.arrays import Array
from daskrecon.data.images import Images
from daskrecon.errors import InputError
from daskrecon.solvers.base import HISTORY_MAXIMA, KEPT

HISTORY = "history/"

_GAINS = HISTORY + "gains"
# Those of the history whose last value says how far a run got.
_ENDS = {
    "log_likelihood": ("log likelihood", "{:.9g}"),
    "gap": ("could still rise by", "{:.3g}"),
    "objective": ("objective", "{:.9g}"),
    "distance": ("from the optimum", "about {:.1%}"),
    "squared_error": ("squared error", "{:.6g}"),
}


class Result(Images):
    """A reconstruction. From a store, an image is read, and checked, when first used."""

    @property
    def image(self) -> Array:
        """(slice, y, x), or (y, x) if the scan was one 2-D sinogram. Frames add a first axis."""
        return np.asarray(self._load("image"))

    @property
    def std(self) -> Array | None:
        """Each voxel's standard deviation, for the methods that give one."""
        std: Array | None = self._load("std")
        return std

    @property
    def kept(self) -> dict[int, Array]:
        """The image after each iteration that the method was told to `keep`."""
        return {each: self._load(f"{KEPT}{each}") for each in sorted(self.method.keep or ())}

    @functools.cached_property
    def slice_history(self) -> dict[str, Array]:
        """(iteration, slice) for each quantity. A slice that stops early keeps its last value."""
        names = (name for name in self._tables if name.startswith(HISTORY) and name != _GAINS)
        return {name[len(HISTORY) :]: self._tables[name].values for name in names}

    @property
    def gains(self) -> Array | None:
        """(row, bin): what `rings` found the blank to be off by, as factors. Not of a cone."""
        table = self._tables.get(_GAINS)
        return None if table is None else np.moveaxis(table.values[0], 0, -1)

    @functools.cached_property
    def history(self) -> dict[str, Array]:
        """The value for the whole volume after each iteration, such as "log_likelihood"."""
        return {
            name: values.max(axis=-1) if name in HISTORY_MAXIMA else values.sum(axis=-1)
            for name, values in self.slice_history.items()
        }

    def plot_history(self) -> Any:
        """A figure of how the method converged; of several frames, in the first."""
        from daskrecon.plots import plot_history

        if self._record.facts.frames:
            return self.frame(0).plot_history()
        drawn = {
            n: v for n, v in self.history.items() if v.ndim == 1 and n != "passes" and len(v) > 1
        }
        if not drawn:
            raise InputError(f"this run of {self.method.name} has no history to draw")
        return plot_history(drawn, self.method.name.upper())

    def describe(self) -> dict[str, Any]:
        facts, last = super().describe(), {n: v[-1] for n, v in self.history.items() if v.ndim == 1}
        ran = {"iterations run": self._iterations} if self._iterations else {}
        ended = {
            label: form.format(last[name])
            for name, (label, form) in _ENDS.items()
            if np.isfinite(last.get(name, np.nan))
        }
        return {"method": facts["method"]} | ran | facts | ended | self.describe_posterior()

    def summary(self) -> str:
        """Internal: one line."""
        shape, count = super().describe()["shape"], self._iterations
        ran = f"{count} iteration{'s' * (count > 1)} of " * bool(count)
        subsets = self.method.subset_count(self.geometry.sinogram_shape[0])
        prior = self.method.options.get("prior")
        means = [f"{subsets} subsets"] * (subsets > 1 and not prior)
        means += [f"the prior {prior}"] * bool(prior)
        means += [f"a filter of FWHM {self.method.post_filter:g}"] * bool(self.method.post_filter)
        how = self.method.name + f" with {' and '.join(means)}" * bool(means)
        return f"{shape} in {self.units}, by {ran}{how}"

    @property
    def _iterations(self) -> int:
        return max((len(each) for each in self.history.values() if each.ndim == 1), default=0)

    def describe_posterior(self) -> dict[str, str]:
        """Internal: the chains' diagnostics and the regions' intervals, if there are any."""
        if "rhat" not in self.history or self._record.facts.frames:
            return {}
        found = summarize_posterior(self)
        chains = "R-hat {rhat:.3f}, {ess:.0f} effective samples"
        interval = "mean {mean:.5g}, 90% within {low:.5g} to {high:.5g}; " + chains
        regions = {f"region {name}": interval.format(**r) for name, r in found["regions"].items()}
        return {"pixels": chains.format(**found)} | regions
