"""What Compton scatter does to a photon of 511 keV, and whether a detector then accepts it."""

import math

import numpy as np
import scipy

from daskrecon.arrays import Array, plain
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.models.metadata import PetEnergyWindow

_COSINES = 4001
# Of the greatest chance: angles that are accepted more seldom are skipped.
_NEGLIGIBLE = 2e-3


def _cross_section(energy: Array) -> Array:
    """Klein and Nishina's, in squares of the electron's radius; `energy` is over 511 keV."""
    k, log = energy, np.log1p(2 * energy)
    first = (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k)
    return 2 * math.pi * (first + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2)


def _accepted(energy: Array, window: PetEnergyWindow) -> Array:
    sigma = window.resolution / FWHM_PER_SIGMA * np.sqrt(energy)
    low, high = (scipy.special.ndtr((level / 511 - energy) / sigma) for level in window.levels)
    return np.asarray(high - low)


def angle_table(window: PetEnergyWindow) -> Array:
    """As `kernels.single_scatter.sum_pairs` takes it."""
    cosine = np.linspace(-1, 1, _COSINES)
    energy = 1 / (2 - cosine)
    differential = energy**2 * (energy + 1 / energy - 1 + cosine**2) / 2
    whole, accepted = _cross_section(energy), _accepted(energy, window)
    chance = differential / whole[-1] * accepted / accepted[-1]
    chance *= chance > _NEGLIGIBLE * chance.max()
    return plain(np.stack([chance, whole / whole[-1] - 1], 1))
