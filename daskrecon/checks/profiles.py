"""The views as curves across the detector: evened for noise, and how far they reach."""

import math

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.sample import Cells, Sample, even_starts, mean_groups

_MOST_LANES = 6
# The photons in a lane's average bin, below which lanes are merged.
_PHOTONS_A_BIN = 8
# Added to a transmission bin's photons before the logarithm, which is wild for fewer.
_DIMMEST = 10
# A part of the object counts towards its reach if it has this share of the highest value.
_FAINTEST = 0.03
# And it is cut off if it changes by this share at the detector's edge.
_AT_THE_EDGE = 0.1
# Of the squared second differences. An edge that is anywhere within a bin gives 1/24; this is more,
# since neighboring views err alike.
_ALIASING = 0.1
# That edge is this share of the detector's half.
_EDGE = 0.1


def evened(cells: Cells, gain: float) -> Array:
    """Values with about the same noise everywhere, however few the counts.

    Emission is taken by its root, which also lets the outline count beside hot organs.
    """
    values = cells.filled()
    photon = gain / float(cells.exposure.max() or 1)
    if cells.kind == "line-integrals":
        return values
    if cells.kind == "transmission":
        return -np.log(np.exp(-values) + np.float32(_DIMMEST * photon))
    floor = max(photon / 2, 1e-3 * float(values.max()), 1e-30)
    # Straight below zero, where a subtracted background leaves noise.
    return np.sqrt(np.maximum(values, 0) + floor) + np.minimum(values, 0) / (2 * math.sqrt(floor))


def lanes_of(sample: Sample, most_bins: int) -> tuple[Cells, int]:
    """The frames, with as many lanes as the counts allow; and the bins that make one of theirs."""
    span, cells = sample.span, sample.sinogram
    width = -(-len(span) // most_bins)
    ratio = divide((cells.values**2).sum(), sample.gain * cells.variance.sum())
    lanes = sample.lanes(int(np.clip(ratio * width / _PHOTONS_A_BIN, 1, _MOST_LANES)))
    whole = slice(span.start, span.stop - len(span) % width)
    lanes = lanes.each(lambda part: part[..., whole])
    return lanes.pooled(2, np.arange(0, whole.stop - whole.start, width)), width


def reach_of(values: Array, axis: float) -> float:
    """How far from the axis the object of (view, lane, bin) is seen; more, if it is cut off."""
    if is_cut_off(values, axis):
        return 1.3 * (max(axis, values.shape[-1] - 1 - axis) + 2)
    profile = values.mean(axis=(0, 1))
    seen = np.flatnonzero(profile - profile.min() >= _FAINTEST * np.ptp(profile))
    return float(np.abs(seen[[0, -1]] - axis).max() + 2)


def is_cut_off(values: Array, axis: float) -> bool:
    """Whether the object of (view, lane, bin) reaches as far from the axis as the nearer edge.

    A flat background is no object, so the edges must change with the angle, or slope.
    """
    sectors = mean_groups(values.mean(axis=1), 0, even_starts(len(values), 12))
    width = -(-values.shape[-1] // 64)
    sectors = mean_groups(sectors, 1, np.arange(0, values.shape[-1], width))
    half = min(axis, values.shape[-1] - 1 - axis)
    places = axis + half * np.outer([1, 1 - _EDGE], [-1, 1])
    columns = np.clip(places.round(), 0, values.shape[-1] - 1).astype(int) // width
    outer, inner = sectors[:, columns].swapaxes(0, 1)
    height = np.quantile(sectors.max(axis=1), 0.5) - sectors.min()
    change = max(np.ptp(outer), np.abs((inner - outer).mean(axis=0)).max())
    return bool(change > _AT_THE_EDGE * height)


def aliasing(values: Array) -> float:
    """The variance of a row's sum that comes of sharp edges falling on one bin or the next."""
    return _ALIASING * float((np.diff(values, 2) ** 2).sum(axis=-1).mean())
