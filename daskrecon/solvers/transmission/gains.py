"""Each bin's gain error, which would leave a ring, estimated along with the image.

A gain that changes slowly across the detector cannot be told from a round object on the axis, so
only what stands out from a running mean is taken. A running median would run away: it amplifies
some wavelengths.
"""

from typing import NamedTuple

import numpy as np
import scipy

from daskrecon.arrays import Array, divide, plain
from daskrecon.models.transmission import GainedGradient, TransmissionModel
from daskrecon.operators.ramp_filter import FilterName
from daskrecon.solvers.linear.fbp import filtered_back
from daskrecon.solvers.problem import Field, Problem

# The deviation of that mean's Gaussian, in bins. A wider one blurs round edges about the axis.
_SMOOTHING = 3.0
# The object's own slope is the median over so many bins.
_SLOPE_BINS = 7
# Logarithms of gains. Beyond the first, a bin is kept out of its neighbors' mean.
_DEFECT, _DEAD = 0.05, 12.0


def first_gains(problem: Problem) -> Field:
    """(bin, lane), from the mean over the views, in which the object is smooth."""
    return problem.each(_from_shadows, problem.over_all_views(_shadows))


def next_gains(gains: Array, found: GainedGradient, running: Array) -> Array:
    new = _narrow(np.log(gains) + np.clip(divide(found.excess, found.weights), -1, 1))
    # Where rows are not slices, all of them run or none.
    return plain(np.where(running if len(running) == new.shape[-1] else running.any(), new, gains))


def filtered_back_with(model: TransmissionModel, gains: Array | None, window: FilterName) -> Array:
    return filtered_back(model.with_gains(gains), window, 1.0)


class _Shadows(NamedTuple):
    total: Array
    views: Array


def _shadows(model: TransmissionModel) -> _Shadows:
    linear = model.linear()
    views = np.full((1, 1), len(linear.counts))
    return _Shadows((linear.corrected() * model.gain).sum(axis=0, dtype=np.float64), views)


def _from_shadows(shadows: _Shadows) -> Array:
    steps = np.diff(-shadows.total / shadows.views, axis=0, prepend=0)
    steps[0] = 0
    steps -= scipy.ndimage.median_filter(steps, (_SLOPE_BINS, 1), mode="nearest")
    return _narrow(np.cumsum(steps, axis=0))


def _narrow(logs: Array) -> Array:
    apart = logs - scipy.ndimage.median_filter(logs, (_SLOPE_BINS, 1), mode="nearest")
    usual = logs - (apart - np.clip(apart, -_DEFECT, _DEFECT))
    broad = scipy.ndimage.gaussian_filter1d(usual, _SMOOTHING, axis=0)
    return plain(np.exp(np.clip(logs - broad, -_DEAD, _DEAD)))
