"""An axis that falls on another bin than stated."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.checks.consistency import Spectra
from daskrecon.checks.explanations.coarse import (
    CUT_OFF_DOUBT,
    LEAST_SHIFT,
    Coarse,
    Explanation,
    score,
)
from daskrecon.checks.finding import wrong_axis
from daskrecon.checks.sample import Sample
from daskrecon.checks.turns import has_opposites

# The score that right scans stay below.
_SURE = 45
# Pairs of views that are compared at the full width of a large detector.
_FINE_PAIRS = 32
# The share of the detector on either side that is searched. The misfit repeats beyond half of it.
_FARTHEST = 0.45


class _Shift(NamedTuple):
    bins: float
    drop: float
    score: float


def other_axis(coarse: Coarse) -> Iterator[Explanation]:
    sample = coarse.sample
    if not has_opposites(sample.angles):
        return
    shift, drop, sureness = _best_shift(coarse.centered, _FARTHEST * len(sample.span))
    if coarse.stated.cut_off and _SURE / CUT_OFF_DOUBT < sureness <= _SURE:
        # The object may seem cut off only because the stated axis is too near an edge.
        about = Coarse(moved := _shifted(sample, shift)).stated
        before, after = about.misfits_by_shift(np.array([sample.axis - moved.axis, 0]))
        sureness = max(sureness, score(before, after, about))
    if coarse.bin_width > 1 and (sureness > _SURE or abs(shift) < coarse.bin_width):
        shift, sureness = _in_detail(_shifted(sample, shift), sample.axis, 2 * coarse.bin_width)
    elif sureness > _SURE and abs(shift) >= LEAST_SHIFT:
        # The first window lay about the wrong place.
        shift += _best_shift(Coarse(_shifted(sample, shift)).centered, 2 + abs(shift) / 2).bins
    center = round(_shifted(sample, shift).axis, 1)
    if sureness > _SURE and abs(center - sample.axis) >= LEAST_SHIFT:
        finding = wrong_axis(center, sample.axis)
        factors = np.exp(1j * shift * coarse.stated.frequencies)[:, None]
        yield Explanation(finding, drop, lambda: sample.replace(axis=center), factors)


def _shifted(sample: Sample, shift: float) -> Sample:
    axis = np.clip(sample.axis + shift, sample.span.start, sample.span.stop - 1)
    return sample.replace(axis=float(axis))


def _best_shift(spectra: Spectra, farthest: float) -> _Shift:
    step = 0.25 / float(spectra.frequencies[-1])
    count = math.ceil(farthest / step)
    shifts = np.arange(-count, count + 1) * step
    misfits = spectra.misfits_by_shift(shifts)
    best = int(np.clip(misfits.argmin(), 1, 2 * count - 1))
    left, least, right = misfits[best - 1 : best + 2]
    between = np.clip((left - right) / max(2 * (left - 2 * least + right), 1e-30), -1, 1)
    before = float(misfits[count])
    shift = float(shifts[best] + step * between)
    return _Shift(shift, before - least, score(before, least, spectra))


def _in_detail(near: Sample, stated: float, farthest: float) -> tuple[float, float]:
    """The shift from the stated axis, and its score. `near` has the coarse copy's axis."""
    kept = _most_opposite(near.angles)
    spectra = Spectra.across(near.with_views(kept), np.arange(len(kept)), len(near.span))
    more = _best_shift(spectra, farthest).bins
    before, after = spectra.misfits_by_shift(np.array([stated - near.axis, more]))
    return near.axis + more - stated, score(before, after, spectra)


def _most_opposite(angles: Array) -> Array:
    turn = np.mod(angles, 360)
    order, opposite = np.argsort(turn), np.mod(turn + 180, 360)
    after = np.searchsorted(turn[order], opposite) % len(turn)
    candidates = order[[after - 1, after]]
    misses = np.abs((turn[candidates] - opposite + 180) % 360 - 180)
    partners = candidates[misses.argmin(axis=0), np.arange(len(turn))]
    steps = np.round(misses.min(axis=0) / (np.median(np.diff(turn[order])) + 1e-9))
    # Among equally good pairs, the golden ratio spreads the choice around the turn.
    chosen = np.lexsort((np.arange(len(turn)) * 0.618 % 1, steps))[:_FINE_PAIRS]
    return np.union1d(chosen, partners[chosen])
