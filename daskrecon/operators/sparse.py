"""Projection with a matrix that all lanes share."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, crop_lanes, pad_lanes, round_up
from daskrecon.geometry.base import Geometry
from daskrecon.kernels.projection import runs
from daskrecon.kernels.vectors import width_of
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.columns import Columns, remembered
from daskrecon.operators.entries import to_csr
from daskrecon.operators.symmetry import Folding

WIDE, NARROW, _NARROWEST = 32, 16, 8
# Folding copies the sinogram eight times over, which pays only for a few lanes and a modest size.
MOST_FOLDED_LANES, _MOST_FOLDED_ROWS = 4, 1 << 19


def padded_lanes(lanes: int) -> int:
    return 1 if lanes == 1 else round_up(lanes, NARROW if lanes > _NARROWEST else _NARROWEST)


class SparseOperator(Operator):
    def __init__(self, geometry: Geometry, source: BlockSource) -> None:
        super().__init__(geometry)
        self.source = source

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return len(self.views), self.source.partition.bins

    def forward(self, image: Array) -> Array:
        lanes = image.shape[-1]
        if folded := self._folded(lanes):
            wedge, folding = folded
            return folding.unfold_sinogram(wedge.forward(folding.fold_image(image)), lanes)
        if self._half:
            half, (near, far) = self._half
            seen, whole = half.forward(image), np.empty((*self.sinogram_shape, lanes), np.float32)
            whole[near], whole[far] = seen, seen[:, ::-1]
            return whole
        sinogram = aligned_zeros((*self.sinogram_shape, padded_lanes(lanes)))
        self._apply(runs.forward_lanes, runs.forward_single, _padded(image), sinogram)
        return crop_lanes(sinogram, lanes)

    def back(self, sinogram: Array) -> Array:
        lanes = sinogram.shape[-1]
        if folded := self._folded(lanes):
            wedge, folding = folded
            return folding.unfold_image(wedge.back(folding.fold_sinogram(sinogram)), lanes)
        if self._half:
            half, (near, far) = self._half
            return half.back(sinogram[near] + sinogram[far, ::-1])
        image = aligned_zeros((*self.source.partition.grid.shape, padded_lanes(lanes)))
        self._apply(runs.back_lanes, runs.back_single, image, _padded(sinogram))
        return crop_lanes(image, lanes)

    def columns(self) -> Columns:
        key = self.source.key, self.views.tobytes()
        return remembered(key, lambda: Columns.of(to_csr(self.source, self.views)))

    def restrict(self, positions: Array) -> Self:
        part = super().restrict(positions)
        for cached in "_symmetry", "_half":
            vars(part).pop(cached, None)
        return part

    @functools.cached_property
    def _half(self) -> "tuple[SparseOperator, Any] | None":
        """In a full turn, opposite views see the same strips, so half of them are enough."""
        pairs = self.source.opposites(self.views)
        if pairs is None:
            return None
        # As slices they are indexed without a copy.
        in_order = (pairs.ravel() == np.arange(pairs.size)).all()
        halves = slice(pairs.shape[1]), slice(pairs.shape[1], None)
        return self.restrict(pairs[0]), halves if in_order else pairs

    def _folded(self, lanes: int) -> "tuple[SparseOperator, Folding] | None":
        return self._symmetry if lanes <= MOST_FOLDED_LANES else None

    @functools.cached_property
    def _symmetry(self) -> "tuple[SparseOperator, Folding] | None":
        grid = self.source.partition.grid
        small = math.prod(self.sinogram_shape) <= _MOST_FOLDED_ROWS
        if not small or (wedge := self.source.wedge()) is None:
            return None
        if (rows := self.source.turned_rows(self.views)) is None:
            return None
        return SparseOperator(self.geometry, wedge).restrict(self.views), Folding.of(grid, rows)

    def _apply(
        self, many: Callable[..., None], single: Callable[..., None], image: Array, sinogram: Array
    ) -> None:
        shapes = image.shape[:-1], sinogram.shape[:-1]
        if shapes != (self.source.partition.grid.shape, self.sinogram_shape):
            raise ValueError(f"arrays of shapes {shapes} do not fit the matrix")
        lanes = image.shape[-1]
        for piece in self.source.pieces(self.views):
            if lanes == 1:
                single(*piece, image, sinogram)
                continue
            for skip in range(0, lanes, WIDE):
                many(*piece, image, sinogram, skip, width_of(min(WIDE, lanes - skip)))


def _padded(values: Array) -> Array:
    return pad_lanes(values, padded_lanes(values.shape[-1]))
