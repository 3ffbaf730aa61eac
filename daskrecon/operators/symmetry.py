"""The eight symmetries of a square, used to fill the lanes when there are few slices.

If turning or mirroring the image only permutes a matrix's rows, the columns of one wedge of
pixels say it all. The eight turned images then go through that wedge as eight lanes.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, plain, round_up
from daskrecon.geometry.grid import Grid
from daskrecon.kernels.lanes import gather_rows, spread_rows

# Each takes (x, y) to where it goes.
SYMMETRIES = [
    np.array(order) * signs
    for order in ([[1, 0], [0, 1]], [[0, 1], [1, 0]])
    for signs in itertools.product((1, -1), repeat=2)
]
ORDER = len(SYMMETRIES)


def wedge_of(grid: Grid) -> Grid | None:
    square = grid.shape[0] == grid.shape[1] and grid.spacing[0] == grid.spacing[1]
    return dataclasses.replace(grid, wedge=True) if square and not grid.wedge else None


class Folding(NamedTuple):
    """Index tables between plain arrays, and the wedge's with lanes for each symmetry."""

    pixels: Array  # of the support
    owners: Array  # the pixel of the wedge that stands for each,
    blocks: Array  # and under which symmetry
    rows: Array  # (row, symmetry): the row that each becomes

    @classmethod
    def of(cls, grid: Grid, rows: Array) -> "Folding":
        wedge, side = dataclasses.replace(grid, wedge=True), grid.shape[0]
        owners = np.flatnonzero(wedge.support)
        doubled = 2 * np.array(np.divmod(owners, side))[::-1] - (side - 1)
        images = np.array([(1, side) @ ((turn @ doubled + side - 1) // 2) for turn in SYMMETRIES])
        # A pixel on a mirror line is reached twice, and counts once.
        pixels, first = np.unique(images, return_index=True)
        blocks, which = np.divmod(first, len(owners))
        return cls(pixels, owners[which], blocks, np.ascontiguousarray(rows, np.int32))

    def fold_image(self, image: Array) -> Array:
        folded = _zeros(image.shape)
        _blocks(folded, image.shape[-1])[self.owners, self.blocks] = _flat(image)[self.pixels]
        return folded

    def unfold_image(self, folded: Array, lanes: int) -> Array:
        image = aligned_zeros((*folded.shape[:-1], lanes))
        _flat(image)[self.pixels] = _blocks(folded, lanes)[self.owners, self.blocks]
        return image

    def fold_sinogram(self, sinogram: Array) -> Array:
        folded = _zeros(sinogram.shape)
        spread_rows(_flat(plain(sinogram)), self.rows, _flat(folded))
        return folded

    def unfold_sinogram(self, folded: Array, lanes: int) -> Array:
        sinogram = aligned_zeros((*folded.shape[:-1], lanes))
        gather_rows(_flat(folded), self.rows, _flat(sinogram))
        return sinogram


def _zeros(shape: tuple[int, ...]) -> Array:
    lanes = ORDER if shape[-1] == 1 else round_up(ORDER * shape[-1], 16)
    return aligned_zeros((*shape[:-1], lanes))


def _flat(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def _blocks(folded: Array, lanes: int) -> Array:
    return _flat(folded)[:, : ORDER * lanes].reshape(-1, ORDER, lanes)
