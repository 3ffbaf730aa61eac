"""Between an image's spectrum on a square grid and the lines through its middle, one for each view.

Both are complex with the lanes last, and are given as float32 too, so that a vector holds the real
and imaginary parts of several slices. The grid has all rows, but only the columns from -MARGIN on:
the other half of the plane is the conjugate.
"""

import math

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.vectors import (
    Width,
    add_to,
    item,
    lane_count,
    load,
    put,
    store,
    zeros,
)

TAPS, MARGIN = 5, 2


@helper
def _turn(cycles: float) -> complex:
    return complex(math.cos(2 * math.pi * cycles), math.sin(2 * math.pi * cycles))


@helper
def _sinc(phasor: complex, angle: float) -> float:
    return phasor.imag / angle if abs(angle) > 1e-6 else 1.0


@kernel
def weigh(table: Array, period: int, factors: Array) -> None:
    """(view, frequency, 2): the transforms of the pixel's two sides and of the strip, and the shift
    to the bin of the middle pixel. `table` has that bin, and the steps of a row and a column."""
    for view in range(len(table)):
        middle, down, across = table[view, 0], table[view, 1], table[view, 2]
        steps = _turn(-middle / period), _turn(down / period / 2), _turn(across / period / 2)
        shift = tall = wide = strip = 1 + 0j
        of_strip = _turn(0.5 / period)
        for index in range(factors.shape[1]):
            angle = math.pi * index / period
            size = _sinc(tall, angle * down) * _sinc(wide, angle * across) * _sinc(strip, angle)
            factors[view, index, 0], factors[view, index, 1] = size * shift.real, size * shift.imag
            shift, tall, wide = shift * steps[0], tall * steps[1], wide * steps[2]
            strip *= of_strip


@helper
def _nearest(place: float, weights: Array) -> tuple[int, int]:
    """The grid point, and where the weights of the taps around it begin."""
    whole = math.floor(place + 0.5)
    return int(whole), int((place + 0.5 - whole) * (len(weights) - 1) + 0.5) * TAPS


@helper
def _five(weights: Array, at: int) -> tuple[np.float32, ...]:
    first, second, third = item(weights, at), item(weights, at + 1), item(weights, at + 2)
    return first, second, third, item(weights, at + 3), item(weights, at + 4)


@helper
def _scale(
    lines: Array, at: int, floats: int, real: np.float32, imaginary: np.float32, sign: np.float32
) -> None:
    """Multiply by a complex number, after a conjugate if `sign` is negative."""
    for lane in range(at, at + floats, 2):
        x, y = item(lines, lane), sign * item(lines, lane + 1)
        put(lines, lane, real * x - imaginary * y)
        put(lines, lane + 1, real * y + imaginary * x)


@kernel
def exchange(
    grid: Array,
    columns: int,
    steps: Array,
    factors: Array,
    weights: Array,
    lines: Array,
    back: bool,
    width: Width,
) -> None:
    """Interpolate `lines` from `grid`; or, going `back`, spread them onto it and spoil them.

    `steps` (view, 2) is from one frequency to the next, in rows and columns. The whole grid would
    have `columns`. `weights` (offset, tap) tabulates the interpolation kernel.
    """
    (rows, kept, _), floats, count = grid.shape, lane_count(width), lines.shape[1]
    for view in range(len(lines)):
        for index in range(count):
            y, x = index * item(steps, 2 * view), index * item(steps, 2 * view + 1)
            y, x = y - rows * np.rint(y * (1 / rows)), x - columns * np.rint(x * (1 / columns))
            sign = np.float32(-1 if x < 0 else 1)
            (middle, of_row), (column, of_column) = (
                _nearest(sign * y, weights),
                _nearest(abs(x), weights),
            )
            a, b, c, d, e = _five(weights, of_column)
            point = view * count + index
            at, real, imaginary = (
                point * floats,
                item(factors, 2 * point),
                item(factors, 2 * point + 1),
            )
            if back:
                _scale(lines, at, floats, real, -sign * imaginary, sign)
            total = load(lines, at, width) if back else zeros(width)
            for tap in range(TAPS):
                row = middle - MARGIN + tap
                here = ((row + rows if row < 0 else row) * kept + column) * floats
                weight = item(weights, of_row + tap)
                if back:
                    share = weight * total
                    add_to(grid, here, a * share)
                    add_to(grid, here + floats, b * share)
                    add_to(grid, here + 2 * floats, c * share)
                    add_to(grid, here + 3 * floats, d * share)
                    add_to(grid, here + 4 * floats, e * share)
                else:
                    part = a * load(grid, here, width) + b * load(grid, here + floats, width)
                    part += c * load(grid, here + 2 * floats, width)
                    part += d * load(grid, here + 3 * floats, width)
                    total += weight * (part + e * load(grid, here + 4 * floats, width))
            if not back:
                store(lines, at, total)
                _scale(lines, at, floats, real, imaginary, sign)


@kernel
def pad_rows(
    image: Array, first: int, scale: Array, padded: Array, back: bool, width: Width
) -> None:
    """Scale the lanes of `image` from `first` on into rows that begin with their middle pixel, and
    wrap around; or the reverse."""
    (height, breadth, lanes), (_, length, some) = image.shape, padded.shape
    for row in range(height):
        for column in range(breadth):
            pixel, place = row * breadth + column, column - breadth // 2
            own, there = pixel * lanes + first, (row * length + place + length * (place < 0)) * some
            factor = item(scale, pixel)
            if some == 1 and back:
                put(image, own, factor * item(padded, there))
            elif some == 1:
                put(padded, there, factor * item(image, own))
            elif back:
                store(image, own, factor * load(padded, there, width))
            else:
                store(padded, there, factor * load(image, own, width))
