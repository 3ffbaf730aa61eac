"""The strip-area matrix of a parallel beam: an entry is the share of a pixel in a strip."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from daskrecon.arrays import Array, cut
from daskrecon.geometry.grid import Grid
from daskrecon.geometry.rotating import Rotating
from daskrecon.kernels.projection.runs import TILE, Block
from daskrecon.kernels.projection.strips import build_runs
from daskrecon.operators.blocks import (
    ENTRY_BYTES,
    RUN_BYTES,
    BlockPart,
    BlockSource,
    Partition,
    matrix_key,
)
from daskrecon.operators.symmetry import SYMMETRIES, wedge_of

# Few enough that a piece is still in the cache when it is used.
_PIXEL_VIEWS_A_PIECE = 1 << 17
_TICKS = 10**7  # in a degree; angles that round to one tick are the same


def view_table(geometry: Rotating) -> Array:
    """(view, 3): where pixel (0, 0) falls, and the steps for a row and a column, in bins."""
    grid, (cos, sin) = geometry.grid, geometry.directions
    lengths = [grid.x[0] * cos - grid.y[0] * sin, -grid.spacing[0] * sin, grid.spacing[1] * cos]
    table = np.stack(lengths, axis=1) / geometry.sampling
    table[:, 0] += geometry.axis_bin + 0.5
    return table


def shadow_widths(table: Array) -> Array:
    """How wide a pixel is in each view, in bins."""
    return np.abs(table[:, 1]) + np.abs(table[:, 2])


class StripBlocks(BlockSource):
    """Computes each block when it is asked for, and keeps nothing."""

    def __init__(self, geometry: Rotating, grid: Grid | None = None) -> None:
        self._geometry, self._table = geometry, view_table(geometry)
        self.partition = Partition(grid or geometry.grid, len(geometry.angles), geometry.bins)
        scanner = geometry.angles, geometry.bins, geometry.sampling, geometry.axis_bin
        self.key = matrix_key("strips", self.partition.grid, *scanner)

    def wedge(self) -> BlockSource | None:
        grid = wedge_of(self.partition.grid)
        return StripBlocks(self._geometry, grid) if grid else None

    def turned_rows(self, views: Array) -> Array | None:
        geometry, bins = self._geometry, np.arange(self._geometry.bins)
        cos, sin = (values[views] for values in geometry.directions)
        # With the axis in the middle, the opposite direction will do, with the bins reversed.
        signs = (-1, 1) if geometry.axis_bin == (geometry.bins - 1) / 2 else (1,)
        known = {
            tuple(normal): position * len(bins) + bins[::sign]
            for sign in signs
            for position, normal in enumerate(np.round(sign * np.stack([cos, -sin], 1), 9).tolist())
        }
        try:
            turned = (np.round(turn @ (cos, -sin), 9).T.tolist() for turn in SYMMETRIES)
            rows = np.stack([np.concatenate([known[tuple(n)] for n in each]) for each in turned], 1)
        except KeyError:
            return None
        return rows if (np.sort(rows, axis=0) == np.arange(len(rows))[:, None]).all() else None

    def opposites(self, views: Array) -> Array | None:
        geometry = self._geometry
        if geometry.axis_bin != (geometry.bins - 1) / 2 or len(views) % 2:
            return None
        angles = np.array(geometry.angles)[views]
        ticks = np.round(angles * _TICKS).astype(np.int64) % (360 * _TICKS)
        pairs = np.argsort(ticks).reshape(2, -1)
        if (ticks[pairs[1]] - ticks[pairs[0]] != 180 * _TICKS).any():
            return None
        # The earlier of each pair is computed, so the later blocks are never even built.
        pairs = np.sort(pairs, axis=0)
        return pairs[:, np.argsort(pairs[0])]

    @property
    def nbytes(self) -> int:
        widths = shadow_widths(self._table)
        # A shadow touches floor(width) + 1 bins, or one more with the chance of the remainder.
        whole, part = np.divmod(widths, 1)
        pairs = (1 - part) * np.ceil((whole + 1) / 2) + part * np.ceil((whole + 2) / 2)
        per_pixel = ENTRY_BYTES * pairs + RUN_BYTES * (widths / TILE + 2 / TILE**2)
        return int(per_pixel.sum() * self.partition.grid.pixel_count)

    @functools.cached_property
    def largest_block(self) -> int:
        widths = shadow_widths(self._table)
        per_tile = ENTRY_BYTES * TILE**2 * (np.ceil(widths) // 2 + 1)
        per_tile += RUN_BYTES * (TILE * widths + widths + 8)
        most = max(per_tile[views.start : views.stop].sum() for views in self.partition.view_ranges)
        return int(len(self.partition.bands[0]) * (most + 8)) + 8

    def block(self, view_range: int, band: int) -> Block:
        views = self.partition.view_ranges[view_range]
        return self._build(np.arange(views.start, views.stop), self.partition.bands[band])

    def pieces(self, views: Array) -> Iterator[BlockPart]:
        """Blocks of just these views, so that a subset pays for no others."""
        tiles = np.concatenate(self.partition.bands)
        for group in cut(0, len(views), len(self.partition.view_ranges[0])):
            rows = np.arange(group.start, group.stop)
            for band in cut(0, len(tiles), max(1, _PIXEL_VIEWS_A_PIECE // (len(rows) * TILE**2))):
                block = self._build(views[rows], tiles[band.start : band.stop])
                yield BlockPart(block, rows - group.start, rows)

    def _build(self, views: Array, tiles: Array) -> Block:
        table = self._table[views]
        widest = shadow_widths(table).max()
        pairs, segments = math.ceil(widest) // 2 + 1, len(tiles) * len(views)
        runs = segments * (int(TILE * widest) + 2 * pairs + 5)
        entries = segments * TILE * TILE * pairs
        room = Block(
            tiles,
            np.empty(segments + 1, np.uint32),
            np.empty(runs, np.uint32),
            np.empty(runs + 1, np.uint32),
            np.empty((entries, 2), np.float32),
            np.empty(entries, np.uint8),
        )
        support = self.partition.grid.support
        runs, entries = build_runs(room, support, table, self.partition.bins, pairs)
        return room._replace(
            run_bins=room.run_bins[:runs],
            run_starts=room.run_starts[: runs + 1],
            weights=room.weights[:entries],
            pixels=room.pixels[:entries],
        )
