"""The elementwise work of a Poisson likelihood, fused so that it costs next to nothing.

Arrays are (element, lane).
"""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.elementary import log
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.vectors import item, put

_ZERO, _ONE = np.float32(0), np.float32(1)
_LARGEST_RATIO = np.float32(1e30)
_BATCH = 256
_TABLED = 256


@helper
def _fold(partial: Array, totals: Array) -> None:
    for index in range(len(partial)):
        totals[index % len(totals)] += partial[index]


@kernel
def ratio_in_place(counts: Array, means: Array, sums: Array) -> None:
    """Replace `means` by `counts / means`, or by zero where no count can come from.

    Adds to `sums` (2, lane) the log likelihood less its value at `means = counts`, a form whose
    terms are small enough for float32, and the counts in the bins with a positive mean.
    """
    lanes = counts.shape[1]
    # Whole rows, so that an index keeps its lane and the loop need not know about lanes.
    batch = lanes * max(1, _BATCH // lanes)
    terms, explained = np.zeros(batch), np.zeros(batch)
    # Widened in a loop of their own, so that the arithmetic gets full float32 vectors.
    new_terms, new_counts = np.empty(batch, np.float32), np.empty(batch, np.float32)
    for start in range(0, counts.size, batch):
        length = min(batch, counts.size - start)
        for index in range(length):
            count, mean = item(counts, start + index), item(means, start + index)
            seen = mean > _ZERO
            ratio = count / (mean if seen else _ONE)
            ratio = ratio if ratio < _LARGEST_RATIO else _LARGEST_RATIO
            put(new_terms, index, (mean * (ratio - _ONE) if seen else count) - count * log(ratio))
            put(new_counts, index, count if seen else _ZERO)
            put(means, start + index, ratio if seen else _ZERO)
        for index in range(length):
            put(terms, index, item(terms, index) + item(new_terms, index))
            put(explained, index, item(explained, index) + item(new_counts, index))
    _fold(terms, sums[0])
    _fold(explained, sums[1])


@kernel
def add_saturated(counts: Array, sums: Array) -> None:
    """Add y log y - y to each lane's sum, in float64. Small whole counts are looked up."""
    table = np.zeros(_TABLED)
    for count in range(1, _TABLED):
        table[count] = count * (np.log(count) - 1)
    lanes = len(sums)
    for row in range(len(counts)):
        for lane in range(lanes):
            value = np.float64(item(counts, row * lanes + lane))
            whole = int(min(max(value, 0.0), _TABLED - 1.0))
            term = item(table, whole)
            if whole != value:
                term = value * (np.log(value if value > 0 else 1.0) - 1)
            put(sums, lane, item(sums, lane) + term)


@kernel
def em_update(
    image: Array, correction: Array, sensitivity: Array, floor: Array, moving: Array, new: Array
) -> None:
    """`image * correction / sensitivity`, at least `floor`, where a pixel is seen and moving.

    `floor` and `moving` have a value for each lane; `sensitivity` may have a single lane.
    """
    lanes = image.shape[1]
    shared = sensitivity.shape[1] == 1
    for pixel in range(len(image)):
        common = item(sensitivity, pixel)
        for lane in range(lanes):
            at = pixel * lanes + lane
            seen = common if shared else item(sensitivity, at)
            old, least = item(image, at), item(floor, lane)
            value = old * (item(correction, at) / seen)
            value = value if value > least else least
            put(new, at, value if (seen > _ZERO) & (item(moving, lane) > _ZERO) else old)


@kernel
def em_summary(image: Array, correction: Array, sensitivity: Array, summary: Array) -> None:
    """Fill `summary` (3, lane): max(correction / sensitivity), and each one's dot with `image`."""
    lanes = image.shape[1]
    shared = sensitivity.shape[1] == 1
    largest, corrected, expected = np.zeros(lanes, np.float32), np.zeros(lanes), np.zeros(lanes)
    for pixel in range(len(image)):
        common = item(sensitivity, pixel)
        if shared and common == 0:
            continue
        for lane in range(lanes):
            at = pixel * lanes + lane
            seen, value = common if shared else item(sensitivity, at), item(image, at)
            ratio, before = item(correction, at) / seen, item(largest, lane)
            put(largest, lane, ratio if (seen > _ZERO) & (ratio > before) else before)
            put(corrected, lane, item(corrected, lane) + value * item(correction, at))
            put(expected, lane, item(expected, lane) + value * seen)
    for lane in range(lanes):
        summary[0, lane], summary[1, lane] = largest[lane], corrected[lane]
        summary[2, lane] = expected[lane]
