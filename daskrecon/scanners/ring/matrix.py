"""The ring's matrix: each pixel's angle of view into each tube."""

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.geometry.grid import Grid
from daskrecon.kernels.pet.ring import angles_of_view
from daskrecon.kernels.projection.runs import Block
from daskrecon.operators.blocks import ENTRY_BYTES, BlockSource, Partition, matrix_key
from daskrecon.operators.entries import pack_block
from daskrecon.operators.symmetry import SYMMETRIES, wedge_of
from daskrecon.scanners.ring.geometry import DetectorRing


class RingBlocks(BlockSource):
    def __init__(self, ring: DetectorRing, grid: Grid) -> None:
        self._ring, self.partition = ring, Partition(grid, *ring.sinogram_shape)
        self.key = matrix_key(
            "ring", grid, ring.detectors, ring.radius, ring.field_of_view, ring.averaging
        )

    @property
    def nbytes(self) -> int:
        grid, ring = self.partition.grid, self._ring
        spread = 1 + (ring.averaging > 1) * max(grid.spacing) / ring.sampling
        return int(1.4 * ENTRY_BYTES * spread * self.partition.views * grid.pixel_count)

    def block(self, view_range: int, band: int) -> Block:
        ring, grid = self._ring, self.partition.grid
        y, x, _ = self.partition.pixels(band)
        steps = (np.arange(ring.averaging) + 0.5) / ring.averaging - 0.5
        offsets = np.meshgrid(steps * grid.spacing[1], steps * grid.spacing[0])
        within = np.stack(offsets, -1).reshape(-1, 2)
        turns = 2 * np.pi * np.arange(ring.detectors) / ring.detectors
        # With y up, the detectors' numbers rise with atan2.
        edges = ring.radius * np.stack([np.cos(turns), np.sin(turns)], 1)
        centers = np.stack([grid.x[x], -grid.y[y]], 1)
        views, bins = self.partition.view_ranges[view_range], self.partition.bins
        rows = ring.tubes.rows - np.int32(views.start * bins)
        rows[rows >= len(views) * bins] = -1
        starts, found, chances = angles_of_view(
            centers, within, ring.field_of_view / 2, edges, rows
        )
        shape = len(views) * bins, len(centers)
        columns = scipy.sparse.csc_array((chances, found, starts), shape)
        return pack_block(self.partition, view_range, band, columns)

    def wedge(self) -> BlockSource | None:
        grid = wedge_of(self.partition.grid)
        return RingBlocks(self._ring, grid) if grid and self._ring.detectors % 4 == 0 else None

    def turned_rows(self, views: Array) -> Array | None:
        ring, tubes = self._ring, self._ring.tubes
        if not np.array_equal(views, np.arange(self.partition.views)):
            return None
        turns = 2 * np.pi * (np.arange(ring.detectors) + 0.5) / ring.detectors
        images = [ring.detector_at(*turn @ (np.cos(turns), -np.sin(turns))) for turn in SYMMETRIES]
        return np.stack([tubes.rows[*image[tubes.pairs.reshape(-1, 2)].T] for image in images], 1)
