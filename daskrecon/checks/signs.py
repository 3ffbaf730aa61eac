"""Whether a cylinder's ring differences and time bins have the sign that they are said to have.

The direct planes give an image that depends on neither. What it predicts for the difference between
a bin and its mirror image is then held against the counts.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.finding import Finding
from daskrecon.scanners.cylinder.geometry import DetectorCylinder

# The measured differences over the predicted ones are 1 or -1, but noise in the image and
# attenuation draw both towards zero.
_SLOPE = -0.15
# In deviations of that slope, from its scatter over the bins.
_SURE = -8.0
_MESSAGES = {
    "segments": "the oblique segments fit the direct planes with the sign of the ring difference "
    "reversed; negate the header's ring differences, or reverse the order of the segments",
    "time": "the time bins fit the direct planes in the reverse order, and should rise towards the "
    "first detector; reverse them, as the header's 'TOF bin order' can, or negate a list's times "
    "of flight",
}


class View(NamedTuple):
    """Each is (bin, [time,] row)."""

    rates: Array  # net counts over the efficiency
    efficiency: Array
    predicted: Array


def reversed_signs(geometry: DetectorCylinder, views: Iterable[View]) -> list[Finding]:
    table, segments = geometry.row_table, geometry.ring_differences
    mirrors = {}
    if len(segments) > 1 and segments == tuple((-high, -low) for low, high in segments[::-1]):
        mirrors["segments"] = np.argsort(np.lexsort((table.plane, -table.segment)))
    sums = {cause: np.zeros(3) for cause in (*mirrors, *["time"] * bool(geometry.time_bins))}
    for view in views:
        if geometry.time_bins:
            # The rows together, since a time bin of one has next to no counts.
            weight = np.broadcast_to(view.efficiency, view.rates.shape)
            total = weight.sum(axis=-1)
            rates, predicted = (divide((each * weight).sum(axis=-1), total) for each in view[::2])
            sums["time"] += _agreement(View(rates, total, predicted), np.s_[::-1])
            view = View(view.rates.sum(axis=1), weight.mean(axis=1), view.predicted.sum(axis=1))
        for cause, mirror in mirrors.items():
            sums[cause] += _agreement(view, mirror)
    return [
        Finding(cause, _MESSAGES[cause])
        for cause, (product, squares, scatter) in sums.items()
        if product < min(_SLOPE * squares, _SURE * np.sqrt(scatter))
    ]


def _agreement(view: View, mirror: Array | slice) -> Array:
    """Of the measured and the predicted differences: their product, the second's square, and the
    variance of the first of these, in which each pair of bins occurs twice."""
    efficiency = np.broadcast_to(view.efficiency, view.rates.shape)
    weights = divide(efficiency * efficiency[:, mirror], efficiency + efficiency[:, mirror])
    measured, predicted = (each - each[:, mirror] for each in (view.rates, view.predicted))
    terms = (weights * measured * predicted).astype(np.float64)
    return np.array([terms.sum(), (weights * predicted**2).sum(dtype=float), 2 * (terms**2).sum()])
