"""Projection along the lines between two rings of a cylinder.

All lines of one view and bin lie in a plane parallel to the axis. The image is interpolated onto
that plane once, as a *column* along the axis for each step of Joseph's method. A *bundle* of rows
with one slope, a ring apart, are then the lanes: each step costs two loads for sixteen lines.

A line climbs only a fraction of a slice in a step. So columns are added up in twos, fours and
eights, and a bundle takes the widest sums within which it stays a quarter of a plane from their
middle. A column has its even planes, then its odd ones, with zeros before, between and after.
"""

from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import CACHE_LINE, Array
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.vectors import add_to, barrier, item, load, put, store, width_of, zeros

LANES, MOST_LANES = 16, 64
W16 = width_of(LANES)
# The steps in the widest sum.
GROUP = 8
# So many steps' columns stay in the first-level cache.
_CHUNK = 32
# The planes that a line may climb from the first step of a sum to its last.
_MOST_CLIMB = np.float32(0.5)
_ONE = np.float32(1)


class Bundles(NamedTuple):
    rows: Array  # (bundle, 4): its first row, their stride and count, and its place when packed
    depths: Array  # (bundle, 2) in planes: its first line's middle within a column, and its rise
    half: int  # the even planes of a column, in whole vectors
    margin: int  # the zeros around them
    packed: int  # the lanes of all bundles
    spacing: float  # of the planes, in mm
    steepest: float  # the greatest rise


class Taps(NamedTuple):
    """From an image's slices to a column's planes."""

    places: Array
    slices: Array
    weights: Array


class Line(NamedTuple):
    """Across the axis. At step k it passes pixel `across + k * slope`, and is `place + k * pace`
    of its length from its middle towards its second end."""

    start: int
    stop: int
    step_stride: int
    across_stride: int
    across: float
    slope: float
    place: float
    pace: float
    length: float


@helper
def line_of(lines: Array, index: int, image: Array) -> Line:
    at = 8 * index
    of_x, of_y = image.shape[2], image.shape[1] * image.shape[2]
    by_x = item(lines, at) > 0
    return Line(
        int(item(lines, at + 1)),
        int(item(lines, at + 2)),
        of_x if by_x else of_y,
        of_y if by_x else of_x,
        item(lines, at + 3),
        item(lines, at + 4),
        item(lines, at + 5),
        item(lines, at + 6),
        item(lines, at + 7),
    )


@helper
def aligned(size: int) -> Array:
    room = np.zeros(size + CACHE_LINE // 4, np.float32)
    skip = (-np.int64(room.ctypes.data) % CACHE_LINE) // 4
    return room[skip : skip + size]


@helper
def column_size(bundles: Bundles) -> int:
    return 2 * bundles.half + 3 * bundles.margin


@helper
def level_start(level: int, steps: int) -> int:
    """In columns, within a plane that has room for so many steps."""
    return 2 * steps - (2 * steps >> level)


@helper
def level_of(climb: Any) -> int:
    """`climb` is for one step, as a share of what a sum may span."""
    return int(climb <= _ONE) + int(3 * climb <= _ONE) + int(7 * climb <= _ONE)


@helper
def climb_of(rise: Any, line: Line) -> Any:
    return abs(np.float32(rise) * np.float32(line.pace)) / _MOST_CLIMB


@helper
def step_length(bundles: Bundles, rise: Any, line: Line) -> Any:
    """In mm, along the oblique line."""
    height = rise * bundles.spacing
    return np.float32(abs(line.pace) * np.sqrt(line.length * line.length + height * height))


@helper
def _pixels(line: Line, step: int) -> tuple[int, Any, Any]:
    """Where the first of a step's two pixels lies, and their weights; zero beyond the line."""
    within = min(max(step, line.start), line.stop - 1)
    position = line.across + within * line.slope
    pixel = int(position)
    far = np.float32(position - pixel)
    seen = _ONE if within == step else np.float32(0)
    return within * line.step_stride + pixel * line.across_stride, seen * (_ONE - far), seen * far


@helper
def _sample(image: Array, line: Line, pixels: Any, lane: int) -> Any:
    at, near, far = pixels
    return near * load(image, at + lane, W16) + far * load(
        image, at + line.across_stride + lane, W16
    )


@helper
def _deposit(image: Array, line: Line, pixels: Any, lane: int, value: Any) -> None:
    at, near, far = pixels
    add_to(image, at + lane, near * value)
    add_to(image, at + line.across_stride + lane, far * value)


@helper
def fill_plane(
    image: Array, line: Line, first: int, last: int, bundles: Bundles, plane: Array, steps: int,
    singles: bool,
) -> None:  # fmt: skip
    """The columns of whole groups of steps, from `first` on. Level 0 is made only for `singles`."""
    size, half = column_size(bundles), bundles.half
    twos, fours = level_start(1, steps) * size, level_start(2, steps) * size
    eights = level_start(3, steps) * size
    for step in range(first, last, 4):
        a, b = _pixels(line, step), _pixels(line, step + 1)
        c, d = _pixels(line, step + 2), _pixels(line, step + 3)
        column = step - first
        for lane in range(0, 2 * half, LANES):
            at = lane + (bundles.margin if lane < half else 2 * bundles.margin)
            p, q = _sample(image, line, a, lane), _sample(image, line, b, lane)
            r, s = _sample(image, line, c, lane), _sample(image, line, d, lane)
            if singles:
                store(plane, column * size + at, p)
                store(plane, (column + 1) * size + at, q)
                store(plane, (column + 2) * size + at, r)
                store(plane, (column + 3) * size + at, s)
            p, r = p + q, r + s
            store(plane, twos + (column >> 1) * size + at, p)
            store(plane, twos + ((column >> 1) + 1) * size + at, r)
            p = p + r
            store(plane, fours + (column >> 2) * size + at, p)
            if column & 4:
                p = p + load(plane, fours + ((column >> 2) - 1) * size + at, W16)
                store(plane, eights + (column >> 3) * size + at, p)


@helper
def _taken(plane: Array, at: int) -> Any:
    value = load(plane, at, W16)
    store(plane, at, zeros(W16))
    return value


@helper
def drain_plane(
    image: Array, line: Line, first: int, last: int, bundles: Bundles, plane: Array, steps: int,
    singles: bool,
) -> None:  # fmt: skip
    """The adjoint of `fill_plane`, which leaves the planes zero. The margins are never read."""
    size, half = column_size(bundles), bundles.half
    twos, fours = level_start(1, steps) * size, level_start(2, steps) * size
    eights = level_start(3, steps) * size
    for step in range(first, last, 4):
        a, b = _pixels(line, step), _pixels(line, step + 1)
        c, d = _pixels(line, step + 2), _pixels(line, step + 3)
        column = step - first
        for lane in range(0, 2 * half, LANES):
            at = lane + (bundles.margin if lane < half else 2 * bundles.margin)
            widest = eights + (column >> 3) * size + at
            shared = _taken(plane, widest) if column & 4 else load(plane, widest, W16)
            shared = shared + _taken(plane, fours + (column >> 2) * size + at)
            p = shared + _taken(plane, twos + (column >> 1) * size + at)
            r = shared + _taken(plane, twos + ((column >> 1) + 1) * size + at)
            q, s = p, r
            if singles:
                p = p + _taken(plane, column * size + at)
                q = q + _taken(plane, (column + 1) * size + at)
                r = r + _taken(plane, (column + 2) * size + at)
                s = s + _taken(plane, (column + 3) * size + at)
            _deposit(image, line, a, lane, p)
            _deposit(image, line, b, lane, q)
            _deposit(image, line, c, lane, r)
            _deposit(image, line, d, lane, s)


class Walk(NamedTuple):
    """A bundle's way through the columns of one level."""

    at: int  # of the first column
    columns: int
    place: Any  # on the line, as `Line` has it
    pace: Any
    depth: Any  # of the first lane, in planes
    climb: Any


@helper
def walk_of(
    bundles: Bundles, bundle: int, line: Line, first: int, last: int, steps: int, level: int
) -> Walk:
    """Through the sums that hold any of the line's own steps."""
    middle, rise = item(bundles.depths, 2 * bundle), item(bundles.depths, 2 * bundle + 1)
    start = (max(first, line.start) - first) >> level
    stop = ((min(last, line.stop) - 1 - first) >> level) + 1
    place = np.float32(line.place + (first + ((start + 0.5) * (1 << level)) - 0.5) * line.pace)
    pace = np.float32(line.pace * (1 << level))
    at = (level_start(level, steps) + start) * column_size(bundles)
    return Walk(at, stop - start, place, pace, middle + rise * place, rise * pace)


@helper
def planes_at(bundles: Bundles, walk: Walk, column: int) -> tuple[Any, Any, Any]:
    """Where the even and the odd plane around the first lane lie, and the odd one's share."""
    depth = walk.depth + np.float32(column) * walk.climb
    below = np.int32(depth)
    odd = below >> 1
    at = walk.at + column * column_size(bundles)
    share = abs(depth - np.float32((below + 1) & -2))
    return at + below - odd, at + bundles.half + bundles.margin + odd, share


@helper
def between(plane: Array, planes: Any, lane: int) -> Any:
    even, odd, share = planes
    return (_ONE - share) * load(plane, even + lane, W16) + share * load(plane, odd + lane, W16)


@helper
def add_between(plane: Array, planes: Any, lane: int, value: Any) -> None:
    even, odd, share = planes
    add_to(plane, even + lane, (_ONE - share) * value)
    add_to(plane, odd + lane, share * value)


@helper
def _sum_along(
    plane: Array, bundles: Bundles, walk: Walk, packed: Array, at: int, lanes: int
) -> None:
    """`lanes` is a constant where this is inlined. LLVM would take one vector of 48 to pieces."""
    a = b = c = d = zeros(W16)
    for column in range(walk.columns):
        barrier()
        planes = planes_at(bundles, walk, column)
        a += between(plane, planes, 0)
        if lanes > 16:
            b += between(plane, planes, 16)
        if lanes > 32:
            c += between(plane, planes, 32)
        if lanes > 48:
            d += between(plane, planes, 48)
    add_to(packed, at, a)
    if lanes > 16:
        add_to(packed, at + 16, b)
    if lanes > 32:
        add_to(packed, at + 32, c)
    if lanes > 48:
        add_to(packed, at + 48, d)


@helper
def _spread_along(
    plane: Array, bundles: Bundles, walk: Walk, packed: Array, at: int, lanes: int
) -> None:
    for column in range(walk.columns):
        barrier()
        planes = planes_at(bundles, walk, column)
        for lane in range(0, lanes, LANES):
            add_between(plane, planes, lane, load(packed, at + lane, W16))


@helper
def rows_of(bundles: Bundles, bundle: int) -> tuple[int, int, int, int]:
    at, rows = 4 * bundle, bundles.rows
    return item(rows, at), item(rows, at + 1), item(rows, at + 2), item(rows, at + 3)


@kernel
def forward(image: Array, lines: Array, bundles: Bundles, packed: Array, sinogram: Array) -> None:
    """Fill the flat (line, row) `sinogram`, by way of the zeros (line, lane) in `packed`."""
    plane = aligned(2 * _CHUNK * column_size(bundles))
    for chunk in range(0, max(image.shape[0], image.shape[1]), _CHUNK):
        for index in range(len(lines)):
            line = line_of(lines, index, image)
            first, last = (
                max(chunk, line.start & -GROUP),
                min(chunk + _CHUNK, line.stop + 7 & -GROUP),
            )
            if first >= last or line.start >= line.stop:
                continue
            singles = level_of(climb_of(bundles.steepest, line)) == 0
            fill_plane(image, line, first, last, bundles, plane, _CHUNK, singles)
            for bundle in range(len(bundles.rows)):
                level = level_of(climb_of(item(bundles.depths, 2 * bundle + 1), line))
                walk = walk_of(bundles, bundle, line, first, last, _CHUNK, level)
                _, _, count, at = rows_of(bundles, bundle)
                at += index * bundles.packed
                if count > 48:
                    _sum_along(plane, bundles, walk, packed, at, 64)
                elif count > 32:
                    _sum_along(plane, bundles, walk, packed, at, 48)
                elif count > 16:
                    _sum_along(plane, bundles, walk, packed, at, 32)
                else:
                    _sum_along(plane, bundles, walk, packed, at, 16)
    rows = len(sinogram) // len(lines)
    for index in range(len(lines)):
        line = line_of(lines, index, image)
        for bundle in range(len(bundles.rows)):
            row, stride, count, at = rows_of(bundles, bundle)
            length = step_length(bundles, item(bundles.depths, 2 * bundle + 1), line)
            for lane in range(count):
                value = length * item(packed, index * bundles.packed + at + lane)
                put(sinogram, index * rows + row + lane * stride, value)


@kernel
def back(image: Array, lines: Array, bundles: Bundles, packed: Array, sinogram: Array) -> None:
    """Add the adjoint of `forward` to `image`."""
    rows = len(sinogram) // len(lines)
    for index in range(len(lines)):
        line = line_of(lines, index, image)
        for bundle in range(len(bundles.rows)):
            row, stride, count, at = rows_of(bundles, bundle)
            length = step_length(bundles, item(bundles.depths, 2 * bundle + 1), line)
            for lane in range(count):
                value = length * item(sinogram, index * rows + row + lane * stride)
                put(packed, index * bundles.packed + at + lane, value)
    plane = aligned(2 * _CHUNK * column_size(bundles))
    for chunk in range(0, max(image.shape[0], image.shape[1]), _CHUNK):
        for index in range(len(lines)):
            line = line_of(lines, index, image)
            first, last = (
                max(chunk, line.start & -GROUP),
                min(chunk + _CHUNK, line.stop + 7 & -GROUP),
            )
            if first >= last or line.start >= line.stop:
                continue
            for bundle in range(len(bundles.rows)):
                level = level_of(climb_of(item(bundles.depths, 2 * bundle + 1), line))
                walk = walk_of(bundles, bundle, line, first, last, _CHUNK, level)
                _, _, count, at = rows_of(bundles, bundle)
                at += index * bundles.packed
                if count > 48:
                    _spread_along(plane, bundles, walk, packed, at, 64)
                elif count > 32:
                    _spread_along(plane, bundles, walk, packed, at, 48)
                elif count > 16:
                    _spread_along(plane, bundles, walk, packed, at, 32)
                else:
                    _spread_along(plane, bundles, walk, packed, at, 16)
            singles = level_of(climb_of(bundles.steepest, line)) == 0
            drain_plane(image, line, first, last, bundles, plane, _CHUNK, singles)


@kernel
def to_columns(image: Array, support: Array, taps: Taps, columns: Array) -> None:
    """Add (y, x, slice) to (y, x, plane), which has a border of one pixel."""
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            if support[y, x]:
                source = (y * image.shape[1] + x) * image.shape[2]
                column = ((y + 1) * columns.shape[1] + x + 1) * columns.shape[2]
                for tap in range(len(taps.weights)):
                    value = item(taps.weights, tap) * item(image, source + item(taps.slices, tap))
                    at = column + item(taps.places, tap)
                    put(columns, at, item(columns, at) + value)


@kernel
def from_columns(columns: Array, support: Array, taps: Taps, image: Array) -> None:
    """Add the adjoint of `to_columns` to `image`."""
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            if support[y, x]:
                source = (y * image.shape[1] + x) * image.shape[2]
                column = ((y + 1) * columns.shape[1] + x + 1) * columns.shape[2]
                for tap in range(len(taps.weights)):
                    value = item(taps.weights, tap) * item(columns, column + item(taps.places, tap))
                    at = source + item(taps.slices, tap)
                    put(image, at, item(image, at) + value)
