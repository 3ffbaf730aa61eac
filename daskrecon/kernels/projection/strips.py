"""The exact share of a rectangular pixel's area that lies in each parallel strip.

Positions are in bins, with bin k covering [k, k + 1). A view is three numbers: where the center
of pixel (0, 0) falls, and how far that moves for each row and for each column.
"""

import math

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import borrowing_helper, helper, kernel
from daskrecon.kernels.projection.runs import TILE, Block
from daskrecon.kernels.vectors import item, load, put, store, width_of

_ZERO, _HALF, _ONE, _TWO = np.float32(0), np.float32(0.5), np.float32(1), np.float32(2)
# Below this a weight is rounding error, and would tie a whole bin's counts to one pixel's corner.
_NEGLIGIBLE = np.float32(1e-6)
_PAIR = width_of(2)


@helper
def _clamp(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    value = value if value > low else low
    return value if value < high else high


@helper
def shadow(row_step: float, column_step: float) -> tuple[np.float32, np.float32]:
    """A pixel's shadow is a trapezoid: the convolution of boxes of these two widths."""
    short = max(min(abs(row_step), abs(column_step)), 1e-12)
    return np.float32(short), np.float32(max(abs(row_step), abs(column_step)))


@helper
def area_below(distance: np.float32, short: np.float32, long: np.float32) -> np.float32:
    """The share of a pixel within `distance` of the start of its shadow."""
    rise = _clamp(distance, _ZERO, short)
    flat = _clamp(distance - short, _ZERO, long - short)
    fall = _clamp(distance - long, _ZERO, short)
    return (flat + fall + (rise - fall) * (rise + fall) * (_HALF / short)) * (_ONE / long)


@helper
def share_between(low: np.float32, high: np.float32) -> np.float32:
    return high - low if high - low > _NEGLIGIBLE else _ZERO


@borrowing_helper
def three_shares(shares: Array, at: int) -> tuple[np.float32, np.float32, np.float32]:
    """Of (tap, pixel): the one at this flat index, and that pixel's next two."""
    count = shares.shape[1]
    return item(shares, at), item(shares, at + count), item(shares, at + 2 * count)


@helper
def _weigh_pair(
    begins: Array,
    skipped: np.float32,
    limits: tuple[np.float32, np.float32],
    trapezoid: tuple[np.float32, np.float32],
    slots: Array,
    shares: Array,
) -> None:
    """For each shadow, the pair of bins after its first `skipped`, and its shares of the two.

    A slot is the pair's first bin plus one, or zero where both shares are.
    """
    short, long = trapezoid
    for pixel in range(len(begins)):
        begin = item(begins, pixel)
        wanted = np.floor(begin) + skipped
        # A pair that hangs over an end of the detector slides back onto it.
        edge = _clamp(wanted, limits[0], limits[1])
        low = area_below(_clamp(edge, wanted, wanted + _TWO) - begin, short, long)
        middle = area_below(_clamp(edge + _ONE, wanted, wanted + _TWO) - begin, short, long)
        high = area_below(_clamp(edge + _TWO, wanted, wanted + _TWO) - begin, short, long)
        first, second = share_between(low, middle), share_between(middle, high)
        put(shares, 2 * pixel, first)
        put(shares, 2 * pixel + 1, second)
        put(slots, pixel, np.int32(edge + _ONE if first + second > _ZERO else _ZERO))


@helper
def _tally(places: Array, slot: int) -> int:
    before = item(places, slot)
    put(places, slot, before + 1)
    return before


@kernel
def build_runs(
    block: Block, support: Array, views: Array, bins: int, pairs: int
) -> tuple[int, int]:
    """Fill a block whose tiles are set, and return how many runs and entries it has.

    A shadow touches at most `pairs` pairs of bins. `bins` is at least 2.
    """
    tiles, segments, run_bins, run_starts, weights, pixels = block
    most = TILE * TILE * pairs
    owners, slots = np.empty(most, np.uint8), np.empty(most, np.int32)
    live, shares = np.empty(most, np.int32), np.empty(2 * most, np.float32)
    ys, xs = np.empty(TILE * TILE, np.float32), np.empty(TILE * TILE, np.float32)
    begins = np.empty(TILE * TILE, np.float32)
    reach = 2 * pairs + 5
    for view in range(len(views)):
        reach = max(reach, int(TILE * (abs(views[view, 1]) + abs(views[view, 2]))) + 2 * pairs + 5)
    places = np.empty(reach, np.int64)
    runs = entries = 0
    for tile in range(len(tiles)):
        top, left = np.int64(tiles[tile, 0]), np.int64(tiles[tile, 1])
        count = 0
        for y in range(min(TILE, support.shape[0] - top)):
            for x in range(min(TILE, support.shape[1] - left)):
                if support[top + y, left + x]:
                    owners[count], ys[count], xs[count] = y * TILE + x, y, x
                    count += 1
        for candidate in range(count, pairs * count):
            owners[candidate] = owners[candidate - count]
        for view in range(len(views)):
            segments[tile * len(views) + view] = runs
            origin, row_step, column_step = views[view, 0], views[view, 1], views[view, 2]
            start = origin + top * row_step + left * column_step
            start -= (abs(row_step) + abs(column_step)) / 2
            # Counting from the tile's own first bin keeps float32 exact on a wide detector.
            base = math.floor(start + (TILE - 1) * (min(row_step, 0) + min(column_step, 0))) - 2
            corner = np.float32(start - base)
            down, right = np.float32(row_step), np.float32(column_step)
            for pixel in range(count):
                put(begins, pixel, corner + item(ys, pixel) * down + item(xs, pixel) * right)
            limits = np.float32(-base), np.float32(bins - 2 - base)
            trapezoid = shadow(row_step, column_step)
            for pair in range(pairs):
                skipped, done = np.float32(2 * pair), pair * count
                _weigh_pair(
                    begins[:count], skipped, limits, trapezoid, slots[done:], shares[2 * done :]
                )
            # A counting sort by slot makes the runs. Nearly all first pairs are live, and are
            # taken as they come; the later ones are thinned out first.
            kept = 0
            for candidate in range(count, pairs * count):
                put(live, kept, candidate)
                kept += item(slots, candidate) != 0
            places[:] = 0
            for candidate in range(count):
                _tally(places, item(slots, candidate))
            for index in range(kept):
                _tally(places, item(slots, item(live, index)))
            for slot in range(1, reach):
                length = places[slot]
                if length:
                    run_bins[runs], run_starts[runs] = base + slot - 1, entries
                    places[slot] = entries
                    runs += 1
                    entries += length
            for candidate in range(count):
                if item(slots, candidate) != 0:
                    entry = _tally(places, item(slots, candidate))
                    put(pixels, entry, item(owners, candidate))
                    store(weights, 2 * entry, load(shares, 2 * candidate, _PAIR))
            for index in range(kept):
                candidate = item(live, index)
                entry = _tally(places, item(slots, candidate))
                put(pixels, entry, item(owners, candidate))
                store(weights, 2 * entry, load(shares, 2 * candidate, _PAIR))
    segments[len(tiles) * len(views)], run_starts[runs] = runs, entries
    return runs, entries
