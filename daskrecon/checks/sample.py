"""The pooled copy of a scan that the checks work on."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.geometry.base import Geometry

# Enough to place a map along the axis to within a few percent of the scan's length.
_MOST_BANDS = 24
# Across the detector, to follow an organ along the axis.
_MOST_STRIPS = 16
# No logarithm is taken of less than this share of the blank.
_DARKEST = 1e-5
# The variance of a second difference, in variances of what it is taken of.
_SECOND_DIFFERENCE = 6
# This many views tell the level of the noise well enough.
_NOISE_VIEWS = 48


def even_starts(length: int, most: int) -> Array:
    """Where up to `most` equal groups begin; the last may be shorter."""
    return np.arange(0, length, -(-length // most))


def sum_groups(values: Array, axis: int, starts: Array) -> Array:
    if len(starts) == values.shape[axis]:
        return values
    if axis in (-1, values.ndim - 1):
        return np.add.reduceat(values, starts, axis)
    # reduceat is several times slower than this along any axis but the last.
    return np.stack([part.sum(axis) for part in np.split(values, starts[1:], axis)], axis)


def mean_groups(values: Array, axis: int, starts: Array) -> Array:
    sizes = plain(np.diff(starts, append=values.shape[axis]))
    others = [each for each in range(values.ndim) if each != axis % values.ndim]
    return sum_groups(values, axis, starts) / np.expand_dims(sizes, others)


def gaussian_shares(distances: Array, sigma: float, axis: int = 1) -> Array:
    """A Gaussian as a matrix that sums to one along `axis`."""
    weights = np.exp(-0.5 * (distances / sigma) ** 2)
    return weights / weights.sum(axis=axis, keepdims=True)


def smoothing(length: int, sigma: float) -> Array:
    """A Gaussian as a matrix, for values on its left."""
    places = np.arange(length)
    return plain(gaussian_shares(places[:, None] - places, sigma, axis=0))


def noise_power(values: Array) -> Array:
    """The variance of white noise in (view, ..., bin), for each (view, ...) but the end views.

    A difference along both axes leaves next to nothing of the object.
    """
    bends = np.diff(np.diff(values, 2, axis=0), 2, axis=-1)
    return np.square(bends, out=bends).mean(axis=-1) / _SECOND_DIFFERENCE**2


@dataclasses.dataclass(frozen=True)
class Cells:
    """Sums over neighboring bins, rows or views. A cell with no exposure was not measured."""

    kind: str
    counts: Array
    exposure: Array  # the efficiency, times the blank where there is one
    background: Array

    def each(self, function: Any, *arguments: Any) -> Self:
        parts = self.counts, self.exposure, self.background
        return type(self)(self.kind, *(function(part, *arguments) for part in parts))

    def pooled(self, axis: int, starts: Array) -> Self:
        return self.each(sum_groups, axis, starts)

    def summed(self, axis: int | tuple[int, ...]) -> Self:
        return self.each(np.sum, axis)

    @property
    def rates(self) -> Array:
        """Net counts for each unit of exposure."""
        return divide(self.counts - self.background, self.exposure)

    @functools.cached_property
    def values(self) -> Array:
        """What adds up along a line: activity, or attenuation."""
        if self.kind != "transmission":
            return self.rates
        return np.where(self.exposure > 0, -np.log(np.maximum(self.rates, self._least_rate)), 0)

    @functools.cached_property
    def variance(self) -> Array:
        """Of `values`, if the counts are those of single photons."""
        if self.kind == "line-integrals":
            return divide(np.float32(1), self.exposure)
        of_rates = divide(divide(np.abs(self.counts), self.exposure), self.exposure)
        if self.kind == "emission":
            return of_rates
        least = self._least_rate
        return (
            np.maximum(of_rates, divide(least, self.exposure)) / np.maximum(self.rates, least) ** 2
        )

    @functools.cached_property
    def _least_rate(self) -> Array:
        """Half of the smallest count, whatever the counts' scale."""
        smallest = self.counts.min(where=self.counts > 0, initial=self.counts.max())
        return np.maximum(divide(smallest / 2, self.exposure), np.float32(_DARKEST))

    def filled(self) -> Array:
        """`values`, with what was not measured taken from its neighbors along the last axis."""
        live = self.exposure > 0
        if live.all():
            return self.values
        length = live.shape[-1]
        places = np.arange(length)
        before = np.maximum.accumulate(np.where(live, places, -1), axis=-1)
        after = np.minimum.accumulate(np.where(live, places, length)[..., ::-1], axis=-1)[..., ::-1]
        before = np.where(before < 0, after, before)
        after = np.where(after == length, before, after)
        left, right = (
            np.take_along_axis(self.values, np.clip(ends, 0, length - 1), -1)
            for ends in (before, after)
        )
        return plain(left + (right - left) * divide(places - before, after - before))


@dataclasses.dataclass(frozen=True)
class Sample:
    """Some rows of a scan, with every view and bin. Corrections give changed copies."""

    geometry: Geometry
    frames: Cells  # (view, band, bin); a band is a few adjacent rows
    profiles: Cells  # (view, row, strip); a strip is many adjacent bins
    views: Array  # the scan's index of each view that is left
    rows: Array  # the scan's index of each row
    band_starts: Array  # into `rows`
    angles: Array  # degrees; empty where the geometry has none
    axis: float  # the bin that the axis falls on
    span: range  # the bins on the detector's face
    scale: float  # what the counts were divided by, to keep float32 from overflowing
    whole: bool  # whether they were whole numbers, and so no finer than photons

    @classmethod
    def of(
        cls, geometry: Geometry, kind: str, layers: Mapping[str, Array], views: Array, rows: Array
    ) -> Self:
        """`layers` hold these views and rows, as (view, row, bin); an axis may have length one."""
        counts, one = layers["counts"], np.ones((1, 1, 1), np.float32)
        exposure, background = layers.get("efficiency", one), layers.get("background", 0 * one)
        if "dark" in layers:
            counts = counts - layers["dark"]
        if "blank" in layers:
            exposure = exposure * np.maximum(layers["blank"] - layers.get("dark", 0), 0)
        if not exposure.all():
            counts, background = counts * (exposure > 0), background * (exposure > 0)
        starts = _band_starts(rows)
        scale = float(max(counts.max(), -counts.min())) or 1.0
        unit = scale if kind == "transmission" else float(exposure.max()) or 1.0
        shape = counts.shape
        parts = (counts, scale), (exposure, unit), (background, scale)
        frames = [_by_bands(part, shape, starts, by) for part, by in parts]
        profiles = [_by_strips(part, shape, by) for part, by in parts]
        return cls(
            geometry,
            Cells(kind, *frames),
            Cells(kind, *profiles),
            views,
            rows,
            starts,
            np.array(geometry.rotation.angles)[views] if geometry.rotation else np.zeros(0),
            geometry.rotation.axis_bin if geometry.rotation else (shape[2] - 1) / 2,
            range(shape[2]),
            scale,
            all((view == np.rint(view)).all() for view in layers["counts"][:: 1 + len(views) // 8]),
        )

    @property
    def kind(self) -> str:
        return self.frames.kind

    @property
    def bins(self) -> int:
        return int(self.frames.counts.shape[2])

    @property
    def is_camera(self) -> bool:
        """Whether attenuation may act on the way to one side alone."""
        spect = self.geometry.is_parallel and not self.geometry.is_pet
        return spect and self.kind == "emission"

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_views(self, kept: Array) -> Self:
        return self.replace(
            frames=self.frames.each(np.take, kept, 0),
            profiles=self.profiles.each(np.take, kept, 0),
            views=self.views[kept],
            angles=self.angles[kept] if len(self.angles) else self.angles,
        )

    def moved_back(self, shifts: Array) -> Self:
        """With each view's frames shifted back by so many bins."""
        places = np.clip(np.arange(self.bins) + plain(shifts)[:, None, None], 0, self.bins - 1)
        below = np.minimum(places.astype(int), self.bins - 2)

        def moved(values: Array) -> Array:
            left, right = (np.take_along_axis(values, below + at, -1) for at in (0, 1))
            return left + (right - left) * plain(places - below)

        return self.replace(frames=self.frames.each(moved))

    def with_gains(self, gains: Array) -> Self:
        """With each view's efficiency multiplied."""
        frames, profiles = (
            dataclasses.replace(cells, exposure=cells.exposure * plain(gains)[:, None, None])
            for cells in (self.frames, self.profiles)
        )
        return self.replace(frames=frames, profiles=profiles)

    def without_bins(self, dead: Array) -> Self:
        """`dead` is (view, bin) or (bin,)."""
        return self.replace(frames=self.frames.each(np.multiply, ~dead[..., None, :]))

    @functools.cached_property
    def sinogram(self) -> Cells:
        """(view, bin), of all rows together."""
        return self.frames.summed(1)

    @functools.cached_property
    def gain(self) -> float:
        """The noise's variance over `Cells.variance`: counts may be scaled, or free of noise."""
        cells = self.sinogram
        # Neighboring bins of other scanners differ by their make, which is no noise.
        if min(cells.counts.shape) < 3 or (self.whole and not len(self.angles)):
            return 1 / self.scale
        first = np.unique(np.linspace(0, len(cells.counts) - 3, _NOISE_VIEWS).astype(int))
        cells = cells.each(np.take, first + np.arange(3)[:, None], 0)
        found, expected = noise_power(cells.filled())[0], cells.variance[1].mean(axis=-1)
        typical = float(np.median(divide(found, expected)))
        # Where most views are nearly empty, the median says that there is no noise.
        spread = float(divide(found.sum(), expected.sum())) / 2
        return max(typical, spread, self.whole / self.scale, 1e-12)

    def lanes(self, most: int) -> Cells:
        """The frames in up to `most` groups of bands, with about as much of the object in each."""
        weights = np.maximum(self.frames.summed(0).values.sum(axis=-1), 0)
        before = np.cumsum(weights) - weights
        groups = np.minimum(divide(before * most, weights.sum()).astype(int), most - 1)
        return self.frames.pooled(1, np.flatnonzero(np.diff(groups, prepend=-1)))


def _band_starts(rows: Array) -> Array:
    breaks = np.flatnonzero(np.diff(rows) > 1) + 1
    return np.union1d(even_starts(len(rows), _MOST_BANDS), breaks)


def _by_bands(values: Array, shape: tuple[int, ...], starts: Array, unit: float) -> Array:
    sums = sum_groups(np.broadcast_to(values, (len(values), shape[1], values.shape[2])), 1, starts)
    return np.broadcast_to(plain(sums / unit), (shape[0], len(starts), shape[2]))


def _by_strips(values: Array, shape: tuple[int, ...], unit: float) -> Array:
    strips = np.arange(shape[2]) * min(_MOST_STRIPS, shape[2]) // shape[2]
    members = plain(strips[:, None] == np.arange(strips[-1] + 1))
    sums = np.broadcast_to(values, (*values.shape[:2], shape[2])).reshape(-1, shape[2]) @ members
    return np.broadcast_to(
        sums.reshape(*values.shape[:2], -1) / np.float32(unit), (*shape[:2], sums.shape[1])
    )
