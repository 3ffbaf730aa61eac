"""Gaussian blur of images (y, x, lane)."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, plain
from daskrecon.geometry.base import FWHM_PER_SIGMA, Geometry
from daskrecon.geometry.grid import Grid
from daskrecon.kernels.blur import add_blurred, add_lanes_blurred
from daskrecon.operators.base import Operator
from daskrecon.operators.composed import ImageMap

_REACH_IN_SIGMAS = 3.5


@functools.lru_cache(maxsize=1024)
def gaussian_taps(variance: float) -> Array:
    """A sampled Gaussian that sums to one and has exactly this variance, however narrow."""
    if variance < 1e-6:
        return np.ones(1, np.float32)
    reach = math.ceil(_REACH_IN_SIGMAS * math.sqrt(variance))
    squares = np.arange(-reach, reach + 1) ** 2
    low, high = 1e-3, 2 * variance + 1
    for _ in range(40):
        width = (low + high) / 2
        taps = np.exp(-squares / (2 * width))
        taps /= taps.sum()
        low, high = (width, high) if taps @ squares < variance else (low, width)
    return taps.astype(np.float32)


def taps_of_fwhm(fwhm: float, spacing: float) -> Array:
    return gaussian_taps((fwhm / FWHM_PER_SIGMA / spacing) ** 2)


def blur_axis(values: Array, axis: int, taps: Array) -> Array:
    """Blur along one axis, with zeros beyond its ends."""
    shape = math.prod(values.shape[:axis]), values.shape[axis], math.prod(values.shape[axis + 1 :])
    blurred = aligned_zeros(shape)
    add_blurred(plain(values).reshape(shape), taps, blurred)
    return blurred.reshape(values.shape)


def blur_in_plane(image: Array, grid: Grid, fwhm: float) -> Array:
    """Blur each slice, and keep it within the support."""
    for axis, spacing in enumerate(grid.spacing):
        image = blur_axis(image, axis, taps_of_fwhm(fwhm, spacing))
    image *= grid.support[..., None]
    return image


def blur_across_slices(image: Array, taps: Array) -> Array:
    """Blur along the lanes; the volume is taken to go on, mirrored, beyond its ends."""
    lanes = image.shape[-1]
    blurred = aligned_zeros(image.shape)
    add_lanes_blurred(plain(image).reshape(-1, lanes), lanes, taps, blurred.reshape(-1, lanes))
    return blurred


@dataclass(frozen=True)
class Blur(ImageMap):
    """A scanner's resolution, the positron range, or Snyder and Miller's (1985) sieve."""

    geometry: Geometry
    fwhm: float
    across_slices: bool = False

    @property
    def key(self) -> Any:
        return ["blur", self.fwhm, self.across_slices]

    def forward(self, image: Array) -> Array:
        grid = self.geometry.grid
        image = image * grid.support[..., None]
        if self.across_slices:
            image = blur_across_slices(image, taps_of_fwhm(self.fwhm, self.geometry.voxel_size[0]))
        return blur_in_plane(image, grid, self.fwhm)

    adjoint = forward

    def before(self, operator: Operator) -> Operator:
        return super().before(operator) if self.fwhm else operator
