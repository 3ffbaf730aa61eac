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
