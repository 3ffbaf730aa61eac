"""How far along the axis each view lies from the one before, and a step in that."""

from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.explanations.steps import best_run
from daskrecon.checks.profiles import evened
from daskrecon.checks.sample import Sample, gaussian_shares, mean_groups

_LEAST_ROWS = 6
# The slopes along the axis are smoothed over this many rows, and over this many radians.
_ROWS, _TURN = 1.2, 0.2
# Attenuation makes the activity seem to drift along the axis: by about so many rows, within an
# angle of about so many radians.
_DRIFT, _DRIFT_ANGLE = 0.4, 0.6
# What each link adds to all later views' error, beside its noise: a share of that, and rows.
_WALK_SHARE, _WALK = 0.15, 0.02


class AxialStep(NamedTuple):
    views: Array  # which are affected
    rows: float
    score: float


def _longest_run(sample: Sample) -> Array:
    """Of adjacent rows that were measured."""
    measured = np.flatnonzero(sample.profiles.exposure.any(axis=2).all(axis=0))
    return max(np.split(measured, np.flatnonzero(np.diff(sample.rows[measured]) > 1) + 1), key=len)


def find_axial_step(sample: Sample, groups: Array) -> AxialStep | None:
    rows = _longest_run(sample)
    if len(rows) < _LEAST_ROWS:
        return None
    cells = sample.profiles.each(np.take, rows, 1).pooled(0, groups)
    values = evened(cells, sample.gain).astype(np.float64)
    angles = np.radians(mean_groups(sample.angles, 0, groups))
    apart = np.abs(np.angle(np.exp(1j * (angles[:, None] - angles))))
    near = gaussian_shares(apart, max(_TURN, float(np.median(np.diag(apart, 1)))))
    along = gaussian_shares(np.arange(len(rows))[:, None] - np.arange(len(rows)), _ROWS)
    around = (near[1:] + near[:-1]) / 2
    smooth = np.tensordot(around, along @ values, 1)
    slopes = np.gradient(smooth, axis=1)
    # A column of a view may be brighter or dimmer as a whole.
    flat = np.ones_like(smooth) if sample.kind != "emission" else smooth
    slopes -= flat * divide((slopes * flat).sum(axis=1), (flat**2).sum(axis=1))[:, None]
    changes = np.diff(values, axis=0)
    white = float(np.median((np.diff(changes, 2, axis=1) ** 2).mean(axis=(1, 2)))) / 12
    strength = (slopes**2).sum(axis=(1, 2))
    if not (strength > 0).all():
        return None
    links = -(changes * slopes).sum(axis=(1, 2)) / strength
    noise = white / strength
    count = len(angles)
    differences = np.diff(np.eye(count), axis=0)
    of_views = np.diag(np.interp(np.arange(count) - 0.5, np.arange(count - 1), noise))
    drift = _DRIFT**2 * np.exp((np.cos(apart) - 1) / _DRIFT_ANGLE**2)
    # Noise alone gives slopes too. They change from view to view, so their errors do not cancel.
    of_noise = white * (around**2).sum(axis=1) * (np.gradient(along, axis=0) ** 2).sum()
    share = _WALK_SHARE + np.minimum(of_noise * values.shape[2] / strength, 1) ** 2 / 2
    walk = share * noise + (_WALK * np.diag(apart, 1) / 0.1) ** 2
    precision = np.linalg.inv(differences @ (of_views + drift) @ differences.T + np.diag(walk))
    gradient, hessian = -differences.T @ precision @ links, differences.T @ precision @ differences
    run, size = best_run(gradient, hessian, np.ones((count, 1)))
    drop = -float(gradient @ run * size[0])
    left = (float(links @ precision @ links) - drop) / (count - 1)
    if abs(size[0]) > len(rows) / 2:
        return None
    if sample.kind != "emission" and _most_by_totals(values, run) < abs(size[0]) / 2:
        return None
    return AxialStep(run, float(size[0]), drop / max(left, 1))


def _most_by_totals(integrals: Array, run: Array) -> float:
    """The largest step that the rows' totals allow, which turning does not change.

    Grains that pass one another between views can look like a step in single columns.
    """
    totals = integrals.sum(axis=2)
    slope = np.gradient(totals.mean(axis=0))
    if not (strength := (slope := slope - slope.mean()) @ slope):
        return np.inf
    inside, outside = (totals[each] @ slope / strength for each in (run, ~run))
    scatter = np.concatenate([inside - inside.mean(), outside - outside.mean()]).std()
    error = scatter * np.sqrt(1 / len(inside) + 1 / len(outside))
    return float(abs(inside.mean() - outside.mean()) + 3 * error)
