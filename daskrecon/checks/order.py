"""Views that differ from their neighbors by more than turning an object can make them."""

from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.finding import Finding, named
from daskrecon.checks.profiles import aliasing, evened, lanes_of, reach_of
from daskrecon.checks.sample import Sample, noise_power

_MOST_BINS = 32
# The shapes that are compared: the first few cosines across the detector. They change slowest.
_SHAPES = 6
# Nothing can be said of a view whose neighbors are farther than this, in radians.
_WIDEST_GAP = 0.35
# What attenuation may add to a view's bend, as a share of the view for each radian to the next.
_KINK = 0.15
# A beam flickers, and a projector aliases, by up to this share of a view however fine the steps.
_FLICKER = 0.02
# A view that is out of place by less than this share of the views' variance does no harm.
_TRIFLE = 0.05
# Times the noise. With six values, chance reaches this once in ten million views.
_SURE = 8.0


class Jumps(NamedTuple):
    views: Array  # the scan's index of each view that does not lie between its neighbors
    excess: float  # how far, added up, in units of what turning and noise allow


def find_jumps(sample: Sample) -> Jumps:
    cells, width = lanes_of(sample, _MOST_BINS)
    values = evened(cells, sample.gain).astype(np.float64)
    bins = values.shape[-1]
    frequencies = np.arange(min(_SHAPES, bins)) * np.pi / bins
    norms = np.sqrt((2 - (frequencies == 0)) / bins)
    shapes = np.cos(np.outer(np.arange(bins) + 0.5, frequencies)) * norms
    turn = np.radians(np.mod(sample.angles, 360))
    order = np.argsort(turn, kind="stable")
    weights = (values @ shapes)[order]
    ahead = np.diff(turn[order], append=turn[order[0]] + 2 * np.pi)
    behind = np.roll(ahead, 1)
    share = divide(behind + 1e-9, ahead + behind + 2e-9)[:, None, None]
    between = np.roll(weights, 1, axis=0) * (1 - share) + np.roll(weights, -1, axis=0) * share
    bends = ((weights - between) ** 2).sum(axis=(1, 2))
    axis = (sample.axis - sample.span.start) / width
    # A wave that is ωR fast bends by (ωR)² for each squared radian, and by ωR from turning alone.
    phases = frequencies * reach_of(cells.values, axis)
    powers = ((values - values.min()) @ shapes) ** 2
    allowed = (
        np.outer(ahead * behind / 2, phases**2 + phases)
        + _KINK * np.maximum(ahead, behind)[:, None]
    ) ** 2 @ powers.mean(axis=0).sum(axis=0)
    allowed += _FLICKER**2 * powers.mean(axis=0).sum() + _TRIFLE * weights.var(axis=0).sum()
    white = max(float(np.median(noise_power(values).mean(axis=1))), aliasing(values) / bins)
    noise = white * weights[0].size * (1 + share**2 + (1 - share) ** 2).ravel()
    ratios = divide(bends, allowed + noise * (1 + (_SURE - 1) / np.sqrt(values.shape[1])) + 1e-30)
    odd = (ratios > 1) & (np.maximum(ahead, behind) < _WIDEST_GAP)
    return Jumps(np.sort(sample.views[order[odd]]), float((ratios[odd] - 1).sum()))


def out_of_order(jumps: Jumps) -> Finding:
    return Finding(
        "order",
        f"{named('view', jumps.views)}: unlike the views at the angles on either side, by more "
        "than turning an object can make it, as when views are out of order; put them in order, or "
        "pass --angles with a list of each view's own",
    )
