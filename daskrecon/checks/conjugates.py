"""The axis and the sense of turning of converging lines, from those that are measured twice.

The line at the fan angle γ of view a is that at -γ of view a + 180° - 2γ.
"""

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.checks.finding import Finding, wrong_axis
from daskrecon.checks.sample import Sample, even_starts, mean_groups
from daskrecon.scanners.converging.geometry import Converging

_MOST_VIEWS, _MOST_BINS = 180, 192
# Of the lines that lie in the object's shadow: so many must have their twin.
_LEAST_PAIRED = 0.02
# In bins: a lesser error of the axis hardly shows in the image.
_WORTH = 0.9
# A rival description must leave less than this share of the misfit, and explain this much more.
_BETTER, _LEAST_GAIN = 0.6, 2e-3
# Of the values' variance: a right description leaves far less, unless it is of a camera.
_HOPELESS = 0.25


class Twins:
    def __init__(self, sample: Sample, geometry: Converging) -> None:
        values, order = sample.sinogram.filled(), np.argsort(sample.angles % 360, kind="stable")
        if sample.kind == "emission":
            # The two ends of a line weigh its activity differently, but agree on where it is.
            values = np.sqrt(scipy.ndimage.gaussian_filter1d(values, 1, axis=1).clip(0))
        self._width = -(-sample.bins // _MOST_BINS)
        self._values = mean_groups(values[order], 1, even_starts(sample.bins, _MOST_BINS))
        self._values = scipy.ndimage.gaussian_filter(self._values, (0.7, 1), mode="nearest")
        self._angles, self._geometry, self._bins = sample.angles[order] % 360, geometry, sample.bins
        self._tried = np.arange(0, len(order), -(-len(order) // _MOST_VIEWS))
        steps = np.diff(np.unique(self._angles))
        self._step = 2.5 * np.median(steps) if len(steps) else 0

    def misfit(self, axis: float, sense: int = 1) -> float:
        """Over the variance of the values that are compared; infinite if too few are."""
        geometry, count = self._geometry, self._values.shape[1]
        middle = (axis + 0.5) / self._width - 0.5
        # Both sides are interpolated alike, so that noise favors no axis.
        offsets = np.arange(-count, count) + 0.37
        offsets = offsets[np.abs(offsets) <= min(middle, count - 1 - middle)]
        fan = offsets * self._width * geometry.bin_size / geometry.source_distance
        fan = np.degrees(fan if geometry.is_curved else np.arctan(fan)) * sense
        around = np.concatenate([self._angles[-1:] - 360, self._angles, self._angles[:1] + 360])
        twin = (self._angles[self._tried, None] + 180 - 2 * fan) % 360
        place = np.interp(twin, around, np.arange(len(around)))
        paired = np.diff(around)[np.minimum(place.astype(int), len(around) - 2)] <= self._step
        if paired.sum() < _LEAST_PAIRED * len(self._tried) * count:
            return np.inf
        padded = np.pad(self._values, [(1, 1), (0, 0)], "wrap")

        def sampled(views: Array, bins: Array) -> Array:
            places = [np.broadcast_to(each, paired.shape)[paired] for each in (views, bins)]
            return scipy.ndimage.map_coordinates(padded, places, order=1)

        one = sampled(self._tried[:, None] + 1, middle + offsets)
        other = sampled(place, middle - offsets)
        spread = float(np.var(one) + np.var(other))
        is_varied = spread > 0.02 * np.var(self._values)
        return float(np.mean((one - other) ** 2)) / spread if is_varied else np.inf

    def best_axis(self, sense: int = 1) -> tuple[float, float]:
        """And its misfit."""
        tried = np.linspace(0.05, 0.95, min(self._bins, 64)) * (self._bins - 1)
        for _ in range(4):
            misfits = [self.misfit(each, sense) for each in tried]
            best, step = tried[np.argmin(misfits)], tried[1] - tried[0]
            tried = np.linspace(best - step, best + step, 11)
        return round(float(best), 2), min(misfits)


def twin_findings(sample: Sample, geometry: Converging) -> list[Finding]:
    twins = Twins(sample, geometry)
    (axis, best), stated = twins.best_axis(), twins.misfit(sample.axis)
    if not np.isfinite(best):
        return []
    reverse = twins.best_axis(-1)[1]
    if _is_better(reverse, best):
        message = (
            "the lines that are measured twice agree far better if the scanner turns the other "
            "way; negate --angles, or reverse the bins"
        )
        return [Finding("angles", message)]
    if (
        sample.kind != "emission"
        and best > _HOPELESS
        and sample.gain * sample.sinogram.variance.mean() < np.var(sample.sinogram.values)
    ):
        message = (
            "the lines that are measured twice do not agree, whatever the axis; see whether "
            "--angles, --source-distance and --bin-size are right, and the object still"
        )
        return [Finding("angles", message)]
    if abs(axis - sample.axis) > _WORTH and _is_better(best, stated) and np.isfinite(stated):
        return [wrong_axis(axis, sample.axis)]
    return []


def _is_better(rival: float, stated: float) -> bool:
    return rival < min(_BETTER * stated, stated - _LEAST_GAIN)


def found_axis(sample: Sample, geometry: Converging) -> float | None:
    axis, misfit = Twins(sample, geometry).best_axis()
    return axis if np.isfinite(misfit) else None
