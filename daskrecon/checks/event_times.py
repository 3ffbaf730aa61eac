"""Whether a list's times of flight have their right sign, on a scanner of any shape.

Each event's likeliest point lies near where it came from. With the wrong sign it is mirrored about
its line's middle, which differs from line to line, so the points spread out.
"""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.checks.finding import Finding

_GROUPS = 12
# In standard errors of the groups' mean; and the least gain in crowding that is no mere detail.
_SURE = 6.0
_LEAST_GAIN = 1.02


def reversed_times(middles: Array, offsets: Array, counts: Array, cell: float) -> list[Finding]:
    """`middles` and `offsets` are (bin, 3) in mm, and `cell` is about the error along a line."""
    groups = np.random.default_rng(0).integers(_GROUPS, size=len(counts))
    stated, mirrored = (
        np.array(
            [
                _crowding((middles + sign * offsets)[groups == at] / cell, counts[groups == at])
                for at in range(_GROUPS)
            ]
        )
        for sign in (1, -1)
    )
    gains = mirrored - stated
    is_sure = gains.mean() > _SURE * gains.std(ddof=1) / np.sqrt(_GROUPS)
    if not is_sure or mirrored.sum() < _LEAST_GAIN * stated.sum():
        return []
    message = (
        f"the events crowd together {mirrored.sum() / stated.sum():.2f} times as much with their "
        "times of flight reversed; those should be the second crystal's arrival less the first's, "
        "so negate them"
    )
    return [Finding("time", message)]


def _crowding(points: Array, counts: Array) -> float:
    """The pairs of events from different bins that share a cell."""
    cells = (np.floor(points).astype(np.int64) & 0xFFFFF) @ (1 << 40, 1 << 20, 1)
    sums = np.bincount(np.unique(cells, return_inverse=True)[1], counts)
    return float((sums**2).sum() - np.square(counts, dtype=float).sum())
