"""The resolution of a reconstruction of a known object."""

from typing import Any

import numpy as np

from daskrecon.arrays import volume_to_lanes
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.solvers.resolution import resolution


def measure_resolution(image: Any, truth: Any, geometry: Geometry, *, region: Any = None) -> float:
    """The FWHM in mm of the in-plane Gaussian that brings `truth` nearest to `image`.

    This is equation 20 of Yu, Fessler and Ficaro (2000), meant for noise-free data.

    Parameters
    ----------
    image, truth : array_like
        (slice, y, x) or (y, x), on the geometry's grid.
    geometry : Geometry
    region : array_like, optional
        A mask of where to compare them; it should hold edges. By default, everywhere.
    """
    grid = geometry.grid
    if np.shape(image) != np.shape(truth) or np.shape(image)[-2:] != grid.shape:
        raise InputError(
            f"the image and the truth should both lie on the grid {grid.shape}, but have shapes "
            f"{np.shape(image)} and {np.shape(truth)}"
        )
    mask = np.broadcast_to(grid.support if region is None else region, np.shape(image))
    image, truth, mask = (
        volume_to_lanes(np.reshape(each, (-1, *grid.shape))) for each in (image, truth, mask)
    )
    return resolution(image, truth, grid, mask > 0)
