"""When a penalized solver stops: once the image hardly changes, and is near its optimum.

A small change alone proves little, since under a weak prior the image creeps a long way.
"""

from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.kernels.lanes import lane_dots
from daskrecon.solvers.base import State
from daskrecon.solvers.problem import Field, Problem

# Of the image's RMS. The true distance has been up to 1.5 times the estimate.
NEAR = 0.012
# A looser tolerance than the usual ones allows this many times itself, with a warning.
_LOOSER = 10
# A rate of convergence is read from the last two quarters of at least so many changes.
_FEWEST = 4
# Changes that fall more slowly than this, or rise, would add up without bound.
_SLOWEST = 0.9
# The rate itself slows as the quick parts die away.
_SLOWING = 1.5
RECORDED = "change", "distance"


def all_running(problem: Problem) -> State:
    lanes = problem.each(_every_lane, problem.given("lanes"))
    return {"running": lanes.running, "path": lanes.path}


def progress(
    problem: Problem,
    state: State,
    image: Field,
    tolerance: float,
    damping: Field = 1.0,
    left: Field | None = None,
    *,
    doubted: bool = False,
) -> State:
    """How much `image` differs from the state's, had it not been damped; how far it may still be
    from the optimum; and which lanes go on.

    `left` is an image of what may be left to move. Without it, or beside it if it is
    `doubted`, the changes so far are extrapolated.
    """
    lengths = problem.pool(problem.each(_lengths, image, state["image"], left))
    found = problem.each(
        _judged, lengths, state["path"], state["running"], tolerance, damping, doubted
    )
    return {name: getattr(found, name) for name in _Progress._fields}


class _Progress(NamedTuple):
    """For each lane."""

    change: Array
    distance: Array
    path: Array  # the sum of all changes up to each one
    running: Array


def _every_lane(lanes: Array) -> _Progress:
    ones = np.ones(lanes.shape[-1])
    return _Progress(ones, ones, np.zeros((1, len(ones))), ones > 0)


def _lengths(new: Array, old: Array, left: Array | None) -> Array:
    parts = [new, new - old, *([] if left is None else [left])]
    return np.stack([lane_dots(plain(each), plain(each)) for each in parts])


def _judged(
    lengths: Array, path: Array, running: Array, tolerance: float, damping: Array, doubted: bool
) -> _Progress:
    moved, *left = np.sqrt(divide(lengths[1:], lengths[0]))
    change = moved / damping
    path = np.concatenate([path, path[-1:] + change])
    distance = np.max(left + [_extrapolated(path) * (change > 0)] * (doubted or not left), axis=0)
    is_far = distance > max(NEAR, _LOOSER * tolerance)
    return _Progress(change, distance, path, running & ((change > tolerance) | is_far))


def _extrapolated(path: Array) -> Array:
    """The sum of the changes to come, if they go on falling as they have."""
    if (count := len(path) - 1) < _FEWEST:
        return (path[-1] - path[-2]) * _FEWEST * _SLOWEST / (1 - _SLOWEST)
    window = max(2, count // 4)
    before, last = np.diff(path[[-1 - 2 * window, -1 - window, -1]], axis=0)
    rate = np.where(last < _SLOWEST * before, divide(last, before), _SLOWEST)
    return _SLOWING * last * rate / (1 - rate)
