"""The projection of `cylinder.py`, with time of flight.

Each column is shared between the two nearest *knots* along the line, and a small banded matrix
takes the knots to the time bins. So no Gaussian is worked out here.
"""

from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.pet.cylinder import (
    GROUP,
    LANES,
    MOST_LANES,
    W16,
    Bundles,
    Line,
    Walk,
    add_between,
    aligned,
    between,
    climb_of,
    column_size,
    drain_plane,
    fill_plane,
    level_of,
    line_of,
    planes_at,
    rows_of,
    step_length,
    walk_of,
)
from daskrecon.kernels.vectors import add_to, barrier, item, load, put, store, zeros

# The share of the knots' spacing from the first step of a sum to its last.
_MOST_SPREAD = 0.5
_ONE = np.float32(1)


class Knots(NamedTuple):
    weights: Array  # (time bin, knot); the middle knot is the line's middle
    spans: Array  # (time bin, 2): the knots that have any weight
    step: float  # in mm


class _Timing(NamedTuple):
    """A walk's columns lie at `knot + column * pace`, within the knots from `low` to `high`."""

    knot: Any
    pace: Any
    low: int
    high: int


@helper
def timed_level(rise: Any, line: Line, knots: Knots) -> int:
    spread = np.float32(abs(line.pace) * line.length / (_MOST_SPREAD * knots.step))
    return level_of(max(climb_of(rise, line), spread))


@helper
def timing_of(walk: Walk, length: Any, knots: Knots) -> _Timing:
    """`length` is the whole line's. Time rises towards its first end."""
    per_place = np.float32(-length / knots.step)
    knot, pace = (
        np.float32(knots.weights.shape[1] // 2) + per_place * walk.place,
        per_place * walk.pace,
    )
    end = knot + np.float32(walk.columns - 1) * pace
    return _Timing(knot, pace, int(min(knot, end)) - 1, int(max(knot, end)) + 3)


@helper
def _knot_at(timing: _Timing, column: int) -> tuple[Any, Any]:
    place = timing.knot + np.float32(column) * timing.pace
    knot = np.int32(place)
    return knot * MOST_LANES, place - np.float32(knot)


@helper
def _clear(sums: Array, timing: _Timing, lanes: int) -> None:
    for knot in range(timing.low, timing.high):
        barrier()
        for lane in range(0, lanes, LANES):
            store(sums, knot * MOST_LANES + lane, zeros(W16))


@helper
def _felt_by(time: int, timing: _Timing, knots: Knots) -> tuple[int, int]:
    low, high = item(knots.spans, 2 * time), item(knots.spans, 2 * time + 1)
    return max(low, timing.low), min(high, timing.high)


@helper
def _to_bins(
    plane: Array, bundles: Bundles, walk: Walk, timing: _Timing, knots: Knots, sums: Array,
    bins: Array, lanes: int,
) -> None:  # fmt: skip
    _clear(sums, timing, lanes)
    for column in range(walk.columns):
        barrier()
        planes, (at, far) = planes_at(bundles, walk, column), _knot_at(timing, column)
        for lane in range(0, lanes, LANES):
            value = between(plane, planes, lane)
            add_to(sums, at + lane, (_ONE - far) * value)
            add_to(sums, at + MOST_LANES + lane, far * value)
    for time in range(len(knots.spans)):
        (low, high), row = _felt_by(time, timing, knots), time * knots.weights.shape[1]
        for lane in range(0, lanes, LANES):
            total = zeros(W16)
            for knot in range(low, high):
                barrier()
                total += item(knots.weights, row + knot) * load(sums, knot * MOST_LANES + lane, W16)
            store(bins, time * MOST_LANES + lane, total)


@helper
def _from_bins(
    plane: Array, bundles: Bundles, walk: Walk, timing: _Timing, knots: Knots, sums: Array,
    bins: Array, lanes: int,
) -> None:  # fmt: skip
    _clear(sums, timing, lanes)
    for time in range(len(knots.spans)):
        (low, high), row = _felt_by(time, timing, knots), time * knots.weights.shape[1]
        for knot in range(low, high):
            barrier()
            weight = item(knots.weights, row + knot)
            for lane in range(0, lanes, LANES):
                value = weight * load(bins, time * MOST_LANES + lane, W16)
                add_to(sums, knot * MOST_LANES + lane, value)
    for column in range(walk.columns):
        barrier()
        planes, (at, far) = planes_at(bundles, walk, column), _knot_at(timing, column)
        for lane in range(0, lanes, LANES):
            near = load(sums, at + lane, W16)
            value = (_ONE - far) * near + far * load(sums, at + MOST_LANES + lane, W16)
            add_between(plane, planes, lane, value)


@helper
def _room(image: Array, bundles: Bundles, knots: Knots) -> tuple[int, Array, Array, Array]:
    """The most steps of a line; and room for its plane, a bundle's knots and its time bins."""
    steps = max(image.shape[0], image.shape[1]) + 2 * GROUP & -GROUP
    times, count = knots.weights.shape
    plane = aligned(2 * steps * column_size(bundles))
    return steps, plane, aligned(count * MOST_LANES), aligned(times * MOST_LANES)


@kernel
def forward(image: Array, lines: Array, bundles: Bundles, knots: Knots, sinogram: Array) -> None:
    """Fill the flat (line, time, row) `sinogram`."""
    steps, plane, sums, bins = _room(image, bundles, knots)
    times, size = len(knots.spans), len(sinogram) // len(lines)
    rows = size // times
    for index in range(len(lines)):
        line = line_of(lines, index, image)
        if line.start >= line.stop:
            sinogram[index * size : (index + 1) * size] = 0
            continue
        first, last = line.start & -GROUP, line.stop + 7 & -GROUP
        singles = timed_level(bundles.steepest, line, knots) == 0
        fill_plane(image, line, first, last, bundles, plane, steps, singles)
        for bundle in range(len(bundles.rows)):
            rise = item(bundles.depths, 2 * bundle + 1)
            walk = walk_of(
                bundles, bundle, line, first, last, steps, timed_level(rise, line, knots)
            )
            length = step_length(bundles, rise, line)
            timing = timing_of(walk, length / abs(line.pace), knots)
            row, stride, count, _ = rows_of(bundles, bundle)
            if count > 48:
                _to_bins(plane, bundles, walk, timing, knots, sums, bins, 64)
            elif count > 32:
                _to_bins(plane, bundles, walk, timing, knots, sums, bins, 48)
            elif count > 16:
                _to_bins(plane, bundles, walk, timing, knots, sums, bins, 32)
            else:
                _to_bins(plane, bundles, walk, timing, knots, sums, bins, 16)
            for time in range(times):
                at = index * size + time * rows + row
                for lane in range(count):
                    put(sinogram, at + lane * stride, length * item(bins, time * MOST_LANES + lane))


@kernel
def back(image: Array, lines: Array, bundles: Bundles, knots: Knots, sinogram: Array) -> None:
    """Add the adjoint of `forward` to `image`."""
    steps, plane, sums, bins = _room(image, bundles, knots)
    times, size = len(knots.spans), len(sinogram) // len(lines)
    rows = size // times
    for index in range(len(lines)):
        line = line_of(lines, index, image)
        if line.start >= line.stop:
            continue
        first, last = line.start & -GROUP, line.stop + 7 & -GROUP
        for bundle in range(len(bundles.rows)):
            rise = item(bundles.depths, 2 * bundle + 1)
            walk = walk_of(
                bundles, bundle, line, first, last, steps, timed_level(rise, line, knots)
            )
            length = step_length(bundles, rise, line)
            timing = timing_of(walk, length / abs(line.pace), knots)
            row, stride, count, _ = rows_of(bundles, bundle)
            for time in range(times):
                at = index * size + time * rows + row
                store(bins, time * MOST_LANES + (count - 1 & -LANES), zeros(W16))
                for lane in range(count):
                    put(bins, time * MOST_LANES + lane, length * item(sinogram, at + lane * stride))
            if count > 48:
                _from_bins(plane, bundles, walk, timing, knots, sums, bins, 64)
            elif count > 32:
                _from_bins(plane, bundles, walk, timing, knots, sums, bins, 48)
            elif count > 16:
                _from_bins(plane, bundles, walk, timing, knots, sums, bins, 32)
            else:
                _from_bins(plane, bundles, walk, timing, knots, sums, bins, 16)
        singles = timed_level(bundles.steepest, line, knots) == 0
        drain_plane(image, line, first, last, bundles, plane, steps, singles)
