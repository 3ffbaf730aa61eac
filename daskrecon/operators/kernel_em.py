"""Kernel EM (Wang and Qi, 2015): the image is built from blobs that stop at the anatomy's edges."""

import hashlib
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.geometry.base import FWHM_PER_SIGMA, Geometry
from daskrecon.kernels.solving.kernel_em import add_alike
from daskrecon.operators.composed import ImageMap

_REACH = 2.0  # in deviations
_BITS = 1 / math.log(4)  # exp(-x² / 2) is 2 to the -x² times this


class KernelOptions(NamedTuple):
    fwhm: float
    contrast: float
    across_slices: bool

    def radii(self, geometry: Geometry) -> list[int]:
        """In voxels (y, x, slice)."""
        depth, *sides = (int(_REACH * self.fwhm / FWHM_PER_SIGMA / n) for n in geometry.voxel_size)
        return [*sides, depth * self.across_slices]


class Kernel(ImageMap):
    """Each voxel is a weighted mean of its neighbors' coefficients."""

    def __init__(self, geometry: Geometry, options: KernelOptions, anatomy: Array) -> None:
        self.lanes = anatomy.shape[-1]
        self._guide = plain(
            (anatomy - anatomy.min(axis=(0, 1) if not options.across_slices else None))
            * (math.sqrt(_BITS) / options.contrast)
        )
        box = itertools.product(*(range(-n, n + 1) for n in options.radii(geometry)))
        steps = np.array([step for step in box if step > (0, 0, 0)], np.int64).reshape(-1, 3)
        sigmas = steps * np.roll(geometry.voxel_size, -1) / (options.fwhm / FWHM_PER_SIGMA)
        squares = (sigmas**2).sum(axis=1)
        near = (squares <= _REACH**2) & (np.abs(steps) < anatomy.shape).all(axis=1)
        self._steps, self._nearness = steps[near], plain(-_BITS * squares[near])
        self._inside = plain(np.broadcast_to(geometry.grid.support[..., None], anatomy.shape))
        self._scale = divide(self._inside, self._sums(self._inside))

    @property
    def key(self) -> Any:
        tables = self._guide, self._steps, self._nearness
        return hashlib.sha256(b"".join(each.tobytes() for each in tables)).hexdigest()

    def forward(self, image: Array) -> Array:
        return self._scale * self._sums(self._inside * image)

    def adjoint(self, image: Array) -> Array:
        return self._inside * self._sums(self._scale * image)

    def _sums(self, values: Array) -> Array:
        sums = (values := plain(values)).copy()
        add_alike(values, self._guide, self._steps, self._nearness, sums)
        return sums
