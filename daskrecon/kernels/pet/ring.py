"""The angle of view from a pixel into each tube of a detector ring."""

import math

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import helper, kernel

# Two detector edges in line with a point leave a sliver this thin, which is rounding error.
_TIE = 1e-12


@helper
def _add_point(
    x: float,
    y: float,
    edges: Array,
    rows: Array,
    turns: Array,
    chances: Array,
    touched: Array,
    count: int,
) -> int:
    """Turn a line about the point. Whenever either end passes an edge, it enters another tube."""
    detectors = len(rows)
    start = math.atan2(edges[0, 1] - y, edges[0, 0] - x)
    for edge in range(1, detectors):
        turns[edge] = (math.atan2(edges[edge, 1] - y, edges[edge, 0] - x) - start) / math.pi % 2
    turns[0], turns[detectors] = 0, 2
    front, back, done = 0, np.searchsorted(turns, 1.0, side="right") - 1, 0.0
    while back < detectors:
        until = min(turns[front + 1], turns[back + 1] - 1)
        row = rows[front, back]
        if row >= 0 and until - done > _TIE:
            if chances[row] == 0:
                touched[count] = row
                count += 1
            chances[row] += until - done
        if turns[front + 1] < turns[back + 1] - 1:
            front += 1
        else:
            back += 1
        done = until
    return count


@kernel
def angles_of_view(
    centers: Array, within: Array, field: float, edges: Array, rows: Array
) -> tuple[Array, Array, Array]:
    """The columns (starts, rows, chances) of the pixels at `centers` (pixel, 2).

    Each is the mean over those of its points `within` (point, 2) that lie inside the `field`.
    `edges` (detector, 2) are where the detectors start, in order of rising `atan2`.
    """
    chances, touched = np.zeros(rows.max() + 1), np.empty(rows.max() + 1, np.int32)
    turns, starts = np.empty(len(rows) + 1), np.zeros(len(centers) + 1, np.int64)
    found_rows, found = np.empty(1024, np.int32), np.empty(1024, np.float32)
    for pixel in range(len(centers)):
        count = points = 0
        x, y = centers[pixel, 0], centers[pixel, 1]
        for point in range(len(within)):
            at_x, at_y = x + within[point, 0], y + within[point, 1]
            if math.hypot(at_x, at_y) <= field:
                count = _add_point(at_x, at_y, edges, rows, turns, chances, touched, count)
                points += 1
        if points == 0:
            count, points = _add_point(x, y, edges, rows, turns, chances, touched, count), 1
        start = starts[pixel]
        while start + count > len(found):
            found_rows, found = (
                np.concatenate((found_rows, found_rows)),
                np.concatenate((found, found)),
            )
        for index in range(count):
            row = touched[index]
            found_rows[start + index], found[start + index], chances[row] = (
                row,
                chances[row] / points,
                0,
            )
        starts[pixel + 1] = start + count
    return starts, found_rows[: starts[-1]], found[: starts[-1]]
