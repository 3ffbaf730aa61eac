"""Sums of a potential over each voxel's neighbors: the one loop behind every prior.

Volumes are (y, x, lane), and a lane is a slice. `steps` (n, 3) lists half of the neighborhood.
Each voxel's *bonds* are a bit for each step and then a bit for each opposite step, set if the
voxel counts that neighbor. A pair has half its weight from each end, so edges, supports and
anatomical weights are all a matter of bits.
"""

from typing import TypeAlias

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.solving.potentials import Potential, terms
from daskrecon.kernels.vectors import item, put

# Tuples of different lengths have different numba types, so each term gets its own machine code.
Term: TypeAlias = tuple[int, ...]
COST, SLOPE, SECOND, BOUND, HESSIAN_TIMES = ((0,) * length for length in range(1, 6))
_BATCH = 1024


@kernel
def make_bonds(inside: Array, anatomy: Array, steps: Array, keep: int, bonds: Array) -> None:
    """Bond each voxel that is `inside` to the `keep` such neighbors nearest to it in `anatomy`.

    Neighbors that tie with the last one kept are kept too, so flat anatomy favors no direction.
    """
    height, breadth, lanes = inside.shape
    half = len(steps)
    gaps = np.empty(2 * half, np.float32)
    for y in range(height):
        for x in range(breadth):
            for lane in range(lanes):
                if not inside[y, x, lane]:
                    continue
                for bit in range(2 * half):
                    step, sign = (bit, 1) if bit < half else (bit - half, -1)
                    row, column = y + sign * steps[step, 0], x + sign * steps[step, 1]
                    other = lane + sign * steps[step, 2]
                    gaps[bit] = np.inf
                    within = 0 <= row < height and 0 <= column < breadth and 0 <= other < lanes
                    if within and inside[row, column, other]:
                        gaps[bit] = abs(anatomy[y, x, lane] - anatomy[row, column, other])
                chosen = 0
                for bit in range(2 * half):
                    nearer = 0
                    if keep < 2 * half:
                        for rival in range(2 * half):
                            nearer += gaps[rival] < gaps[bit]
                    chosen |= (gaps[bit] < np.inf and nearer < keep) << bit
                bonds[y, x, lane] = chosen


@kernel
def bond_all(inside: Array, steps: Array, bonds: Array) -> None:
    """`make_bonds` where all neighbors are kept. `bonds` are zeros."""
    height, breadth, lanes = inside.shape
    for y in range(height):
        for bit in range(2 * len(steps)):
            down, across, along = steps[bit % len(steps)] * (1 if bit < len(steps) else -1)
            shift, flag = (down * breadth + across) * lanes + along, np.int32(1 << bit)
            columns = range(max(0, -across), breadth - max(0, across))
            for x in columns if 0 <= y + down < height else range(0, 0):
                start = (y * breadth + x) * lanes
                for at in range(start + max(0, -along), start + lanes - max(0, along)):
                    both = (item(inside, at) != 0) & (item(inside, at + shift) != 0)
                    put(bonds, at, item(bonds, at) | (flag if both else np.int32(0)))


@helper
def pair_weight(bonds: Array, here: int, there: int, step: int, half: int) -> np.float32:
    """0, 1/2 or 1, for the pair in which `there` is `step` on from `here`."""
    forth = np.float32(0.5) if item(bonds, here) & np.int32(1 << step) else np.float32(0)
    back = np.float32(0.5) if item(bonds, there) & np.int32(1 << step + half) else np.float32(0)
    return forth + back


@helper
def _term(
    what: Term, potential: Potential, image: Array, along: Array, one: int, other: int
) -> np.float32:
    cost, slope, second, mixed, bound = terms(potential, item(image, one), item(image, other))
    if len(what) == len(COST):
        return np.float32(0.5) * cost
    if len(what) == len(HESSIAN_TIMES):
        return np.float32(second * item(along, one) + mixed * item(along, other))
    if len(what) == len(SLOPE):
        return np.float32(slope)
    return np.float32(second if len(what) == len(SECOND) else bound)


@kernel
def add_neighbor_sums(
    what: Term,
    potential: Potential,
    image: Array,
    along: Array,
    bonds: Array,
    steps: Array,
    weights: Array,
    sums: Array,
) -> None:
    """Add each voxel's weighted sum of one term to `sums`. Only HESSIAN_TIMES reads `along`."""
    _, breadth, lanes = image.shape
    # The far ends wait in a buffer: they overlap the near ends, which would stop vectorization.
    far = np.empty(_BATCH, np.float32)
    for start in range(0, image.size, _BATCH):
        for step in range(len(steps)):
            shift = (steps[step, 0] * breadth + steps[step, 1]) * lanes + steps[step, 2]
            first, weight = max(start, -shift), weights[step]
            count = min(start + _BATCH, image.size, image.size - shift) - first
            for index in range(count):
                here, there = first + index, first + index + shift
                share = weight * pair_weight(bonds, here, there, step, len(steps))
                near_term = _term(what, potential, image, along, here, there)
                put(sums, here, item(sums, here) + share * near_term)
                put(far, index, share * _term(what, potential, image, along, there, here))
            for index in range(count):
                there = first + index + shift
                put(sums, there, item(sums, there) + item(far, index))


@kernel
def add_descent_sums(
    potential: Potential,
    image: Array,
    bonds: Array,
    steps: Array,
    weights: Array,
    costs: Array,
    slopes: Array,
    bounds: Array,
) -> None:
    """COST, SLOPE and BOUND in one pass. The `costs` are summed over the rows."""
    _, breadth, lanes = image.shape
    size, ends = breadth * lanes, np.empty((5, _BATCH), np.float32)
    row = np.zeros(3 * size + 2 * lanes + 2, np.float32)  # far ends may wrap around on both sides
    for top in range(0, image.size, size):
        for start in range(top, top + size, _BATCH):
            for step in range(len(steps)):
                aside = steps[step, 1] * lanes + steps[step, 2]
                shift, weight = steps[step, 0] * size + aside, weights[step]
                count = min(start + _BATCH, top + size, image.size - shift) - start
                for index in range(count):
                    here, there = start + index, start + index + shift
                    share = weight * pair_weight(bonds, here, there, step, len(steps))
                    near = terms(potential, item(image, here), item(image, there))
                    far = terms(potential, item(image, there), item(image, here))
                    put(ends, index, share * np.float32(0.5) * near[0])
                    put(ends, _BATCH + index, share * near[1])
                    put(ends, 2 * _BATCH + index, share * near[4])
                    put(ends, 3 * _BATCH + index, share * far[1])
                    put(ends, 4 * _BATCH + index, share * far[4])
                for end in range(2):
                    _add_run(ends, 0, row, size + start - top + end * aside, count)
                    _add_run(ends, (1 + 2 * end) * _BATCH, slopes, start + end * shift, count)
                    _add_run(ends, (2 + 2 * end) * _BATCH, bounds, start + end * shift, count)
        costs += row[size : 2 * size]
        row[:] = 0


@helper
def _add_run(source: Array, start: int, target: Array, at: int, count: int) -> None:
    for index in range(count):
        put(target, at + index, item(target, at + index) + item(source, start + index))


@helper
def add_pixel_terms(
    potential: Potential,
    image: Array,
    bonds: Array,
    steps: Array,
    weights: Array,
    pixel: int,
    rise: Array,
    bend: Array,
) -> None:
    """For one pixel's lanes, take the prior's slope from `rise` and add its bound to `bend`."""
    _, breadth, lanes = image.shape
    for step in range(len(steps)):
        shift = (steps[step, 0] * breadth + steps[step, 1]) * lanes + steps[step, 2]
        # The lanes of a pixel move together, so a pair of them must allow for both moves.
        caution = np.float32(2 if steps[step, 0] == 0 and steps[step, 1] == 0 else 1)
        for sign in (1, -1):
            start = pixel * lanes + sign * shift
            for lane in range(max(0, -start), min(lanes, image.size - start)):
                here, there = pixel * lanes + lane, start + lane
                ends = (here, there) if sign > 0 else (there, here)
                share = weights[step] * pair_weight(bonds, ends[0], ends[1], step, len(steps))
                _, slope, _, _, bound = terms(potential, item(image, here), item(image, there))
                put(rise, lane, item(rise, lane) - share * slope)
                put(bend, lane, item(bend, lane) + share * caution * bound)
