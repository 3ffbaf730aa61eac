"""Angles that are not the stated ones."""

import functools
import math

import numpy as np

from daskrecon.checks.consistency import Spectra
from daskrecon.checks.explanations.coarse import BROAD, WORST_FIT, Coarse, Explanation, score
from daskrecon.checks.finding import Finding
from daskrecon.checks.sample import mean_groups
from daskrecon.checks.turns import alternatives

# The score, and the ratio of the two misfits, that right scans stay below.
_SURE, _LEAST_RATIO = 50, 1.05
# A simple object fits many lists of angles. Below this misfit for each value, the stated one does,
# unless another is this many times better still.
_GOOD_FIT, _CLEAR_RATIO = 0.85, 1.5
# The axis may be wrong as well, by up to this share of the detector.
_FARTHEST = 1 / 8


def other_angles(coarse: Coarse, rival: Explanation | None) -> Explanation | None:
    """They must fit better than the stated ones do with the axis anywhere, or with `rival`."""
    sample, loose = coarse.sample, coarse.stated.up_to(BROAD)
    if not loose.is_lopsided:
        return None
    # Two views at one angle have the same attenuation, so none is allowed for there.
    tight = loose.replace(one_sided=False) if loose.one_sided else loose
    places = np.searchsorted(sample.views, coarse.used.views)
    shifts = np.linspace(-1, 1, 65) * _FARTHEST * len(sample.span)

    def least(spectra: Spectra) -> float:
        return float(spectra.misfits_by_shift(shifts).min())

    @functools.cache
    def stated_misfit(repeats: bool) -> float:
        stated = tight if repeats else loose
        return min(
            least(stated), stated.misfit(stated.values * rival.factors) if rival else math.inf
        )

    def holds_when_centered(stated: Spectra, other: Spectra) -> bool:
        before, after = (
            each.misfit() / each.freedom for each in (stated.centered(), other.centered())
        )
        return before > min(max(_GOOD_FIT, _LEAST_RATIO * after), _CLEAR_RATIO * after)

    found = []
    for angles, advice, repeats in alternatives(sample):
        stated = tight if repeats else loose
        other = stated.replace(angles=np.radians(mean_groups(angles[places], 0, coarse.groups)))
        before, after = stated_misfit(repeats), least(other)
        if before > _LEAST_RATIO * after and score(before, after, other) > _SURE:
            left = least(other.replace(one_sided=loose.one_sided))
            if left < WORST_FIT * other.freedom and holds_when_centered(stated, other):
                found.append(
                    (left, angles, f"the data fit {before / after:.3g} times better if {advice}")
                )
    if not found:
        return None
    _, angles, message = min(found, key=lambda each: each[0])
    return Explanation(Finding("angles", message), math.inf, lambda: sample.replace(angles=angles))
