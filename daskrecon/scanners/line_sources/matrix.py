"""A row of the matrix for each view, source and bin that the source lights."""

import numpy as np
import scipy

from daskrecon.kernels.projection.fans import fan_lengths
from daskrecon.kernels.projection.runs import Block
from daskrecon.operators.blocks import BlockSource, Partition, matrix_key
from daskrecon.operators.entries import pack_block
from daskrecon.operators.strips import StripBlocks
from daskrecon.scanners.line_sources.geometry import LineSources


class FanBlocks(BlockSource):
    """Entries are lengths in mm."""

    def __init__(self, geometry: LineSources, partition: Partition) -> None:
        self._geometry, self.partition = geometry, partition
        self._beams = np.array(
            [
                (geometry.positions[beam.source], beam.bins.start, beam.bins.stop, beam.rows.start)
                for beam in geometry.beams
            ]
        )
        to_axis = geometry.source_distance - geometry.detector_distance
        self._distances = to_axis, geometry.source_distance
        self._detector = geometry.bin_size, geometry.axis_bin
        scanner = geometry.angles, self._beams.tolist(), self._distances, self._detector
        self.key = matrix_key("fans", partition.grid, *scanner)

    @property
    def nbytes(self) -> int:
        return int(
            1.5 * StripBlocks(self._geometry).nbytes * self.partition.bins / self._geometry.bins
        )

    def block(self, view_range: int, band: int) -> Block:
        grid, views = self.partition.grid, self.partition.view_ranges[view_range]
        y, x, _ = self.partition.pixels(band)
        centers = np.stack([grid.x[x], grid.y[y]], axis=1)
        directions = np.stack(self._geometry.directions, axis=1)[views.start : views.stop]
        starts, rows, lengths = fan_lengths(
            centers, grid.spacing, directions, self._beams, self._distances, self._detector
        )
        shape = len(views) * self.partition.bins, len(centers)
        columns = scipy.sparse.csc_array((lengths, rows, starts), shape)
        return pack_block(self.partition, view_range, band, columns)
