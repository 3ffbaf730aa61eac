"""What FBP does about the angles that a scan lacks."""

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.geometry.rotating import Rotating
from daskrecon.models.base import Model
from daskrecon.models.transmission import TransmissionModel
from daskrecon.operators.ramp_filter import shares_of_turn
from daskrecon.scanners.registry import scanner_of


def missing_degrees(geometry: Rotating) -> float:
    """Of the half turn, plus any fan, that measures every line."""
    covered = shares_of_turn(np.array(geometry.angles), 360 if geometry.fan_width else 180)
    return float(180 + geometry.fan_width - np.degrees(covered.sum()))


def live_views(model: Model) -> Array:
    """(view, lane) of the whole geometry: one where this model's views have any live bin."""
    factors = model.blank if isinstance(model, TransmissionModel) else model.linear().efficiency
    found = np.zeros((model.operator.geometry.sinogram_shape[0], model.counts.shape[-1]))
    found[model.operator.views] = 1 if factors is None else factors.any(axis=1)
    return found


def reweighted(sinogram: Array, geometry: Rotating, views: Array, live: Array) -> Array:
    """With the weights of the views that are not `live` given to the others."""
    if live.all():
        return sinogram
    patterns, which = np.unique(live > 0, axis=1, return_inverse=True)
    factors = np.stack([_factors(geometry, each)[views] for each in patterns.T], axis=-1)
    return sinogram * plain(factors[..., which.ravel()])


def _factors(geometry: Rotating, is_live: Array) -> Array:
    """(view, bin or 1)."""
    angles, shares = np.array(geometry.angles), scanner_of(geometry).line_shares
    factors = np.ones_like(whole := shares(angles))
    if is_live.sum() > 1:
        factors[is_live] = divide(shares(angles[is_live]), whole[is_live])
    return factors
