"""Ordered subsets that have too few counts in a slice, taken together there.

EM scales each pixel by what one subset saw. A pixel on no line with a count goes to zero, and with
a background to explain the other subsets' counts it never comes back.
"""

from typing import NamedTuple, Self

import numpy as np

from daskrecon.arrays import Array, lane_sums, plain
from daskrecon.models.base import Model
from daskrecon.solvers.problem import Field, Problem

# The photons that an update needs.
ENOUGH = 100


class Merging:
    """Each lane's subsets form runs. The image stands still within a run, and moves at its end."""

    def __init__(self, problem: Problem, runs: Field) -> None:
        self._problem, self._runs = problem, runs
        self._ends = problem.each(_ends, runs, problem.subsets)

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """None if every lane has enough."""
        if problem.subsets == 1:
            return None
        photons = problem.over_all_views(_photons, ENOUGH * problem.subsets)
        runs = problem.each(_runs, photons, problem.subsets)
        is_needed = (problem.read({"runs": runs})["runs"] < problem.subsets).any()
        return cls(problem, runs) if is_needed else None

    def moves(self, unmerged: Field) -> Field:
        """(subset, lane): after which subsets the image is updated."""
        return self._problem.each(_moves, self._ends, self._runs, unmerged)

    def added(
        self, subset: int, sums: Field | None, correction: Field, sensitivity: Field
    ) -> Field:
        """A subset's two images, each added up over its run so far."""
        return self._problem.each(_added, self._ends, subset, sums, correction, sensitivity)


def _photons(model: Model, enough: int) -> Array:
    """(3, lane): the least number of photons, the values that are no whole number, and the views
    that have nothing. A lane with `enough` is not looked into."""
    totals = model.total_counts()
    sums = np.zeros((3, len(totals)))
    few = totals < enough
    # Where rows are not slices, all slices have the same share.
    rows = slice(None) if model.operator.geometry.extent else few
    for view in model.counts_by_view()[..., rows] if few.any() else ():
        photons, fractions = (
            model.by_slice(lane_sums(plain(each)))
            for each in (np.maximum(view, view > 0), view != np.rint(view))
        )
        sums[:, few] += photons, fractions, photons == 0
    sums[0, ~few] = totals[~few]
    return sums


def _runs(sums: Array, subsets: int) -> Array:
    photons, fractions, empty = sums
    # Means free of noise may be on any scale, and need no guard.
    is_sparse = (photons > 0) & ((fractions == 0) | (empty > 0))
    return np.where(is_sparse, np.clip(np.rint(photons / ENOUGH), 1, subsets), subsets)


def _ends(runs: Array, subsets: int) -> Array:
    return plain(np.diff(np.arange(subsets + 1)[:, None] * runs // subsets, axis=0))


def _moves(ends: Array, runs: Array, unmerged: Array) -> Array:
    return np.where(runs < len(ends), ends, unmerged)


class _Sums(NamedTuple):
    correction: Array
    sensitivity: Array


def _added(
    ends: Array, subset: int, sums: _Sums | None, correction: Array, sensitivity: Array
) -> _Sums:
    if sums is None or (goes_on := 1 - ends[subset - 1]).max() == 0:
        return _Sums(correction, sensitivity)
    return _Sums(correction + goes_on * sums.correction, sensitivity + goes_on * sums.sensitivity)
