"""Reductions and copies that keep the lanes apart. Arrays are (element, lane)."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import kernel
from daskrecon.kernels.vectors import barrier, item, put

_BLOCK = 144  # pixels; no power of two, whose rows would share sets of the cache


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


@kernel
def masked_to_lanes(volume: Array, inside: Array, lanes: Array) -> tuple[float, float]:
    """(lane, pixel) to (pixel, lane), zero outside. Gives the least value, and a sum that shows any
    that is not finite."""
    count, pixels = volume.shape
    block, checks = np.empty((count, _BLOCK), np.float32), np.zeros((2, _BLOCK), np.float32)
    for start in range(0, pixels, _BLOCK):
        size = min(_BLOCK, pixels - start)
        for lane in range(count):
            for index in range(size):
                at = lane * pixels + start + index
                value = np.float32(item(volume, at)) if item(inside, at) else np.float32(0)
                put(block, lane * _BLOCK + index, value)
                put(checks, index, value if value < item(checks, index) else item(checks, index))
                put(checks, _BLOCK + index, item(checks, _BLOCK + index) + value)
        for index in range(size):
            for lane in range(count):
                put(lanes, (start + index) * count + lane, item(block, lane * _BLOCK + index))
                barrier()
    return checks[0].min(), checks[1].sum()


@kernel
def masked_from_lanes(lanes: Array, less: Array, inside: Array, volume: Array) -> None:
    """The reverse, for `lanes - less`. That may have one lane."""
    count, pixels = volume.shape
    block, step = np.empty((count, _BLOCK), np.float32), less.shape[-1] // count
    for start in range(0, pixels, _BLOCK):
        size = min(_BLOCK, pixels - start)
        for index in range(size):
            at, own = (start + index) * count, (start + index) * less.shape[-1]
            for lane in range(count):
                value = item(lanes, at + lane) - item(less, own + lane * step)
                put(block, lane * _BLOCK + index, value)
                barrier()
        for lane in range(count):
            for index in range(size):
                at, value = lane * pixels + start + index, item(block, lane * _BLOCK + index)
                put(volume, at, value if item(inside, at) else np.float32(0))
