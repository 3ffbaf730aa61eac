"""The projections of `cylinder.py` and `cylinder_tof.py`, for some bins alone.

The events of one view and bin share its plane. Each then walks through the columns by itself, and
with time of flight only through those that its time bin can feel.
"""

from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import kernel
from daskrecon.kernels.pet.cylinder import (
    GROUP,
    Bundles,
    aligned,
    climb_of,
    column_size,
    drain_plane,
    fill_plane,
    level_of,
    line_of,
    planes_at,
    step_length,
    walk_of,
)
from daskrecon.kernels.pet.cylinder_tof import Knots, timed_level, timing_of
from daskrecon.kernels.vectors import barrier, item, put

_ONE = np.float32(1)


class Events(NamedTuple):
    """Those of one line come together."""

    line: Array
    time: Array
    row: Array


@kernel
def trace(
    image: Array, lines: Array, bundles: Bundles, knots: Knots, lanes: Array, events: Events,
    values: Array, back: bool,
) -> None:  # fmt: skip
    """Fill `values`; or, going `back`, add their back projection to `image`.

    `lanes` is (row, 2): its bundle, and its lane there. Without time of flight, `knots` has none.
    """
    steps = max(image.shape[0], image.shape[1]) + 2 * GROUP & -GROUP
    plane, is_timed, stop = aligned(2 * steps * column_size(bundles)), len(knots.spans) > 0, 0
    while stop < len(values):
        start, line = stop, line_of(lines, events.line[stop], image)
        while stop < len(values) and item(events.line, stop) == item(events.line, start):
            stop += 1
        if line.start >= line.stop:
            if not back:
                values[start:stop] = 0
            continue
        first, last = line.start & -GROUP, line.stop + 7 & -GROUP
        lowest = level_of(climb_of(bundles.steepest, line))
        singles = (timed_level(bundles.steepest, line, knots) if is_timed else lowest) == 0
        if not back:
            fill_plane(image, line, first, last, bundles, plane, steps, singles)
        for event in range(start, stop):
            row = item(events.row, event)
            bundle, lane = item(lanes, 2 * row), item(lanes, 2 * row + 1)
            rise = item(bundles.depths, 2 * bundle + 1)
            level = timed_level(rise, line, knots) if is_timed else level_of(climb_of(rise, line))
            walk = walk_of(bundles, bundle, line, first, last, steps, level)
            length = step_length(bundles, rise, line)
            timing, time = timing_of(walk, length / abs(line.pace), knots), item(events.time, event)
            low, high = 0, walk.columns
            if is_timed:
                one = (item(knots.spans, 2 * time) - 1 - timing.knot) / timing.pace
                other = (item(knots.spans, 2 * time + 1) - timing.knot) / timing.pace
                low, high = max(low, int(min(one, other))), min(high, int(max(one, other)) + 1)
            total, spread = np.float32(0), length * item(values, event)
            for column in range(low, high):
                barrier()
                (even, odd, share), weight = planes_at(bundles, walk, column), _ONE
                if is_timed:
                    place = timing.knot + np.float32(column) * timing.pace
                    knot = time * knots.weights.shape[1] + np.int32(place)
                    near, far = item(knots.weights, knot), item(knots.weights, knot + 1)
                    weight = near + (place - np.float32(np.int32(place))) * (far - near)
                one_side, other_side = item(plane, even + lane), item(plane, odd + lane)
                if back:
                    put(plane, even + lane, one_side + spread * weight * (_ONE - share))
                    put(plane, odd + lane, other_side + spread * weight * share)
                else:
                    total += weight * (one_side + share * (other_side - one_side))
            if not back:
                put(values, event, length * total)
        if back:
            drain_plane(image, line, first, last, bundles, plane, steps, singles)
