"""What a Monte Carlo study gives, in memory or in a store."""

from typing import Any

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.data.images import Images


class Study(Images):
    """Statistics over Poisson replicates. An array's first axes are any sweep and frames."""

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
        return super().describe() | {"replicates": self.replicates} | self.describe_regions()

    def describe_regions(self) -> dict[str, Any]:
        """Internal: with a line for each value of the sweep, and each frame."""
        facts: dict[str, Any] = {
            f"sweep of {name}": str(values) for name, values in self.sweep.items()
        }
        for name, found in self.roi_statistics.items():
            rows = zip(*map(np.ravel, found.values()), strict=True)
            facts[f"region {name}"] = [
                f"mean {mean:.5g} ± {mean_error:.2g}, std {std:.4g} ± {std_error:.2g}"
                for mean, std, mean_error, std_error in rows
            ]
        return facts
