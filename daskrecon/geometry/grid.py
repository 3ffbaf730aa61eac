"""The pixels of one slice."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array


@dataclass(frozen=True)
class Grid:
    """A grid centered on the rotation axis; x grows with the column and y with the row."""

    shape: tuple[int, int]
    spacing: tuple[float, float]
    circle: bool = True
    wedge: bool = False  # keep only an eighth: the pixels with y <= x <= 0

    @property
    def y(self) -> Array:
        """The centers of the rows."""
        return (np.arange(self.shape[0]) - (self.shape[0] - 1) / 2) * self.spacing[0]

    @property
    def x(self) -> Array:
        """The centers of the columns."""
        return (np.arange(self.shape[1]) - (self.shape[1] - 1) / 2) * self.spacing[1]

    @property
    def pixel_area(self) -> float:
        return self.spacing[0] * self.spacing[1]

    @property
    def half_sides(self) -> tuple[float, float]:
        return self.shape[0] * self.spacing[0] / 2, self.shape[1] * self.spacing[1] / 2

    @property
    def reach(self) -> float:
        """No center of a pixel in the support is farther than this from the axis."""
        return max(self.half_sides) if self.circle else float(np.hypot(*self.half_sides))

    @property
    def support(self) -> Array:
        """Which pixels may be nonzero. The array is shared: do not write to it."""
        return _support(self)

    @property
    def pixel_count(self) -> int:
        """Internal: of the support, which a plan must know without making it."""
        return _pixel_count(self)


@functools.lru_cache(maxsize=8)
def _pixel_count(grid: Grid) -> int:
    height, width = grid.shape
    if grid.wedge:
        return int(np.count_nonzero(grid.support))
    if not grid.circle:
        return height * width
    # The greatest x in each row of `_support`, where x takes every other whole number.
    ends = (
        math.isqrt(width**2 * (height**2 - y**2)) // height for y in range(1 - height, height, 2)
    )
    return sum(end + (end + width) % 2 for end in ends)


@functools.lru_cache(maxsize=8)
def _support(grid: Grid) -> Array:
    # In whole numbers, so that a pixel and its mirror image are never treated differently.
    height, width = grid.shape
    y, x = 2 * np.arange(height)[:, None] - (height - 1), 2 * np.arange(width) - (width - 1)
    inside = (x * height) ** 2 <= (height * width) ** 2 - (y * width) ** 2
    inside = inside if grid.circle else np.ones(grid.shape, bool)
    return inside & (y <= x) & (x <= 0) if grid.wedge else inside
