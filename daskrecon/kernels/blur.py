"""Convolution with a short symmetric kernel, along one axis. Each is its own adjoint."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.vectors import add_to, barrier, item, load, put, width_of, zeros

_WIDE, _NARROW = width_of(32), width_of(8)


@helper
def _add_weighted(
    source: Array, start: int, stride: int, taps: Array, used: range, target: Array, at: int, n: int
) -> None:
    """`target[at + i] += sum(taps[t] * source[start + t * stride + i])`, for i below n."""
    wide, narrow = n - n % 32, n - n % 8
    for index in range(0, wide, 32):
        total = zeros(_WIDE)
        for tap in used:
            total += item(taps, tap) * load(source, start + tap * stride + index, _WIDE)
            barrier()
        add_to(target, at + index, total)
    for index in range(wide, narrow, 8):
        part = zeros(_NARROW)
        for tap in used:
            part += item(taps, tap) * load(source, start + tap * stride + index, _NARROW)
            barrier()
        add_to(target, at + index, part)
    for index in range(narrow, n):
        one = np.float32(0)
        for tap in used:
            one += item(taps, tap) * item(source, start + tap * stride + index)
        put(target, at + index, item(target, at + index) + one)


@kernel
def add_blurred(source: Array, taps: Array, target: Array) -> None:
    """Blur the middle axis of (outer, n, inner), with zeros beyond its ends, into `target`."""
    outer, length, inner = source.shape
    half = len(taps) // 2
    for plane in range(outer):
        for position in range(length):
            used = range(max(0, half - position), min(len(taps), length + half - position))
            at = (plane * length + position) * inner
            _add_weighted(source, at - half * inner, inner, taps, used, target, at, inner)


@kernel
def add_lanes_blurred(source: Array, lanes: int, taps: Array, target: Array) -> None:
    """Blur the first `lanes` of each (row, lane), mirrored at both ends, into `target`."""
    rows, stride = source.shape
    half = len(taps) // 2
    mirrored = np.empty(lanes + 2 * half, np.int64)
    for index in range(len(mirrored)):
        folded = (index - half) % (2 * lanes)
        mirrored[index] = min(folded, 2 * lanes - 1 - folded)
    line = np.empty(len(mirrored), np.float32)
    for row in range(rows):
        for index in range(lanes):
            put(line, half + index, item(source, row * stride + index))
        for index in range(half):
            for end in (index, half + lanes + index):
                put(line, end, item(source, row * stride + item(mirrored, end)))
        _add_weighted(line, 0, 1, taps, range(len(taps)), target, row * stride, lanes)


@kernel
def add_mixed(source: Array, matrix: Array, target: Array) -> None:
    """`target += matrix @ source`, skipping the zeros at both ends of each row of `matrix`."""
    inner = source.shape[1]
    for row in range(len(matrix)):
        weights, first, stop = matrix[row], 0, matrix.shape[1]
        while first < stop and weights[first] == 0:
            first += 1
        while first < stop and weights[stop - 1] == 0:
            stop -= 1
        _add_weighted(source, 0, inner, weights, range(first, stop), target, row * inner, inner)
