"""How a sparse matrix is cut into blocks of views by image tiles, and where blocks come from."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array, cut, round_up
from daskrecon.errors import InputError
from daskrecon.geometry.grid import Grid
from daskrecon.kernels.projection.runs import TILE, Block
from daskrecon.specs import digest

LAYOUT_VERSION = 1
ENTRY_BYTES, RUN_BYTES = 9, 8
_MOST_VIEWS = 64
_PIXEL_VIEWS_A_BLOCK = 1 << 19


@dataclass(frozen=True)
class Partition:
    """The blocks of a matrix with `views * bins` rows and a column for each pixel of `grid`."""

    grid: Grid
    views: int
    bins: int

    @functools.cached_property
    def view_ranges(self) -> list[range]:
        return _even_cuts(self.views, _MOST_VIEWS)

    @functools.cached_property
    def bands(self) -> list[Array]:
        """The corners of the tiles of each block; tiles outside the support are left out."""
        tiles = _tiles(self.grid)
        most = _PIXEL_VIEWS_A_BLOCK // (len(self.view_ranges[0]) * TILE * TILE)
        return [tiles[band.start : band.stop] for band in _even_cuts(len(tiles), most)]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.view_ranges), len(self.bands)

    def pixels(self, band: int) -> tuple[Array, Array, Array]:
        """The row, the column and the tile of each of a band's pixels in the support."""
        corners = self.bands[band].astype(np.int64)
        tile, y, x = np.indices((len(corners), TILE, TILE)).reshape(3, -1)
        y, x = y + corners[tile, 0], x + corners[tile, 1]
        keep = (y < self.grid.shape[0]) & (x < self.grid.shape[1])
        keep[keep] = self.grid.support[y[keep], x[keep]]
        return y[keep], x[keep], tile[keep]


def _even_cuts(count: int, most: int) -> list[range]:
    pieces = -(-count // most)
    return cut(0, count, -(-count // pieces))


@functools.lru_cache(maxsize=8)
def _tiles(grid: Grid) -> Array:
    padding = [(0, round_up(side, TILE) - side) for side in grid.shape]
    padded = np.pad(grid.support, padding)
    used = padded.reshape(len(padded) // TILE, TILE, -1, TILE).any(axis=(1, 3))
    return np.ascontiguousarray(np.argwhere(used) * TILE, np.uint32)


class BlockPart(NamedTuple):
    block: Block
    views: Array  # which of the block's views are wanted
    rows: Array  # and where each of them is among all that are wanted


class BlockSource(ABC):
    """Gives the blocks of one matrix. `key` identifies the matrix, wherever its blocks lie."""

    partition: Partition
    key: str

    @abstractmethod
    def block(self, view_range: int, band: int) -> Block: ...

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """About how much memory all the blocks take."""

    @functools.cached_property
    def largest_block(self) -> int:
        """No block has more bytes than this."""
        return max(block_bytes(self.block(*at)) for at in np.ndindex(self.partition.shape))

    def wedge(self) -> "BlockSource | None":
        """The columns of an eighth of the pixels, if the scanner has a square's symmetries."""
        return None

    def turned_rows(self, views: Array) -> Array | None:
        """(row, symmetry): the row of `views` that each of theirs turns into, if all do."""
        return None

    def opposites(self, views: Array) -> Array | None:
        """(2, pair): positions among `views` whose rows mirror each other, if all pair up."""
        return None

    def pieces(self, views: Array) -> Iterator[BlockPart]:
        """The blocks that hold `views`, in a fixed order."""
        for index, held in enumerate(self.partition.view_ranges):
            rows = np.flatnonzero((views >= held.start) & (views < held.stop))
            if len(rows):
                for band in range(self.partition.shape[1]):
                    yield BlockPart(self.block(index, band), views[rows] - held.start, rows)


class Wrapped(BlockSource):
    """The blocks of `origin`, by another route."""

    def __init__(self, origin: BlockSource) -> None:
        self._origin, self.partition, self.key = origin, origin.partition, origin.key

    @property
    def nbytes(self) -> int:
        return self._origin.nbytes

    def wedge(self) -> BlockSource | None:
        if (origin := self._origin.wedge()) is None:
            return None
        wedge = copy.copy(self)
        Wrapped.__init__(wedge, origin)
        return wedge

    def turned_rows(self, views: Array) -> Array | None:
        return self._origin.turned_rows(views)

    def opposites(self, views: Array) -> Array | None:
        return self._origin.opposites(views)


class NoBlocks(BlockSource):
    """Of a scanner that has no matrix in any case."""

    def __init__(self, partition: Partition, key: str) -> None:
        self.partition, self.key = partition, key

    @property
    def nbytes(self) -> int:
        return 0

    def block(self, view_range: int, band: int) -> Block:
        raise InputError("this scanner projects without a matrix, so there is none to store")


def matrix_key(kind: str, grid: Grid, *scanner: Any) -> str:
    return digest([kind, LAYOUT_VERSION, astuple(grid), scanner])


def block_bytes(block: Block) -> int:
    return sum(part.nbytes for part in block)


def is_sound(block: Block, partition: Partition, view_range: int, band: int) -> bool:
    """Whether the kernels, which check no bounds, can safely be given `block`."""
    tiles, segments, run_bins, run_starts, weights, pixels = block

    def points_into(starts: Array, length: int) -> bool:
        return bool(starts[0] == 0 and starts[-1] == length and (starts[1:] >= starts[:-1]).all())

    return (
        np.array_equal(tiles, partition.bands[band])
        and len(segments) == len(tiles) * len(partition.view_ranges[view_range]) + 1
        and len(run_starts) == len(run_bins) + 1
        and weights.shape == (len(pixels), 2)
        and points_into(segments, len(run_bins))
        and points_into(run_starts, len(pixels))
        and run_bins.max(initial=0) <= partition.bins - 2
    )
