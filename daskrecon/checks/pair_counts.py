"""Whether a cylinder's efficiency counts each plane's ring pairs as its counts do.

The pairs alternate from plane to plane, and an object does not.
"""

import numpy as np

from daskrecon.arrays import Array

_SURE = 6.0
# The measured alternation over that of the pairs is -1, 0 or 1.
_NEAR = 0.4


def power_of_pairs(counts: Array, efficiency: Array, background: Array, pairs: Array) -> int:
    """The power of the pairs that the rates follow. Each argument has a sum for each plane."""
    net = counts - background
    with np.errstate(divide="ignore", invalid="ignore"):
        measured, pattern = (np.diff(np.log(each), 2) for each in (net / efficiency, pairs))
        variance = np.convolve(counts / net**2, (1, 4, 1), "valid")[: len(measured)]
    usable = np.isfinite(measured + pattern + variance) & (np.abs(pattern) > 0.1)
    if usable.sum() < 3:
        return 0
    ratios, weights = measured[usable] / pattern[usable], pattern[usable] ** 2 / variance[usable]
    power = int(np.clip(np.rint(np.median(ratios)), -1, 1))
    agrees = weights[np.abs(ratios - power) < _NEAR].sum() > 0.6 * weights.sum()
    return power if agrees and weights.sum() > 2 * _SURE**2 else 0
