"""A run of views with fewer counts than the others imply, as from a weak head."""

import math
from collections.abc import Iterator

import numpy as np

from daskrecon.checks.explanations.coarse import Coarse, Explanation, score
from daskrecon.checks.explanations.steps import Step, find_step
from daskrecon.checks.finding import Finding, named

# The score that right scans stay below.
_SURE = 45
# As a logarithm. An organ that passes behind a bone makes a smaller step.
_LEAST_GAIN = 0.2
# A view's total shows in the detail up to this ωR.
_COARSEST = 3.0


def weak_views(coarse: Coarse) -> Iterator[Explanation]:
    sample, whole = coarse.sample, coarse.centered
    if sample.kind == "transmission":  # where a gain adds to all bins, and is found directly
        return
    spectra = whole.in_one_lane().up_to(_COARSEST)
    # Emission is compared by its root.
    rate = np.array(-0.5 if sample.kind == "emission" else -1.0)
    step = find_step(spectra, rate, np.ones((len(spectra.angles), 1)), relative=True)
    size, before = abs(float(step.size[0])), spectra.misfit()
    if size < _LEAST_GAIN or score(before, before - step.drop, spectra) < _SURE:
        return
    if not _is_sudden(coarse, step):
        return
    odd = coarse.for_each_view(step.views) == (step.size[0] < 0)
    # A few bright views are named, and not all the others as weak.
    odd, gain = (~odd, math.exp(size)) if odd.mean() > 0.75 else (odd, math.exp(-size))
    message = (
        f"{named('view', sample.views[odd])}: {gain:.0%} of the counts that the others imply, with "
        "a step between neighboring views, as from a weak head or another exposure; pass "
        f"--efficiency with {gain:.2f} for those views"
    )
    factors = np.exp(rate * step.change)[:, None, None]
    yield Explanation(
        Finding("head", message),
        max(whole.misfit() - whole.misfit(whole.values * factors), step.drop),
        lambda: coarse.trimmed(sample.with_gains(gain**odd), step.views),
        factors,
    )


def _is_sudden(coarse: Coarse, step: Step) -> bool:
    """Whether the totals themselves jump at an end of the run, by half of its gain at least."""
    totals = coarse.used.sinogram.summed(1).pooled(0, coarse.groups).rates
    for border in np.flatnonzero(np.diff(step.views)) + 1:
        sides = totals[max(0, border - 2) : border].mean(), totals[border : border + 2].mean()
        if min(sides) < max(sides) * math.exp(-abs(step.size[0]) / 2):
            return True
    return False
