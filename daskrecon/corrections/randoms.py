"""Random coincidences, as the product of a factor for each of the two crystals."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from daskrecon.arrays import Array, divide

# Of the fan sums: far less than their noise.
_SETTLED = 1e-4
_MOST_ROUNDS = 50
_EVENTS_A_TERM = 50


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


def singles_factors(rates: Array, window: float, seconds: float, half_life: float | None) -> Array:
    """From each crystal's mean singles a second, and the whole coincidence window in ns."""
    # Randoms follow the square of a rate that falls, whose mean is more than the mean's square.
    decays = math.log(2) * seconds / half_life if half_life else 0.0
    gain = decays / 2 / math.tanh(decays / 2) if decays else 1.0
    return rates * math.sqrt(window * 1e-9 * seconds * gain)
