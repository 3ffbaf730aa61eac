"""Solving on smaller pixels than those of the result.

Square pixels cannot follow an edge. With many counts a solver fits that misfit, and rings.
"""

from typing import TypeVar

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.grid import Grid

_Geometry = TypeVar("_Geometry", bound=Geometry)


def finer(geometry: _Geometry, factor: int) -> _Geometry:
    if factor == 1:
        return geometry
    grid = geometry.grid
    return geometry.replace(
        size=[factor * length for length in grid.shape],
        pixel_size=[step / factor for step in grid.spacing],
    )


def spread(image: Array, factor: int) -> Array:
    """Each pixel of (y, x, ...) as a square of them with its value."""
    return image if factor == 1 else image.repeat(factor, 0).repeat(factor, 1)


def binned(image: Array, fine: Grid, factor: int) -> Array:
    """(y, x, lane) on the result's grid."""
    if factor == 1:
        return image
    height, width = (length // factor for length in fine.shape)
    means = image.reshape(height, factor, width, factor, -1).mean(axis=(1, 3), dtype=np.float32)
    return plain(means * Grid((height, width), fine.spacing, fine.circle).support[..., None])
