"""Paraboloidal surrogates for the transmission likelihood, and coordinate ascent on them."""

import math

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import kernel
from daskrecon.kernels.projection.runs import span
from daskrecon.kernels.solving.neighbors import add_pixel_terms
from daskrecon.kernels.solving.potentials import Potential
from daskrecon.kernels.vectors import (
    Width,
    add_to,
    barrier,
    item,
    lane_count,
    load,
    put,
    store,
    zeros,
)

_ZERO = np.float32(0)
# Below this line integral the formula cancels, and its limit, which is no smaller, takes over.
_THIN = 1e-4


@kernel
def optimal_curvatures(
    counts: Array, blank: Array, background: Array, integrals: Array, out: Array
) -> None:
    """The flattest parabola that stays below y log(b e^-l + r) - b e^-l for all l ≥ 0.

    Erdoğan and Fessler (1999); equation 30 of Yu, Fessler and Ficaro.
    """
    for index in range(len(out)):
        y, b, r = np.float64(counts[index]), np.float64(blank[index]), np.float64(background[index])
        length = np.float64(integrals[index])
        if b <= 0:
            curvature = 0.0
        elif length < _THIN:
            curvature = b * (1 - y * r / (b + r) ** 2)
        else:
            passing = b * math.exp(-min(length, 600))
            fall = y * math.log1p((b - passing) / (passing + r)) - (b - passing)
            curvature = -2 * (fall + (1 - y / (passing + r)) * passing * length) / length**2
        out[index] = max(curvature, 0)


@kernel
def ascend(
    starts: Array,
    rows: Array,
    entries: Array,
    order: Array,
    slopes: Array,
    curvatures: Array,
    potential: Potential,
    bonds: Array,
    steps: Array,
    weights: Array,
    movable: Array,
    image: Array,
    width: Width,
) -> None:
    """One sweep: move each pixel in `order` to the top of its parabola, and no lower than zero.

    The matrix comes by columns. `slopes` and `curvatures` (row, lane) have their lanes padded to
    the width, and the slopes are kept up to date. `movable` is 1 or 0 for each voxel of `image`.
    """
    lanes, padded = image.shape[2], slopes.shape[1]
    rise, bend, moves = (
        np.zeros(padded, np.float32),
        np.zeros(padded, np.float32),
        np.zeros(padded, np.float32),
    )
    for pixel in order:
        for skip in range(0, padded, lane_count(width)):
            first = second = zeros(width)
            for entry in span(starts, pixel):
                at, weight = item(rows, entry) * padded + skip, item(entries, entry)
                first += weight * load(slopes, at, width)
                second += (weight * weight) * load(curvatures, at, width)
                barrier()
            store(rise, skip, first)
            store(bend, skip, second)
        add_pixel_terms(potential, image, bonds, steps, weights, pixel, rise, bend)
        moved = False
        for lane in range(lanes):
            at = pixel * lanes + lane
            old, curvature = item(image, at), item(bend, lane)
            new = max(old + item(rise, lane) / curvature, _ZERO)
            new = new if (curvature > _ZERO) & (item(movable, at) > _ZERO) else old
            put(image, at, new)
            put(moves, lane, old - new)
            moved |= new != old
        for skip in range(0, padded if moved else 0, lane_count(width)):
            move = load(moves, skip, width)
            for entry in span(starts, pixel):
                at = item(rows, entry) * padded + skip
                add_to(slopes, at, (item(entries, entry) * move) * load(curvatures, at, width))
                barrier()
