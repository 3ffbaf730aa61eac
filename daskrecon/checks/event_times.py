"""Whether a list's times of flight have their right sign, on a scanner of any shape.

Each event's likeliest point lies near where it came from. With the wrong sign it is mirrored about
its line's middle, which differs from line to line, so the points spread out; and they lie on the
wrong side of the middle from the activity's center, which the lines alone give.
"""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.checks.finding import Finding

_GROUPS = 12
# In standard errors of the groups' mean; and the least gain in crowding that is no mere detail.
_SURE = 6.0
_LEAST_GAIN = 1.02
# The measured offsets over those of the center are near 1 or -1.
_SLOPE = -0.3
_MESSAGE = (
    "the events fit together with their times of flight reversed; those should be the second "
    "crystal's arrival less the first's, so negate them"
)


def reversed_times(
    middles: Array, ways: Array, offsets: Array, counts: Array, cell: float
) -> list[Finding]:
    """The lines' `middles` and `ways` are (bin, 3), and `cell` is about the error along one."""
    spreads = _spreads(middles, ways * offsets[:, None], counts, cell)
    is_reversed = spreads or _shuns_the_center(middles, ways, offsets, counts)
    return [Finding("time", _MESSAGE)] * is_reversed


def _shuns_the_center(middles: Array, ways: Array, offsets: Array, counts: Array) -> bool:
    weighted = counts[:, None] * ways
    across = counts.sum() * np.eye(3) - weighted.T @ ways
    pull = counts @ middles - (middles * ways).sum(axis=1) @ weighted
    predicted = ((np.linalg.lstsq(across, pull)[0] - middles) * ways).sum(axis=1)
    terms = offsets * predicted
    limits = _SLOPE * (counts @ predicted**2), -_SURE * np.sqrt(counts @ terms**2)
    return bool(counts @ terms < min(limits))


def _spreads(middles: Array, offsets: Array, counts: Array, cell: float) -> bool:
    groups = np.random.default_rng(0).integers(_GROUPS, size=len(counts))

    def crowding(points: Array) -> Array:
        members = (groups == at for at in range(_GROUPS))
        return np.array([_crowding(points[own] / cell, counts[own]) for own in members])

    stated, mirrored = crowding(middles + offsets), crowding(middles - offsets)
    gains = mirrored - stated
    is_sure = gains.mean() > _SURE * gains.std(ddof=1) / np.sqrt(_GROUPS)
    return bool(is_sure and mirrored.sum() > _LEAST_GAIN * stated.sum())


def _crowding(points: Array, counts: Array) -> float:
    """The pairs of events from different bins that share a cell."""
    cells = (np.floor(points).astype(np.int64) & 0xFFFFF) @ (1 << 40, 1 << 20, 1)
    sums = np.bincount(np.unique(cells, return_inverse=True)[1], counts)
    return float((sums**2).sum() - np.square(counts, dtype=float).sum())
