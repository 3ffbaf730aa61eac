"""Exact integrals through ellipsoids, along the lines between the rings of a cylinder."""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import helper, kernel

# In deviations: beyond this, a Gaussian has less than 1e-9.
_REACH = 6.0


class Shapes(NamedTuple):
    """Each has a row for every ellipsoid."""

    centers: Array  # (x, y, z)
    radii: Array
    turns: Array  # the cosine and the sine of its angle
    activity: Array
    mu: Array  # per mm


@helper
def _ramp(place: float, sigma: float) -> float:
    """The integral of the Gaussian's own integral."""
    t = place / sigma
    if abs(t) > _REACH:
        return max(place, 0.0)
    return sigma * (
        t * math.erfc(-t / math.sqrt(2)) / 2 + math.exp(-t * t / 2) / math.sqrt(2 * math.pi)
    )


@kernel
def add_pair_integrals(
    ends: Array, pairs: Array, rows: Array, shapes: Shapes, edges: Array, sigma: float, sums: Array
) -> None:
    """Add the attenuated activity to `sums` (row, bin, time).

    `ends` is (bin, 2) in x + iy, and `pairs` the two depths of each ring pair, which goes to its
    one of `rows`. Without `edges`, there is no time of flight.
    """
    count = len(shapes.activity)
    met, flat, chords = np.empty(count, np.int64), np.empty((count, 3)), np.empty((count, 2))
    for index in range(len(ends)):
        middle, run = (ends[index, 0] + ends[index, 1]) / 2, ends[index, 1] - ends[index, 0]
        hits = 0
        for shape in range(count):
            turn = complex(shapes.turns[shape, 0], -shapes.turns[shape, 1])
            start = (middle - complex(shapes.centers[shape, 0], shapes.centers[shape, 1])) * turn
            x, y = start.real / shapes.radii[shape, 0], start.imag / shapes.radii[shape, 1]
            dx, dy = (
                (run * turn).real / shapes.radii[shape, 0],
                (run * turn).imag / shapes.radii[shape, 1],
            )
            a, b, c = dx * dx + dy * dy, x * dx + y * dy, x * x + y * y - 1
            if b * b > a * c:
                met[hits], flat[hits, 0], flat[hits, 1], flat[hits, 2] = shape, a, b, c
                hits += 1
        for pair in range(len(pairs) if hits else 0):
            depth, rise = (pairs[pair, 0] + pairs[pair, 1]) / 2, pairs[pair, 1] - pairs[pair, 0]
            length, loss = math.sqrt(run.real**2 + run.imag**2 + rise**2), 0.0
            for hit in range(hits):
                shape = met[hit]
                z = (depth - shapes.centers[shape, 2]) / shapes.radii[shape, 2]
                dz = rise / shapes.radii[shape, 2]
                a, b, c = flat[hit, 0] + dz * dz, flat[hit, 1] + z * dz, flat[hit, 2] + z * z
                half = math.sqrt(max(b * b - a * c, 0.0))
                # In mm towards the first end.
                chords[hit, 0] = length * min(max((b - half) / a, -0.5), 0.5)
                chords[hit, 1] = length * min(max((b + half) / a, -0.5), 0.5)
                loss += shapes.mu[shape] * (chords[hit, 1] - chords[hit, 0])
            survival = math.exp(-loss) if loss > 0 else 1.0
            for hit in range(hits):
                low, high = chords[hit, 0], chords[hit, 1]
                value = survival * shapes.activity[met[hit]]
                if len(edges) == 0:
                    sums[rows[pair], index, 0] += value * (high - low)
                elif high > low and value != 0:
                    before = _ramp(edges[0] - low, sigma) - _ramp(edges[0] - high, sigma)
                    for time in range(len(edges) - 1):
                        edge = edges[time + 1]
                        after = _ramp(edge - low, sigma) - _ramp(edge - high, sigma)
                        sums[rows[pair], index, time] += value * (after - before)
                        before = after
