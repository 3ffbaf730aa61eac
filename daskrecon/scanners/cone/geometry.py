"""A cone beam on a circular orbit, with a flat detector."""

import math
from typing import Literal, Self

import numpy as np

from daskrecon.arrays import Array
from daskrecon.scanners.converging.geometry import Panel

# Slices beyond those that a slab shares rows with, for the prior and for what those share in turn.
_SPARE = 4


class ConeBeam(Panel):
    """A `FanBeam` whose lines converge along the axis too. Counts are (view, row, bin).

    The body is taken to go on beyond the first and the last slice as it is in them.

    Parameters
    ----------
    angles, bins, bin_size, center, source_distance, detector_distance, radius
        As for `FanBeam`.
    rows : int
    row_size : float, optional
        In mm; the bin size by default.
    row_center : float, optional
        The row in the plane of the orbit; the middle by default.
    size, pixel_size, slices, slice_size, circle
        By default the detector scaled to the axis: a pixel for each bin and a slice for each row.
    """

    name: Literal["cone"] = "cone"

    @property
    def cuts_into_slabs(self) -> bool:
        return True

    def slab(self, start: int, stop: int) -> tuple[Self, range]:
        scales = self._magnifications
        heights = np.outer(self.slice_edges[[start, stop]], scales)
        places = (heights - self.row_edges[0]) / self.row_step
        first = int(np.clip(math.floor(places.min()), 0, self.extent.rows - 1))
        rows = range(first, int(np.clip(math.ceil(places.max()), first + 1, self.extent.rows)))
        below, _, above, _ = self.part or (0, 0, 0, 0)
        part = below + start, below + stop, above + rows.start, above + rows.stop
        return self.replace(part=part), rows

    def neighbors(self, start: int, stop: int) -> range:
        rows = self.slab(start, stop)[1]
        heights = np.outer(self.row_edges[[rows.start, rows.stop]], 1 / self._magnifications)
        places = (heights - self.slice_edges[0]) / self.voxel_size[0]
        low, high = math.floor(places.min()) - _SPARE, math.ceil(places.max()) + _SPARE
        return range(max(0, min(low, start)), min(self.extent.slices, max(high, stop)))

    @property
    def _magnifications(self) -> Array:
        """The least and the greatest in the grid, with a layer to spare."""
        behind, reach = self.source_distance - self.distances, 1.04 * self.grid.reach
        return self.source_distance / np.array([behind.max() + reach, behind.min() - reach])
