"""The scale of a scatter estimate, from the lines that pass beside the body."""

from typing import NamedTuple

import numpy as np
import scipy

from daskrecon.arrays import Array, divide

# A line that loses less than this, as through a couch, is beside the body.
_BESIDE = 1 / 1.1
# How far the whole scale may be expected to lie from one, and a plane's from the whole. They
# matter only where the tails have few counts.
_WHOLE_SPREAD, _PLANE_SPREAD = 0.5, 0.2
_GREATEST = 10.0


class Scale(NamedTuple):
    whole: float
    planes: Array
    error: float  # of the whole, from the tails' noise alone


def tails_of(attenuation_factors: Array) -> Array:
    """(view, row, bin). It leaves a bin's margin, for the blur and for the skin."""
    return ~scipy.ndimage.maximum_filter1d(attenuation_factors < _BESIDE, 3, axis=2)


def fit_scale(counts: Array, background: Array, simulated: Array) -> Scale:
    """Each is the tails' sum in each plane."""
    net, noise = counts - background, np.maximum(counts, simulated + background)
    whole = float(_drawn(net.sum(), simulated.sum(), noise.sum(), 1.0, _WHOLE_SPREAD))
    nearby = (np.convolve(each, (1, 2, 1))[1:-1] / 2 for each in (net, simulated, noise))
    net_near, simulated_near, noise_near = nearby
    planes = _drawn(net_near, simulated_near, noise_near, whole, _PLANE_SPREAD * whole)
    error = np.sqrt(noise.sum()) / simulated.sum() if simulated.any() else np.inf
    return Scale(whole, planes, float(error))


def _drawn(net: Array, simulated: Array, variance: Array, usual: float, spread: float) -> Array:
    """The measured ratio, drawn towards the usual one as far as it is uncertain."""
    weight = divide(simulated * spread**2, variance)
    return np.clip((usual + weight * net) / (1 + weight * simulated), 0, _GREATEST)
