"""A PET scanner that is one ring of detectors, and whose bins are pairs of them."""

import functools
import math
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from daskrecon.arrays import Array
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.grid import Grid
from daskrecon.specs import NonNegative, Positive


class Tubes(NamedTuple):
    """The arrays are shared: do not write to them."""

    pairs: Array  # (view, bin, 2) the two detectors
    rows: Array  # (detector, detector) view * bins + bin, or -1 outside the field of view
    angles: Array  # (view, bin) degrees, in the sense of a parallel beam
    offsets: Array  # (view, bin) from the axis, in radii


class DetectorRing(Geometry):
    """Equal detectors around a circle, as in Vardi, Shepp and Kaufman (1985).

    Detector 0 starts at +x, and the numbers rise counter-clockwise on the screen. The counts are
    (view, slice, bin): a view is a set of nearly parallel tubes, and `pairs` names their detectors.
    A voxel holds expected emissions, and its entry for a tube is its angle of view into it.

    Parameters
    ----------
    detectors : int
    radius : float
        Of the ring, in mm.
    field_radius : float, optional
        Only tubes that cross this circle have a bin. By default the radius over √2.
    averaging : int
        1 takes the angle of view from each pixel's center; n averages it over n x n points.
    positron_range : float
        The FWHM in mm of a Gaussian blur between emission and annihilation, in the slice.
    size, pixel_size, slice_size, circle
        The grid. By default it spans the field, with a pixel for each detector.
    """

    name: Literal["ring"] = "ring"
    detectors: Annotated[int, Field(ge=8, le=4096)]
    radius: Positive
    field_radius: Positive | None = None
    averaging: Annotated[int, Field(ge=1, le=32)] = 1
    positron_range: NonNegative = 0.0

    emission_units: ClassVar[str] = "emissions"

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        widest = max(self.field_of_view / 2, self.grid.reach)
        if widest > self.radius * math.cos(math.pi / self.detectors):
            raise ValueError(
                f"the field and the grid should lie inside the ring of radius {self.radius:g}, but "
                f"reach {widest:g}; lower field_radius, size or pixel_size"
            )
        if self.sinogram_shape[1] < 2:
            raise ValueError(f"a field of radius {self.field_of_view / 2:g} has too few tubes")
        return self

    @property
    def field_of_view(self) -> float:
        return 2 * (self.field_radius or self.radius / math.sqrt(2))

    @property
    def sampling(self) -> float:
        return math.pi * self.radius / self.detectors

    @property
    def grid(self) -> Grid:
        if self.pixel_size is not None:
            return super().grid
        height, width = self.size or (self.detectors, self.detectors)
        spacing = self.field_of_view / height, self.field_of_view / width
        return Grid((height, width), spacing, self.circle)

    @property
    def tubes(self) -> Tubes:
        return _tubes(self.detectors, self.field_of_view / 2 / self.radius)

    @property
    def pairs(self) -> Array:
        """(view, bin, 2): the detectors of each tube."""
        return self.tubes.pairs.copy()

    @property
    def lor_detectors(self) -> Array:
        return self.tubes.pairs

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return _sinogram_shape(self.detectors, self.field_of_view / 2 / self.radius)

    @property
    def line_measures(self) -> Array:
        """(view, bin): ∫ ds dφ over the lines through both detectors, by Crofton's formula."""
        chords = 2 * self.radius * np.sqrt(1 - self.tubes.offsets**2)
        return 2 * chords * (1 - math.cos(math.pi / self.detectors))

    def detector_at(self, x: Array, y: Array) -> Array:
        turns = np.arctan2(-y, x) / (2 * np.pi)
        return np.floor(turns * self.detectors).astype(np.int64) % self.detectors

    def describe(self) -> dict[str, Any]:
        ring = f"{self.detectors} detectors at a radius of {self.radius:g} mm"
        return super().describe() | {"ring": ring, "tubes": math.prod(self.sinogram_shape)}


def _crosses_field(count: int, field: float) -> Array:
    """For each difference of two detectors' numbers, whether their tube does."""
    apart = np.arange(count)
    nearest = np.sin(np.pi * (np.abs(apart - count / 2) - 1) / count)
    return (nearest < field - 1e-9) & (apart > 0)


@functools.lru_cache(maxsize=8)
def _sinogram_shape(count: int, field: float) -> tuple[int, int]:
    # With an even count, a direction has only every other offset, and the next has the rest.
    views = count // 2 if count % 2 == 0 else count
    return views, int((count - np.flatnonzero(_crosses_field(count, field))).sum()) // views


@functools.lru_cache(maxsize=8)
def _tubes(count: int, field: float) -> Tubes:
    """A view at a time, since sorting all pairs at once takes three times their memory."""
    (views, bins), crosses = _sinogram_shape(count, field), _crosses_field(count, field)
    pairs, rows = np.empty((views, bins, 2), np.int64), np.full((count, count), -1, np.int32)
    angles, offsets = np.empty((2, views, bins))
    for view, directions in enumerate(np.arange(count).reshape(views, -1, 1)):
        first, second = np.broadcast_arrays(np.arange(count), directions - 1 - np.arange(count))
        second = second % count
        is_tube = (first < second) & crosses[second - first]
        first, second = first[is_tube], second[is_tube]
        half_turns, direction = np.divmod(first + second + 1, count)
        across = np.cos(np.pi * (second - first) / count) * (1 - 2 * half_turns)
        order = np.argsort(across)
        first, second = pairs[view].T[:] = first[order], second[order]
        rows[first, second] = rows[second, first] = view * bins + np.arange(bins)
        angles[view], offsets[view] = 180 * direction[order] / count, across[order]
    return Tubes(pairs, rows, angles, offsets)
