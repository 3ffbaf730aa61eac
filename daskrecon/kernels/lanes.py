"""Reductions that keep the lanes apart. Arrays are (element, lane)."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import kernel
from daskrecon.kernels.vectors import item, put


@kernel
def _add_dots(left: Array, right: Array, totals: Array) -> None:
    lanes = len(totals)
    for row in range(len(left)):
        for lane in range(lanes):
            at = row * lanes + lane
            put(totals, lane, item(totals, lane) + np.float64(item(left, at)) * item(right, at))


def lane_dots(left: Array, right: Array) -> Array:
    """The float64 dot product of each lane of two float32 arrays of one shape."""
    totals = np.zeros(left.shape[-1])
    flat = (np.ascontiguousarray(side).reshape(-1, len(totals)) for side in (left, right))
    _add_dots(*flat, totals)
    return totals


@kernel
def spread_rows(values: Array, rows: Array, wide: Array) -> None:
    """Fill block k of the lanes of `wide[row]` with `values[rows[row, k]]`."""
    lanes, stride, blocks = values.shape[1], wide.shape[1], rows.shape[1]
    for lane in range(lanes):
        for row in range(len(rows)):
            for block in range(blocks):
                value = item(values, item(rows, row * blocks + block) * lanes + lane)
                put(wide, row * stride + block * lanes + lane, value)


@kernel
def gather_rows(wide: Array, rows: Array, values: Array) -> None:
    """Add the adjoint of `spread_rows` to `values`."""
    lanes, stride, blocks = values.shape[1], wide.shape[1], rows.shape[1]
    for lane in range(lanes):
        for row in range(len(rows)):
            for block in range(blocks):
                at = item(rows, row * blocks + block) * lanes + lane
                put(values, at, item(values, at) + item(wide, row * stride + block * lanes + lane))
