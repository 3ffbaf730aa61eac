"""One view of lines that meet in a focus.

Across the axis, a pixel's shadow is a trapezoid, as in `strips`, but of its own size. Along the
axis, all pixels of about one depth are magnified alike. So they are dealt into a plane with the
slices as lanes, and each such *layer* is then stretched onto the rows once.
"""

from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.elementary import exp
from daskrecon.kernels.jit import borrowing_helper, helper, kernel
from daskrecon.kernels.projection.strips import area_below, share_between, three_shares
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

# What a pixel's shares add up to: its magnification, FBP's weight, or a pinhole's inverse square.
ALONG_LINES, INVERSE_SQUARE = 0, 1
BLOCK, BINS_AT_ONCE = 16, 4
_BLOCK, _HALF_BLOCK = width_of(BLOCK), width_of(BLOCK // 2)
_ONE, _HALF = np.float32(1), np.float32(0.5)
_CHUNK, _SHUFFLE = 1024, 1061  # a prime beyond any count
_AHEAD = 4  # pixels, whose columns lie far apart in a large image


class View(NamedTuple):
    """Lengths are in mm, and all are float32."""

    cos: float
    sin: float
    across: float  # the focus, along the bins
    behind: float  # and from the axis away from the detector; negative for a pinhole
    bins_away: float  # from the focus to the detector, in bins
    foot: float  # where that perpendicular meets the bins, with bin k covering [k, k + 1)
    height: float  # of a pixel
    width: float
    first_layer: float  # the axis, in layers
    per_layer: float
    scale: float


class Footprints(NamedTuple):
    order: Array  # the pixels that land on the plane, layer by layer
    starts: Array  # (layer + 1), into `order`
    spans: Array  # (layer, 2): the bins that they reach
    first_bins: Array
    shares: Array  # (tap, pixel); taps come in threes


class Bands(NamedTuple):
    """For each layer and block of the target: the source's lanes that feed it, and their
    weights."""

    firsts: Array
    starts: Array  # into `weights`
    weights: Array  # (lane, BLOCK)


@helper
def _arctan(x: np.float32) -> np.float32:
    """Halving the angle twice leaves little to the series."""
    for _ in range(2):
        x = x / (_ONE + np.sqrt(_ONE + x * x))
    y = x * x
    series = np.float32(1 / 5) + y * (np.float32(-1 / 7) + y * np.float32(1 / 9))
    return np.float32(4) * x * (_ONE + y * (np.float32(-1 / 3) + y * series))


@kernel
def place(
    ys: Array,
    xs: Array,
    view: View,
    curved: bool,
    law: int,
    bins: int,
    room: Array,
    into: Footprints,
) -> None:
    """`room` is (5, pixel), for working."""
    (taps, count), layers = into.shares.shape, len(into.spans)
    cos, sin, away = np.float32(view.cos), np.float32(view.sin), np.float32(view.bins_away)
    for pixel in range(count):
        x, y = item(xs, pixel), item(ys, pixel)
        towards = -x * sin - y * cos
        inverse = _ONE / (towards + np.float32(view.behind))
        slope = (x * cos - y * sin - np.float32(view.across)) * inverse
        flat = _ONE / (_ONE + slope * slope) if curved else _ONE
        scale = abs(away * inverse * flat)
        one = abs((cos + slope * sin) * np.float32(view.width)) * scale
        other = abs((slope * cos - sin) * np.float32(view.height)) * scale
        begin = (
            np.float32(view.foot)
            + away * (_arctan(slope) if curved else slope)
            - (one + other) * _HALF
        )
        first = np.floor(begin)
        along = scale * np.sqrt(_ONE + slope * slope)
        put(room, pixel, first - begin)
        put(room, count + pixel, max(min(one, other), np.float32(1e-9)))
        put(room, 2 * count + pixel, max(one, other))
        put(
            room,
            3 * count + pixel,
            np.float32(view.scale) * (inverse * inverse * flat if law else along),
        )
        put(
            room,
            4 * count + pixel,
            np.float32(view.first_layer) + towards * np.float32(view.per_layer),
        )
        put(into.first_bins, pixel, np.int32(first if 0 <= first <= bins - taps else -_ONE))
    for tap in range(taps):
        for pixel in range(count):
            edge, short, long = (
                item(room, pixel) + np.float32(tap),
                item(room, count + pixel),
                item(room, 2 * count + pixel),
            )
            share = share_between(
                area_below(edge, short, long), area_below(edge + _ONE, short, long)
            )
            put(into.shares, tap * count + pixel, share * item(room, 3 * count + pixel))
    into.starts[:], into.spans[:, 0], into.spans[:, 1] = 0, bins, 0
    if layers == 1:
        into.starts[1], into.spans[0, 0], into.spans[0, 1] = count, 0, bins
        return
    _sort(room[4], into)


@helper
def _sort(depths: Array, into: Footprints) -> None:
    starts, spans, last = into.starts, into.spans, np.float32(len(into.spans) - 1)
    for pixel in range(len(depths)):
        first_bin, layer = item(into.first_bins, pixel), int(min(max(item(depths, pixel), 0), last))
        if first_bin >= 0:
            put(starts, layer + 1, item(starts, layer + 1) + 1)
            put(spans, 2 * layer, min(item(spans, 2 * layer), first_bin & -BINS_AT_ONCE))
            put(spans, 2 * layer + 1, max(item(spans, 2 * layer + 1), first_bin + len(into.shares)))
    free = np.cumsum(starts)
    starts[:] = free
    for pixel in range(len(depths)):
        if item(into.first_bins, pixel) >= 0:
            own = int(min(max(item(depths, pixel), 0), last))
            put(into.order, item(free, own), pixel)
            put(free, own, item(free, own) + 1)


@borrowing_helper
def _exchange(
    image: Array,
    own: int,
    plane: Array,
    near: int,
    lanes: int,
    weights: Any,
    back: bool,
    width: Width,
) -> None:
    first, second, third = weights
    if back:
        total = first * load(plane, near, width) + second * load(plane, near + lanes, width)
        add_to(image, own, total + third * load(plane, near + 2 * lanes, width))
    else:
        value = load(image, own, width)
        add_to(plane, near, first * value)
        add_to(plane, near + lanes, second * value)
        add_to(plane, near + 2 * lanes, third * value)


@borrowing_helper
def _deal(
    image: Array,
    pixels: Array,
    found: Footprints,
    layer: int,
    plane: Array,
    at: int,
    back: bool,
    width: Width,
) -> None:
    """Add a layer's pixels to the plane that begins `at`; or, going `back`, the plane to them."""
    order, starts, _, first_bins, shares = found
    lanes, (taps, count), stop = image.shape[-1], shares.shape, item(starts, layer + 1)
    if lanes == lane_count(width) and taps == 3 and len(starts) == 2:
        # With no loop inside, the processor overlaps many pixels.
        for pixel in range(count):
            if item(first_bins, pixel) >= 0:
                own, near = item(pixels, pixel) * lanes, at + item(first_bins, pixel) * lanes
                _exchange(image, own, plane, near, lanes, three_shares(shares, pixel), back, width)
        return
    for index in range(item(starts, layer), stop):
        pixel = item(order, index)
        own, soon = item(pixels, pixel) * lanes, item(order, min(index + _AHEAD, stop - 1))
        ahead = item(pixels, soon) * lanes
        for tap in range(0, taps if item(first_bins, pixel) >= 0 else 0, 3):
            weights, near = (
                three_shares(shares, tap * count + pixel),
                at + (item(first_bins, pixel) + tap) * lanes,
            )
            if tap and weights[0] == 0:
                break
            for lane in range(0, lanes, lane_count(width)):
                for line in range(0, lane_count(width), BLOCK):
                    prefetch(image, ahead + lane + line)
                _exchange(image, own + lane, plane, near + lane, lanes, weights, back, width)
                barrier()


@borrowing_helper
def _stretch(
    source: Array,
    start: int,
    bands: Bands,
    layer: int,
    low: int,
    high: int,
    target: Array,
    at: int,
    adds: bool,
) -> None:
    """The bins from `low` to `high` of one plane onto another, whose lanes differ."""
    given, wanted = source.shape[-1], target.shape[-1]
    for block in range(wanted // BLOCK):
        band = layer * (wanted // BLOCK) + block
        begin, end = item(bands.starts, band), item(bands.starts, band + 1)
        for index in range(low, high if end > begin or not adds else low, BINS_AT_ONCE):
            a, b, c, d = zeros(_BLOCK), zeros(_BLOCK), zeros(_BLOCK), zeros(_BLOCK)
            here = start + index * given + item(bands.firsts, band) - begin
            for lane in range(begin, end):
                weights = load(bands.weights, lane * BLOCK, _BLOCK)
                a += item(source, here + lane) * weights
                b += item(source, here + lane + given) * weights
                c += item(source, here + lane + 2 * given) * weights
                d += item(source, here + lane + 3 * given) * weights
                barrier()
            there = at + index * wanted + block * BLOCK
            for sums in a, b, c, d:
                if adds:
                    add_to(target, there, sums)
                else:
                    store(target, there, sums)
                there += wanted


@kernel
def project(
    image: Array,
    pixels: Array,
    found: Footprints,
    bands: Bands,
    plane: Array,
    views: Array,
    back: bool,
    width: Width,
) -> None:
    """Add `image` to `views` (1 or layer, bin, row), or the reverse. Without bands, rows are
    slices."""
    size = views.shape[1] * views.shape[2] * (len(views) > 1)
    for layer in range(len(found.spans)):
        low, high, at = found.spans[layer, 0], found.spans[layer, 1], layer * size
        if not len(bands.firsts):
            _deal(image, pixels, found, layer, views, at, back, width)
        elif back:
            _stretch(views, at, bands, layer, low, high, plane, 0, False)
            _deal(image, pixels, found, layer, plane, 0, True, width)
        else:
            plane[low : high + BINS_AT_ONCE] = 0
            _deal(image, pixels, found, layer, plane, 0, False, width)
            _stretch(plane, 0, bands, layer, low, high, views, at, True)


@kernel
def sweep_fan(
    image: Array, pixels: Array, ys: Array, xs: Array, table: Array, curved: bool, law: int, taps:
    int, views: Array, back: bool, width: Width,
) -> None:  # fmt: skip
    """`place` and `project` with one layer, for each `View` in `table`. A few pixels go through all
    of those, and so stay in the cache."""
    for start in range(0, len(pixels), _CHUNK):
        count = min(_CHUNK, len(pixels) - start)
        # Neighbors that add to the same bins would wait for one another, so they are shuffled.
        own = start + np.arange(count) * (1 if back else _SHUFFLE) % count
        y, x, places, room = ys[own], xs[own], pixels[own], np.empty((5, count), np.float32)
        layers = np.empty(2, np.int64), np.empty((1, 2), np.int64)
        shadows = np.empty(count, np.int32), np.empty((taps, count), np.float32)
        found = Footprints(np.arange(count).astype(np.int32), *layers, *shadows)
        for index in range(len(table)):
            a = table[index]
            view = View(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10])
            place(y, x, view, curved, law, views.shape[1], room, found)
            _deal(
                image, places, found, 0, views, index * views.shape[1] * views.shape[2], back, width
            )


@kernel
def survive(layers: Array) -> None:
    """From each one's integral of μ, to the chance to get out of it and through those after it."""
    count, size = layers.shape
    passed = np.zeros(size, np.float32)
    for layer in range(count - 1, -1, -1):
        for at in range(0, size, BLOCK // 2):
            own, after = load(layers, layer * size + at, _HALF_BLOCK), load(passed, at, _HALF_BLOCK)
            store(passed, at, after - own)
            store(layers, layer * size + at, exp(after + (own * np.float32(1 / 24) - _HALF) * own))
