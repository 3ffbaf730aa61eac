"""Stochastic relaxation: single-site updates of eight chains of one slice at once.

A pixel's exact conditional costs a logarithm for each bin that it feeds and each value tried. So
its likelihood is first replaced by a parabola, a few cheap Metropolis steps of mixed sizes explore
that times the exact prior, and one exact test accepts or rejects where they end. The parabola does
not depend on the pixel's own value, so the posterior is left exactly invariant.

Values count gray levels, or any unit where the range is continuous.
"""

from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.elementary import log
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.projection.runs import span
from daskrecon.kernels.solving.potentials import Potential, terms
from daskrecon.kernels.vectors import (
    add_to,
    barrier,
    item,
    load,
    put,
    store,
    where_less,
    width_of,
    zeros,
)

CHAINS = 8
_WIDTH = width_of(CHAINS)
_STEPS = 8
_GREEDY_GRID = 64
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_TINY, _HUGE = np.float32(1e-30), np.float32(1e30)


class Field(NamedTuple):
    """The prior on one slice."""

    pixels: Array  # (site,) those that may change
    neighbors: Array  # (site, 8) their neighbors' pixels, or -1
    weights: Array  # (site, 8) β included
    top: np.float32  # the highest value
    unit: np.float32  # the image's units in one of ours
    discrete: bool


class Evidence(NamedTuple):
    """The likelihood of one slice, for the bins that have counts: the others are linear."""

    starts: Array  # (site + 1,)
    rows: Array
    entries: Array  # for one of our units
    counts: Array  # (row,)
    offsets: Array  # (row,) the background, over the efficiency
    sensitivity: Array  # (site,) for one of our units


@helper
def _random_bits(key: np.uint64, counter: np.uint64) -> np.uint64:
    """SplitMix64: any draw of any stream, with no state to keep."""
    bits = key + counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@helper
def _uniform(bits: np.uint64) -> np.float32:
    return (np.float32(np.int32(bits & np.uint64(0x7FFFFF))) + _HALF) * np.float32(2.0**-23)


@helper
def _at_least(value: Any, least: np.float32) -> Any:
    return where_less(value, least, least, value)


@helper
def _prior_energy(
    potential: Potential, value: Any, count: int, near: Array, weights: Array, work: Array
) -> Any:
    """`near` and `weights` hold a row of chains for each of `count` neighbors."""
    for row in range(count):
        store(work, row * CHAINS, value)
    for index in range(count * CHAINS):
        put(
            work,
            index,
            item(weights, index) * terms(potential, item(work, index), item(near, index))[0],
        )
    total = zeros(_WIDTH)
    for row in range(count):
        total += load(work, row * CHAINS, _WIDTH)
    return total


@kernel
def project(field: Field, evidence: Evidence, image: Array, means: Array) -> None:
    """Fill `means` (row, chain) from `image` (pixel, chain)."""
    for row in range(len(means)):
        store(means, row * CHAINS, zeros(_WIDTH) + evidence.offsets[row])
    for site in range(len(field.pixels)):
        value = load(image, field.pixels[site] * CHAINS, _WIDTH)
        for entry in span(evidence.starts, site):
            add_to(
                means, item(evidence.rows, entry) * CHAINS, item(evidence.entries, entry) * value
            )


@kernel
def sweep(
    potential: Potential,
    field: Field,
    evidence: Evidence,
    keys: Array,
    number: int,
    temperature: np.float32,
    image: Array,
    means: Array,
) -> None:
    """Visit each site once, keeping `means` current. At temperature zero, take its best value."""
    starts, rows, entries, counts, _, sensitivity = evidence
    top, unit, greedy = field.top, field.unit, temperature == 0
    grid = (int(top) + 1 if field.discrete else _GREEDY_GRID) if greedy else 0
    near, weights = np.empty(8 * CHAINS, np.float32), np.empty(8 * CHAINS, np.float32)
    work, sizes = np.empty(8 * CHAINS, np.float32), np.empty(4 * CHAINS, np.float32)
    moves, limits = (
        np.empty((_STEPS + 1) * CHAINS, np.float32),
        np.empty((_STEPS + 1) * CHAINS, np.float32),
    )
    heat = _ONE if greedy else temperature
    for site in range(len(field.pixels)):
        at, count, total_weight = field.pixels[site] * CHAINS, 0, _ZERO
        old, anchor = load(image, at, _WIDTH), zeros(_WIDTH)
        for slot in range(8):
            if field.neighbors[site, slot] >= 0:
                value = load(image, field.neighbors[site, slot] * CHAINS, _WIDTH)
                store(near, count * CHAINS, value * unit)
                store(weights, count * CHAINS, zeros(_WIDTH) + field.weights[site, slot])
                anchor, count, total_weight = (
                    anchor + value,
                    count + 1,
                    total_weight + field.weights[site, slot],
                )
        anchor = anchor / np.float32(count) if count else anchor + _HALF * top
        anchor = _at_least(old if greedy else anchor, np.float32(1e-3) * top)

        # The parabola: the likelihood's slope and curvature at the anchor.
        slope, curvature, shift = zeros(_WIDTH) - sensitivity[site], zeros(_WIDTH), anchor - old
        for entry in span(starts, site):
            row, weight = item(rows, entry), item(entries, entry)
            mean = load(means, row * CHAINS, _WIDTH) + weight * shift
            share = weight / _at_least(mean, np.float32(1e-4) * top * weight)
            slope += item(counts, row) * share
            curvature += item(counts, row) * share * share
            barrier()

        # Steps range from the width of the prior's well to that of the likelihood.
        store(work, 0, slope)
        store(work, CHAINS, curvature)
        store(work, 2 * CHAINS, anchor * unit)
        for chain in range(CHAINS):
            bend, level = item(work, CHAINS + chain), item(work, 2 * CHAINS + chain)
            well = total_weight * terms(potential, level, level)[2] * unit * unit
            pull = np.float32(0.25) * abs(item(work, chain)) / heat + np.float32(4) / top
            wide = np.float32(4) / (np.sqrt(bend / heat) + pull)
            narrow = np.float32(4) / (np.sqrt((bend + well) / heat) + pull)
            put(sizes, chain, wide)
            put(sizes, CHAINS + chain, np.sqrt(wide * narrow))
            put(sizes, 2 * CHAINS + chain, narrow)
            put(sizes, 3 * CHAINS + chain, np.float32(0.1) * narrow if greedy else narrow)
        first_draw = (
            np.uint64(number) * np.uint64(len(field.pixels)) + np.uint64(site)
        ) * np.uint64(_STEPS + 1)
        for step in range(_STEPS + 1):
            for chain in range(CHAINS):
                bits = _random_bits(item(keys, chain), first_draw + np.uint64(step))
                size = item(sizes, np.int64(bits >> np.uint64(62)) * CHAINS + chain)
                move = _uniform(bits >> np.uint64(23)) * size
                move = np.ceil(move) if field.discrete else move
                sign = np.float32(np.int32((bits >> np.uint64(60)) & np.uint64(2))) - _ONE
                put(moves, step * CHAINS + chain, sign * move)
                put(limits, step * CHAINS + chain, _uniform(bits))

        new, offset = old, old - anchor
        first_prior = _prior_energy(potential, old * unit, count, near, weights, work)
        first_fit = offset * (_HALF * curvature * offset - slope)
        energy, fit = first_prior + first_fit, first_fit
        for step in range(-grid, _STEPS):
            if step < 0:
                trial, limit = (
                    zeros(_WIDTH) + np.float32(-1 - step) * (top / np.float32(grid - 1)),
                    zeros(_WIDTH),
                )
            else:
                trial = new + load(moves, step * CHAINS, _WIDTH)
                limit = -temperature * log(load(limits, step * CHAINS, _WIDTH))
            offset = trial - anchor
            trial_fit = offset * (_HALF * curvature * offset - slope)
            trial_energy = trial_fit + _prior_energy(
                potential, _at_least(trial, _ZERO) * unit, count, near, weights, work
            )
            rise = where_less(
                trial, _ZERO, _HUGE, where_less(top, trial, _HUGE, trial_energy - energy)
            )
            new, fit = where_less(rise, limit, trial, new), where_less(rise, limit, trial_fit, fit)
            energy = where_less(rise, limit, trial_energy, energy)

        change = new - old
        exact = sensitivity[site] * change
        for entry in span(starts, site):
            row = item(rows, entry)
            relative = (
                item(entries, entry) * change / _at_least(load(means, row * CHAINS, _WIDTH), _TINY)
            )
            ratio = _at_least(_ONE + relative, _TINY)
            # The last term puts back what rounding took from 1 + relative.
            lost = where_less(ratio, np.float32(2), relative - (ratio - _ONE), _ZERO)
            exact -= item(counts, row) * (log(ratio) + lost)
            barrier()
        excess = exact + (energy - fit - first_prior) if greedy else exact - (fit - first_fit)
        limit = -temperature * log(load(limits, _STEPS * CHAINS, _WIDTH))
        store(image, at, where_less(excess, limit, new, old))
        change = where_less(excess, limit, change, _ZERO)
        for entry in span(starts, site):
            add_to(means, item(rows, entry) * CHAINS, item(entries, entry) * change)
            barrier()


@kernel
def add_prior_energy(potential: Potential, field: Field, image: Array, totals: Array) -> None:
    for site in range(len(field.pixels)):
        pixel = field.pixels[site]
        for slot in range(8):
            other = field.neighbors[site, slot]
            for chain in range(CHAINS if other > pixel else 0):
                a, b = item(image, pixel * CHAINS + chain), item(image, other * CHAINS + chain)
                totals[chain] += (
                    field.weights[site, slot] * terms(potential, a * field.unit, b * field.unit)[0]
                )
