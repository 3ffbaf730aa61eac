"""The views of a gamma camera: attenuation on the way out, and pixels dealt into blur layers.

Attenuation differs from slice to slice, so no matrix is stored. A view is factored instead: each
pixel is weighted by its chance to reach the camera, and shared among the strips that it lies in
and between the two layers whose blurs bracket its own. Lanes come in multiples of eight.

Memory, not arithmetic, would bound this, so a line of pixels goes through several views at once.
"""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.elementary import exp, exp2, log
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.projection.strips import area_below, shadow, share_between, three_shares
from daskrecon.kernels.vectors import (
    Width,
    add_to,
    barrier,
    item,
    lane_count,
    load,
    prefetch,
    put,
    store,
    width_of,
    zeros,
)

LANES = 8
# What a sweep does: add the image to the stacks, the reverse, or fill it with one view's chances.
FORWARD, BACK, CHANCES = 0, 1, 2
_ZERO, _ONE = np.float32(0), np.float32(1)
_BITS = 1 / math.log(2)  # in a unit of attenuation
_AHEAD = 6  # pixels to fetch
# The variances of the layers, plus this many bins squared, form a geometric series.
LAYER_OFFSET, LAYER_RATIO = 0.3, 1.3


def width_for(lanes: int) -> Width:
    """Several registers at a time, where the lanes allow, hide the exponential's latency."""
    return width_of(next(count for count in (8 * LANES, 4 * LANES, LANES) if lanes % count == 0))


class Footprints(NamedTuple):
    """Where the pixels land in a few views. They are listed line by line; taps come in threes."""

    starts: Array  # (line + 1): the first pixel of each
    places: Array  # (pixel): within its line
    first_bins: Array  # (view, pixel)
    shares: Array  # (view, tap, pixel)
    layers: Array
    upper: Array
    # (view, 3): from a line to the next, the length of a ray and the places that it drifts; and
    # the depth of a pixel.
    rays: Array


@helper
def _survive(
    mu: Array, ray: Array, done: int, wanted: range, sums: Array, chances: Array, width: Width
) -> None:
    """The chances to get out of one line (place, lane), with `done` lines between it and the
    camera.

    The `sums` run along rays that keep their place from line to line, so that interpolation blurs
    them only once.
    """
    (length, lanes), step = mu.shape, np.float32(-ray[0] * _BITS)
    half_step, whole = step * np.float32(0.5), math.floor(ray[1] * done)
    # The mean of the exponential over the pixel's depth exceeds its value at the center.
    spread = np.float32(ray[2] * ray[2] / 24 * _BITS)
    ahead = np.float32(ray[1] * done - whole)
    behind, first = _ONE - ahead, (len(sums) - length) // 2 - whole
    for place in range(length + 1):
        # The ray that passes between the pixels at place - 1 and place.
        at, here, before = (
            (first + place) * lanes,
            min(place, length - 1) * lanes,
            max(place - 1, 0) * lanes,
        )
        of_here = step * ahead if place < length else _ZERO
        of_before = step * behind if place > 0 else _ZERO
        for lane in range(0, lanes, lane_count(width)):
            own, left = load(mu, here + lane, width), load(sums, at + lane, width)
            store(
                sums, at + lane, left + of_here * own + of_before * load(mu, before + lane, width)
            )
            if wanted.start <= place < wanted.stop:
                right = load(sums, at + lanes + lane, width)
                total = ahead * left + behind * right + (half_step + spread * own) * own
                store(chances, here + lane, exp2(total))
            barrier()


@helper
def _copy_line(
    volume: Array, line: int, by_rows: bool, values: Array, out: bool, width: Width
) -> None:
    """A column's pixels lie a power of two apart, and would push one another out of the cache."""
    _, breadth, lanes = volume.shape
    for place in range(len(values)):
        at = (line * breadth + place if by_rows else place * breadth + line) * lanes
        for lane in range(0, lanes, lane_count(width)):
            if out:
                for part in range(0, lane_count(width), 2 * LANES):
                    prefetch(
                        volume, at + lane + part + _AHEAD * lanes * (1 if by_rows else breadth)
                    )
                store(values, place * lanes + lane, load(volume, at + lane, width))
            else:
                store(volume, at + lane, load(values, place * lanes + lane, width))


@kernel
def place_pixels(
    ys: Array, xs: Array, view: Array, rows: int, first_bins: Array, shares: Array
) -> None:
    """The first strip under each pixel, and its `shares` (tap, pixel) of that one and the next.

    `view` is as in `strips`. A pixel that does not fit within `rows` bins gets the bin -1.
    """
    taps, count = shares.shape
    short, long = shadow(view[1], view[2])
    start = view[0] - (abs(view[1]) + abs(view[2])) / 2
    offsets = np.empty(count, np.float32)
    row_step, column_step = view[1], view[2]
    for pixel in range(count):
        begin = start + item(ys, pixel) * row_step + item(xs, pixel) * column_step
        first = np.floor(begin)
        put(offsets, pixel, first - begin)
        put(first_bins, pixel, np.int32(first if 0 <= first <= rows - taps else -1.0))
    for tap in range(taps):
        for pixel in range(count):
            edge = item(offsets, pixel) + np.float32(tap)
            low, high = area_below(edge, short, long), area_below(edge + _ONE, short, long)
            put(shares, tap * count + pixel, share_between(low, high))


@kernel
def place_in_layers(variances: Array, ladder: Array, layers: Array, upper: Array) -> None:
    """The layer below each variance, and the share of the one above that makes up the rest."""
    base = np.float32(1 / (ladder[0] + LAYER_OFFSET))
    per_log, top = np.float32(1 / math.log(LAYER_RATIO)), np.float32(len(ladder) - 2)
    for pixel in range(len(variances)):
        relative = (item(variances, pixel) + np.float32(LAYER_OFFSET)) * base
        layer = np.floor(min(max(log(relative) * per_log, _ZERO), top))
        excess = (relative * exp(-layer / per_log) - _ONE) / np.float32(LAYER_RATIO - 1)
        put(layers, pixel, np.int32(layer))
        put(upper, pixel, min(max(excess, _ZERO), _ONE))


@helper
def _deal(
    found: Footprints,
    view: int,
    pixels: range,
    chances: Array,
    line: Array,
    stack: Array,
    width: Width,
) -> None:
    """Add a `line` to `stack` (layer, bin, lane). `chances` may be empty."""
    first_bins, shares, layers, upper = (
        found.first_bins[view],
        found.shares[view],
        found.layers[view],
        found.upper[view],
    )
    depth, rows, lanes = stack.shape
    above, attenuated = rows * lanes, chances.size > 0
    for pixel in pixels:
        if item(first_bins, pixel) < 0:
            continue
        source, high = item(found.places, pixel) * lanes, item(upper, pixel)
        for tap in range(0, len(shares), 3):
            target = (item(layers, pixel) * rows + item(first_bins, pixel) + tap) * lanes
            first, second, third = three_shares(shares, tap * shares.shape[1] + pixel)
            for lane in range(0, lanes, lane_count(width)):
                value, at = load(line, source + lane, width), target + lane
                if attenuated:
                    value *= load(chances, source + lane, width)
                if depth > 1:
                    raised = high * value
                    value *= _ONE - high
                    add_to(stack, at + above, first * raised)
                    add_to(stack, at + above + lanes, second * raised)
                    add_to(stack, at + above + 2 * lanes, third * raised)
                add_to(stack, at, first * value)
                add_to(stack, at + lanes, second * value)
                add_to(stack, at + 2 * lanes, third * value)
                barrier()


@helper
def _collect(
    found: Footprints,
    view: int,
    pixels: range,
    chances: Array,
    line: Array,
    stack: Array,
    width: Width,
) -> None:
    """Add the adjoint of `_deal` to `line`."""
    first_bins, shares, layers, upper = (
        found.first_bins[view],
        found.shares[view],
        found.layers[view],
        found.upper[view],
    )
    depth, rows, lanes = stack.shape
    above, attenuated = rows * lanes, chances.size > 0
    for pixel in pixels:
        if item(first_bins, pixel) < 0:
            continue
        target, high = item(found.places, pixel) * lanes, item(upper, pixel)
        for tap in range(0, len(shares), 3):
            source = (item(layers, pixel) * rows + item(first_bins, pixel) + tap) * lanes
            first, second, third = three_shares(shares, tap * shares.shape[1] + pixel)
            for lane in range(0, lanes, lane_count(width)):
                at, value = source + lane, zeros(width)
                if depth > 1:
                    value = first * load(stack, at + above, width)
                    value += second * load(stack, at + above + lanes, width)
                    value += third * load(stack, at + above + 2 * lanes, width)
                    value *= high
                low = first * load(stack, at, width) + second * load(stack, at + lanes, width)
                value += (_ONE - high) * (low + third * load(stack, at + 2 * lanes, width))
                if attenuated:
                    value *= load(chances, target + lane, width)
                add_to(line, target + lane, value)
                barrier()


@kernel
def sweep(
    image: Array,
    mu: Array,
    found: Footprints,
    by_rows: bool,
    from_last: bool,
    stacks: Array,
    room: Array,
    sums: Array,
    way: int,
    width: Width,
) -> None:
    """Take each line through all the views, beginning with that nearest to their cameras.

    `mu` is per unit length, and may be empty. `room` is (3, place, lane), and `sums` (view, ray,
    lane) zeros, with a ray more than the lines at each end of a line.
    """
    lines, attenuated = len(found.starts) - 1, mu.size > 0
    values, of_mu, chances = room[0], room[1], room[2, : room.shape[1] * attenuated]
    for done in range(lines):
        line = lines - 1 - done if from_last else done
        pixels = range(found.starts[line], found.starts[line + 1])
        wanted = range(0, 0)
        if pixels.stop > pixels.start:
            wanted = range(np.int64(found.places[pixels.start]), found.places[pixels.stop - 1] + 1)
        _copy_line(image, line, by_rows, values, True, width)
        if attenuated:
            _copy_line(mu, line, by_rows, of_mu, True, width)
        for view in range(len(found.rays)):
            if attenuated:
                into = values if way == CHANCES else chances
                _survive(of_mu, found.rays[view], done, wanted, sums[view], into, width)
            if way == FORWARD:
                _deal(found, view, pixels, chances, values, stacks[view], width)
            elif way == BACK:
                _collect(found, view, pixels, chances, values, stacks[view], width)
        if way != FORWARD:
            _copy_line(image, line, by_rows, values, False, width)
