"""The physics of a scanner that is known only by the user's matrix."""

import math
from typing import Any, Self

import scipy

from daskrecon.arrays import Array, plain, volume_from_lanes, volume_to_lanes
from daskrecon.errors import InputError
from daskrecon.geometry.grid import Grid
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource, Partition
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.custom.geometry import CustomGeometry


class StackedOperator(Operator):
    """A matrix of a whole volume. To its blocks, the slices are one tall image of a single lane,
    and the rows of a view are one long row."""

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.geometry)
        self._inner, self.views = inner, inner.views

    def forward(self, image: Array) -> Array:
        tall = volume_from_lanes(image * self.geometry.grid.support[..., None])
        rows = self._inner.forward(tall.reshape(-1, tall.shape[-1], 1))
        return plain(rows.reshape(len(rows), -1, self.sinogram_shape[1]).swapaxes(1, 2))

    def back(self, sinogram: Array) -> Array:
        grid = self.geometry.grid
        tall = self._inner.back(plain(sinogram.swapaxes(1, 2)).reshape(len(sinogram), -1, 1))
        return volume_to_lanes(tall.reshape(-1, *grid.shape) * grid.support)

    def restrict(self, positions: Array) -> Self:
        return type(self)(self._inner.restrict(positions))


class CustomScanner(Scanner):
    geometry: CustomGeometry

    def partition(self) -> Partition:
        geometry, grid = self.geometry, self.geometry.grid
        if (extent := geometry.extent) is None:
            return super().partition()
        tall = Grid((extent.slices * grid.shape[0], grid.shape[1]), grid.spacing, circle=False)
        return Partition(tall, geometry.views, extent.rows * geometry.bins)

    def user_blocks(self, weights: Any) -> BlockSource:
        geometry = self.geometry
        if (extent := geometry.extent) and scipy.sparse.issparse(weights):
            counts = geometry.views, extent.rows, geometry.bins
            image = extent.slices, *geometry.grid.shape
            if weights.shape != (expected := (math.prod(counts), math.prod(image))):
                raise InputError(
                    f"the matrix should be {expected} for counts of {counts} and an image of "
                    f"{image}, but is {weights.shape}; it takes the flattened (slice, y, x) to "
                    "the flattened (view, row, bin)"
                )
        return super().user_blocks(weights)

    def projector(self, source: BlockSource, views: Array | None = None) -> Operator:
        operator = super().projector(source, views)
        return StackedOperator(operator) if self.geometry.extent else operator
