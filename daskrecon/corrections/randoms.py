"""Random coincidences, as the product of a factor for each of the two crystals."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.errors import InputError
from daskrecon.models.clock import Clock, Interval
from daskrecon.scanners.pairs.events import Offsets, Singles
from daskrecon.scanners.pairs.geometry import MM_PER_PS

# Of the fan sums: far less than their noise.
_SETTLED = 1e-4
_MOST_ROUNDS = 50
_EVENTS_A_TERM = 50
_SAME_WINDOW = 0.01


def fan_sums(delayed: Iterable[Array], crystals: int) -> Array:
    """The delayed events that each crystal is in."""
    sums = np.zeros(crystals)
    for pairs in delayed:
        sums += np.bincount(pairs.ravel(), minlength=crystals)
    return sums


def fit_factors(fans: Array, positions: Array, partner_sums: Callable[[Array], Array]) -> Array:
    """The most likely factors: those whose products add up to each crystal's fan."""
    factors = np.isfinite(positions[:, 0]).astype(float)
    fans = _steadied(fans, _smooth(fans, factors * partner_sums(factors), np.nan_to_num(positions)))
    for _ in range(_MOST_ROUNDS):
        ratios = divide(fans, factors * partner_sums(factors))
        # All crystals move at once, and each pair has two.
        factors *= np.sqrt(ratios)
        if np.abs(ratios[fans > 0] - 1).max(initial=0) < _SETTLED:
            break
    return factors


def _smooth(fans: Array, partners: Array, positions: Array) -> Array:
    """The fans, if singles were a cubic in the crystals' places, as they follow the patient."""
    places = divide(positions - positions.mean(axis=0), np.ptp(positions, axis=0))
    powers = np.array([each for each in np.ndindex(4, 4, 4) if sum(each) <= 3])
    if fans.sum() < _EVENTS_A_TERM * len(powers):
        powers = powers[:1]
    terms, roots = (places[:, None] ** powers).prod(axis=-1), np.sqrt(partners)
    rates = terms @ np.linalg.lstsq(terms * roots[:, None], divide(fans, roots), 1e-6)[0]
    return partners * np.maximum(rates, divide(fans.sum(), 10 * partners.sum()))


def _steadied(fans: Array, expected: Array) -> Array:
    """With few events, a crystal's fan is mostly noise. So it is drawn towards what is `expected`,
    as far as the fans scatter no more than Poisson's."""
    excess = ((fans - expected) ** 2 - expected).sum()
    variance = float(divide(max(excess, 0), (expected**2).sum()))
    steadied = expected * (1 + variance * fans) / (1 + variance * expected)
    return steadied * divide(fans.sum(), steadied.sum())


def singles_factors(
    singles: Sequence[Singles], window: float, interval: Interval, half_life: float | None
) -> Array:
    """Of the randoms within `interval`, for the whole coincidence window in ns."""
    clock, (start, stop) = (
        Clock(reference=interval.start or 0),
        (interval.start or 0, interval.stop),
    )
    counts, squares, covered = np.zeros(len(singles[0][2])), 0.0, 0.0
    for first, last, rates in singles:
        if (seconds := min(last, stop) - max(first, start)) > 0:
            shared = Interval(start=max(first, start), duration=seconds)
            level = clock.remaining(Interval(start=first, duration=last - first), half_life)
            counts += rates * (seconds * clock.remaining(shared, half_life) / level)
            # Randoms follow the square of the rate, which decays twice as fast.
            falling = clock.remaining(shared, half_life and half_life / 2)
            squares, covered = (
                squares + seconds * falling * (rates.sum() / level) ** 2,
                covered + seconds,
            )
    if not covered:
        raise InputError(
            f"the singles should cover {start:g} to {stop:g} s, but end at {singles[-1][1]:g}; "
            "pass --randoms none, or another --time-range"
        )
    squares *= max(1, (stop - start) / covered)
    return counts / (counts.sum() or 1) * math.sqrt(window * 1e-9 * squares)


def time_shares(geometry: Any, window: float | None, offsets: Offsets) -> Array:
    """Each time bin's share of the randoms, which are even over the coincidence window; or one
    share for all. A `window` in ns that is not stated follows from the events' `offsets`."""
    if not geometry.time_bins:
        return np.ones(1)
    edges = geometry.time_edges
    span = edges[-1] - edges[0]
    width, doubt = (
        (1000 * MM_PER_PS * window, 0.0) if window else offsets.window(span / geometry.time_bins)
    )
    if not width or abs(width - span) <= max(doubt, _SAME_WINDOW * span):
        return np.full(1, 1 / geometry.time_bins)
    if geometry.keeps_all_times:
        edges[0], edges[-1] = -np.inf, np.inf
    shares = np.diff(edges.clip(-width / 2, width / 2)) / width
    return shares[:1] if np.allclose(shares, shares[0]) else shares
