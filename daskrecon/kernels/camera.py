"""One view of a gamma camera: attenuation on the way out, and pixels dealt into blur layers.

Attenuation differs from slice to slice, so no matrix is stored. A view is factored instead: each
pixel is weighted by its chance to reach the camera, and shared among the strips that it lies in
and between the two layers whose blurs bracket its own. Lanes come in multiples of eight.
"""

import math

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.elementary import exp, log
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.strips import area_below, shadow, share_between
from daskrecon.kernels.vectors import (
    Width,
    add_to,
    barrier,
    item,
    lane_count,
    load,
    put,
    store,
    width_of,
    zeros,
)

LANES = 8
_ZERO, _ONE = np.float32(0), np.float32(1)
# The variances of the layers, plus this many bins squared, form a geometric series.
LAYER_OFFSET, LAYER_RATIO = 0.3, 1.3


def width_for(lanes: int) -> Width:
    """Four registers at a time, where the lanes allow, hide the latency of the exponential."""
    return width_of(LANES if lanes % (4 * LANES) else 4 * LANES)


@kernel
def survival(
    mu: Array,
    support: Array,
    towards: tuple[float, float],
    pixel: float,
    chances: Array,
    width: Width,
) -> None:
    """Each pixel's chance that a photon gets out, for `mu` (y, x, lane) per unit length.

    `towards` is the direction of the camera in (rows, columns) per unit length. The sums run along
    rays that keep their place from line to line, so that interpolation blurs them only once.
    """
    (height, breadth, lanes), inside = mu.shape, support.view(np.uint8)
    by_rows = abs(towards[0]) >= abs(towards[1])
    lines, length = (height, breadth) if by_rows else (breadth, height)
    line_stride, stride = (breadth, 1) if by_rows else (1, breadth)
    outward, sideways = towards if by_rows else (towards[1], towards[0])
    step = np.float32(-1 / abs(outward))
    half_step = step * np.float32(0.5)
    # The mean of the exponential over the pixel's depth exceeds its value at the center.
    spread = np.float32(pixel * pixel / 24)
    exponents = np.zeros((length + 2 * lines + 3) * lanes, np.float32)
    for done in range(lines):
        line = lines - 1 - done if outward > 0 else done
        drift = -sideways / abs(outward) * done
        whole = math.floor(drift)
        ahead = np.float32(drift - whole)
        behind = _ONE - ahead
        for place in range(length + 1):
            # The ray that passes between the pixels at place - 1 and place.
            ray = (place - whole + lines) * lanes
            index = line * line_stride + min(place, length - 1) * stride
            here = index * lanes
            before = (line * line_stride + max(place - 1, 0) * stride) * lanes
            of_here = step * ahead if place < length else _ZERO
            of_before = step * behind if place > 0 else _ZERO
            wanted = (place < length) & (item(inside, index) > 0)
            for lane in range(0, lanes, lane_count(width)):
                own, left = load(mu, here + lane, width), load(exponents, ray + lane, width)
                passed = left + of_here * own + of_before * load(mu, before + lane, width)
                store(exponents, ray + lane, passed)
                if wanted:
                    right = load(exponents, ray + lanes + lane, width)
                    total = ahead * left + behind * right + (half_step + spread * own) * own
                    store(chances, here + lane, exp(total))
                barrier()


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
def _three(shares: Array, tap: int, pixel: int) -> tuple[np.float32, np.float32, np.float32]:
    count = shares.shape[1]
    at = tap * count + pixel
    return item(shares, at), item(shares, at + count), item(shares, at + 2 * count)


@kernel
def deal(
    pixels: Array,
    first_bins: Array,
    shares: Array,
    layers: Array,
    upper: Array,
    chances: Array,
    image: Array,
    stack: Array,
    width: Width,
) -> None:
    """Add `image` to `stack` (layer, bin, lane). `chances` may be empty; taps come in threes."""
    depth, rows, lanes = stack.shape
    above, attenuated = rows * lanes, chances.size > 0
    for pixel in range(len(pixels)):
        if item(first_bins, pixel) < 0:
            continue
        source, high = item(pixels, pixel) * lanes, item(upper, pixel)
        for tap in range(0, len(shares), 3):
            target = (item(layers, pixel) * rows + item(first_bins, pixel) + tap) * lanes
            first, second, third = _three(shares, tap, pixel)
            for lane in range(0, lanes, lane_count(width)):
                value, at = load(image, source + lane, width), target + lane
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


@kernel
def collect(
    pixels: Array,
    first_bins: Array,
    shares: Array,
    layers: Array,
    upper: Array,
    chances: Array,
    image: Array,
    stack: Array,
    width: Width,
) -> None:
    """Add the adjoint of `deal` to `image`."""
    depth, rows, lanes = stack.shape
    above, attenuated = rows * lanes, chances.size > 0
    for pixel in range(len(pixels)):
        if item(first_bins, pixel) < 0:
            continue
        target, high = item(pixels, pixel) * lanes, item(upper, pixel)
        for tap in range(0, len(shares), 3):
            source = (item(layers, pixel) * rows + item(first_bins, pixel) + tap) * lanes
            first, second, third = _three(shares, tap, pixel)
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
                add_to(image, target + lane, value)
                barrier()
