"""Where a cylinder's lines lie: across the axis by view and bin, and along it by row."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.scanners.cylinder.geometry import DetectorCylinder


def line_ends(geometry: DetectorCylinder) -> Array:
    """(view, mashed view, bin, 2): x + iy of the first and the second end, in the patient."""
    count, offsets = geometry.detectors, np.arange(geometry.bins) - geometry.bins // 2
    if geometry.bin_size is None and geometry.interleaved:
        ends = geometry.detector_places()[geometry.detector_pairs]
    else:
        on_arc = geometry.radius * np.sin(np.pi * offsets / count)
        across = on_arc if geometry.bin_size is None else offsets * geometry.bin_size
        half = np.sqrt(geometry.radius**2 - across**2)
        turns = np.exp(2j * np.pi * np.arange(count // 2) / count)
        unturned = across[:, None] + 1j * np.outer(half, [-1, 1])
        ends = turns.reshape(-1, geometry.mashing, 1, 1) * unturned
    ends = ends * np.exp(1j * np.radians(geometry.view_offset))
    x, y = geometry.to_image[0, :2] + 1j * geometry.to_image[1, :2]
    return ends.real * x + ends.imag * y


def mean_ends(geometry: DetectorCylinder) -> Array:
    """(view, bin, 2): one line for the views that are mashed."""
    ends = line_ends(geometry)
    mean = ends.mean(axis=1)
    # The mean of points on an arc lies inside it.
    return mean * np.abs(ends).mean(axis=1) / np.abs(mean)


def row_depths(geometry: DetectorCylinder) -> tuple[Array, Array]:
    """For each row, in mm along the scanner's axis: its line's middle, and its rise from the first
    end to the second.

    One line stands for all of a row's pairs. It has the mean ring difference of those rows of its
    segment that are even or odd like itself, so that such rows are shifts of one another.
    """
    table, depths = geometry.row_table, geometry.ring_depths
    first, second = np.nonzero(table.of_pair >= 0)
    rows = table.of_pair[first, second]

    def mean(values: Array) -> Array:
        return np.bincount(rows, values) / np.bincount(rows)

    usual = np.array(
        [
            [np.mean([d for d in range(low, high + 1) if d % 2 == odd] or [0]) for odd in (0, 1)]
            for low, high in geometry.ring_differences
        ]
    )
    # The gaps between blocks of rings add to that.
    gaps = depths - np.arange(geometry.rings) * geometry.ring_spacing
    rises = usual[table.segment, table.plane % 2] * geometry.ring_spacing
    return mean(depths[first] + depths[second]) / 2, rises + mean(gaps[second] - gaps[first])
