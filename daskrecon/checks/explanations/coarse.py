"""The coarse copy that explanations are compared on, and how sure one of them is."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.checks.consistency import Spectra, view_groups
from daskrecon.checks.finding import Finding
from daskrecon.checks.sample import Sample

# The work grows with the cube of the views.
_MOST_VIEWS, MOST_BINS = 72, 128
# Attenuation alone shifts the views by a part of a bin, and that little blurs no image.
LEAST_SHIFT = 0.9
# Angles show in the detail up to this ωR.
BROAD = 14.0
# The misfit of that detail for each value is near 1 or below it for a right scan.
WORST_FIT = 2.5
# Data that fit better than this do not make every change a surer one.
_BEST_FIT = 0.8
# An object that is cut off follows the covariance only roughly, so its scores count this much less.
CUT_OFF_DOUBT = 4


class Explanation(NamedTuple):
    finding: Finding
    drop: float  # in the misfit
    corrected: Callable[[], Sample]
    factors: Array | float = 1.0  # what it multiplies the coarse spectra by


def score(before: float, after: float, spectra: Spectra) -> float:
    """A drop in the misfit over what is left of it in each value: a squared standard score."""
    doubt = CUT_OFF_DOUBT if spectra.cut_off else 1
    return (before - after) / max(after / spectra.freedom, _BEST_FIT) / doubt


class Coarse:
    """`used` has the views of `sample` that take part, and `groups` where each pool begins."""

    def __init__(self, sample: Sample) -> None:
        self.sample = self.used = sample
        self.groups = view_groups(sample.angles, _MOST_VIEWS)
        if len(self.groups) > 2 * _MOST_VIEWS:
            # Views at scattered angles cannot be pooled.
            some = np.linspace(0, len(sample.views) - 1, _MOST_VIEWS).astype(int)
            self.used = sample.with_views(some)
            self.groups = np.arange(_MOST_VIEWS)
        self.bin_width = -(-len(sample.span) // MOST_BINS)

    @functools.cached_property
    def stated(self) -> Spectra:
        return Spectra.across(self.used, self.groups, MOST_BINS)

    @functools.cached_property
    def centered(self) -> Spectra:
        return self.stated.centered()

    def badness(self) -> float:
        """The misfit of the broad detail, over the worst that a right scan has."""
        spectra = self.centered.up_to(BROAD)
        return spectra.misfit() / spectra.freedom / WORST_FIT

    def for_each_view(self, pooled: Array) -> Array:
        starts = np.searchsorted(self.sample.views, self.used.views[self.groups])
        return np.repeat(pooled, np.diff(starts, append=len(self.sample.views)))

    def trimmed(self, corrected: Sample, run: Array) -> Sample:
        """Without the pooled views at the ends of a run, within which its steps may lie."""
        steps = np.diff(run)
        doubtful = self.for_each_view(np.append(steps, False) | np.append(False, steps))
        if len(run) == len(corrected.views) or doubtful.mean() > 0.5:
            return corrected
        return corrected.with_views(np.flatnonzero(~doubtful))
