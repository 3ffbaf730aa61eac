"""Expectation maximization for emission scans, with or without ordered subsets."""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from daskrecon.arrays import Array, divide, lane_sums, plain
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import Geometry
from daskrecon.kernels.solving.poisson import em_summary, em_update
from daskrecon.models.base import Model
from daskrecon.models.emission import EmissionModel
from daskrecon.models.metadata import Kind
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.base import Footprint, Solver, State
from daskrecon.solvers.emission.basis import BasisMethod
from daskrecon.solvers.emission.merging import Merging
from daskrecon.solvers.emission.shrinkage import Shrinkage, shrink
from daskrecon.solvers.linear.fbp import filtered_back
from daskrecon.solvers.problem import Field, Problem
from daskrecon.specs import Count, Positive

# Relative to a slice's mean. It lets a pixel come back, and keeps it clear of slow subnormals.
FLOOR = 1e-12
# A starting image is raised to this share of the mean, since EM scales and never adds.
_LEAST_START = 1e-4
# And FBP's to this, since its zeros are noise and not knowledge.
_LEAST_OF_FBP = 0.02


class EMMethod(BasisMethod):
    """The base of MLEM and OSEM.

    Parameters
    ----------
    tolerance : float, optional
        Stop a slice once `gap`, the most that its log likelihood could still rise, is below this.
    initial : {"flat", "fbp"}
        The first image, unless `reconstruct` is given one.
    sieve, kernel, kernel_contrast
        See `BasisMethod`.
    dimensions : {2, 3}, optional
        Whether the kernel reaches across slices, as it does by default.
    shrinkage : {"peng", "clevenson-zidek", "tsui-press"}, optional
        Apply `shrink` to the counts that each pixel of a slice is estimated to have given.
    """

    tolerance: Positive | None = None
    initial: Literal["flat", "fbp"] = "flat"
    shrinkage: Shrinkage | None = None
    dimensions: Literal[2, 3] | None = None

    @model_validator(mode="after")
    def _has_a_kernel(self) -> Self:
        if self.dimensions and not self.kernel:
            raise ValueError(f"{self.name} has no option dimensions without a kernel")
        return self

    def solver(self, problem: Problem) -> Solver:
        return EMSolver(problem, self)

    def review(self, history: Mapping[str, Array]) -> None:
        if self.tolerance and (gap := history["gap"][-1].max()) > self.tolerance:
            warn(
                f"after {self.steps} iterations a slice's likelihood could still rise by "
                f"{gap:.3g}, above the tolerance of {self.tolerance:g}; raise --iterations, or "
                "use fewer subsets"
            )

    def check_list(self) -> None:
        pass

    def check(self, geometry: Geometry, kind: Kind, layers: Collection[str]) -> None:
        super().check(geometry, kind, layers)
        if self.initial == "fbp" and (
            reason := scanner_of(geometry).why_no_fbp("mu_map" in layers)
        ):
            raise InputError(f"the first image cannot come from FBP: {reason}")


class MLEM(EMMethod):
    """Maximum likelihood by EM: ``x ← x Aᵀ(y / (Ax + r)) / Aᵀ1``.

    Vardi, Shepp and Kaufman (1985), equation 2.13. The history has the log likelihood after each
    iteration, and `gap`: the most that it could still rise, by their bound (2.16).

    Parameters
    ----------
    iterations : int
    tolerance, initial, sieve, kernel, kernel_contrast, dimensions, shrinkage
        See `EMMethod`.
    post_filter, axial_filter
        See `Method`.
    """

    name: Literal["mlem"] = "mlem"
    iterations: Count = 32

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=4, sensitivities=1)


class OSEM(EMMethod):
    """EM on interleaved subsets of the views in turn, each with its own sensitivity.

    Parameters
    ----------
    iterations : int
        Passes over all the subsets.
    subsets : int, optional
        Any number up to that of the views; 8 by default. In a slice with few counts they are
        merged until each has about 100.
    likelihood : bool
        Record the log likelihood after each iteration, at the cost of one more forward projection.
    tolerance, initial, sieve, kernel, kernel_contrast, dimensions, shrinkage
        See `EMMethod`. A tolerance costs one more pass in each iteration.
    post_filter, axial_filter
        See `Method`.
    """

    name: Literal["osem"] = "osem"
    iterations: Count = 4
    subsets: Count | None = None
    likelihood: bool = True

    def usual_subsets(self, views: int) -> int:
        return 8

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=6, sinograms=1 / subsets, sensitivities=subsets + 1)


class EMSolver(Solver):
    def __init__(self, problem: Problem, method: EMMethod) -> None:
        self._problem, self._method, self._tolerance = problem, method, method.tolerance
        likelihood = method.options.get("likelihood", True)
        self._bounds = method.tolerance is not None or (likelihood and problem.subsets == 1)
        if self._bounds:
            self.recorded = ("log_likelihood", "gap")
        elif likelihood:
            self.recorded = ("log_likelihood",)
        subsets = range(problem.subsets)
        self._kept = [] if problem.is_lean else [self._sensitivity_of(at) for at in subsets]
        self.sensitivity = problem.total(self._kept or [self._sensitivity_of(0)])
        for at in subsets[1:] if problem.is_lean else ():
            more = self._sensitivity_of(at, after=self.sensitivity)
            self.sensitivity = problem.total([self.sensitivity, more])
        counts = [problem.over_views(Model.total_counts, at) for at in subsets]
        totals = problem.pool(problem.each(_totals, self.sensitivity, *counts))
        levels = problem.each(_levels, totals)
        self.level, self._moves = levels.level, levels.moves
        if merging := Merging.of(problem):
            self._moves = merging.moves(self._moves)
        self._merging = merging

    def _sensitivity_of(self, subset: int, after: Field | None = None) -> Field:
        problem = self._problem
        found, support = problem.over_views(_sensitivity, subset, after), problem.given("support")
        return found if support is None else problem.each(_within, found, support)

    def start(self) -> State:
        problem, given, least = self._problem, self._problem.given("start"), _LEAST_START
        if given is None and self._method.initial == "fbp":
            given, least = problem.over_all_views(filtered_back, "hann", 1.0), _LEAST_OF_FBP
        return {"image": problem.each(_first_image, self.level, self.sensitivity, given, least)}

    def step(self, state: State, iteration: int) -> State:
        problem, image, sums = self._problem, state["image"], None
        for subset in range(problem.subsets):
            # Working out the last bound gave the first subset's correction too.
            correction = state.get("correction") if subset == 0 else None
            if correction is None:
                correction = problem.over_views(EmissionModel.back_ratio, subset, image).correction
            sensitivity = self._kept[subset] if self._kept else self._sensitivity_of(subset, image)
            if self._merging:
                sums = self._merging.added(subset, sums, correction, sensitivity)
                correction, sensitivity = sums.correction, sums.sensitivity
            lanes = self.level, self._moves, subset, state.get("running")
            image = problem.each(_update, image, correction, sensitivity, *lanes)
        if self._bounds:
            return self._with_bound(image)
        if self.recorded:
            value = problem.over_all_views(Model.log_likelihood, image)
            return {"image": image, "log_likelihood": self.likelihood(value, image)}
        return {"image": image}

    def likelihood(self, of_models: Field, image: Field) -> Field:
        """With the term that a list's models leave out."""
        if not self._problem.is_list:
            return of_models
        return self._problem.each(_less_expected, of_models, image, self.sensitivity)

    def outputs(self, state: State) -> dict[str, Field]:
        image, problem = state["image"], self._problem
        if self._method.shrinkage:
            image = problem.each(_shrunk, image, self.sensitivity, self._method.shrinkage)
        return {"image": self._method.built(problem, image)}

    def _with_bound(self, image: Field) -> State:
        problem = self._problem
        subsets = range(problem.subsets)
        parts = [problem.over_views(EmissionModel.back_ratio, at, image) for at in subsets]
        whole = problem.total(parts)
        summary = problem.each(_summarize, image, whole.correction, self.sensitivity)
        largest = problem.pool(summary, np.max)
        value = self.likelihood(whole.likelihood, image)
        bound = problem.each(_value_and_gap, value, whole.counts, summary, largest)
        state = {"image": image, "correction": parts[0].correction}
        state |= {"log_likelihood": bound.value, "gap": bound.gap}
        if self._tolerance is not None:
            state["running"] = problem.each(np.greater, problem.pool(bound.gap), self._tolerance)
        return state


def _flat(image: Array) -> Array:
    return plain(image).reshape(-1, image.shape[-1])


def _sensitivity(model: EmissionModel, after: Array | None) -> Array:
    """Its task waits for `after`, so that those of all subsets are not made at once."""
    return model.sensitivity()


def _less_expected(likelihood: Array, image: Array, sensitivity: Array) -> Array:
    return likelihood - lane_sums(image * sensitivity).mean()


def _within(sensitivity: Array, support: Array) -> Array:
    return sensitivity * (support > 0)


def _totals(sensitivity: Array, *counts: Array) -> Array:
    return np.stack(np.broadcast_arrays(lane_sums(sensitivity), *counts))


class _Levels(NamedTuple):
    level: Array  # of the flat image
    moves: Array  # (subset, lane): which subsets may update which slices


def _levels(totals: Array) -> _Levels:
    """A subset with no counts at all, in a slice that has some, would wipe the slice out."""
    seen, by_subset = totals[0], totals[1:]
    counts = by_subset.sum(axis=0)
    return _Levels(plain(divide(counts, seen)), plain((by_subset > 0) | (counts == 0)))


def _first_image(level: Array, sensitivity: Array, given: Array | None, least: float) -> Array:
    values = level if given is None else np.maximum(given, np.float32(least) * level)
    return plain(values * (sensitivity > 0))


def _update(
    image: Array,
    correction: Array,
    sensitivity: Array,
    level: Array,
    moves: Array,
    subset: int,
    running: Array | None,
) -> Array:
    moving = moves[subset] if running is None else moves[subset] * running
    new = np.empty(image.shape, np.float32)
    arrays = map(_flat, (image, correction, sensitivity))
    em_update(*arrays, plain(FLOOR * level), plain(moving), _flat(new))
    return new


def _shrunk(image: Array, sensitivity: Array, estimator: Shrinkage) -> Array:
    shrunk = np.zeros_like(image)
    for lane, seen in enumerate(np.moveaxis(np.broadcast_to(sensitivity, image.shape), -1, 0)):
        if (where := seen > 0).any():
            shrunk[where, lane] = shrink(image[where, lane] * seen[where], estimator) / seen[where]
    return shrunk


def _summarize(image: Array, correction: Array, sensitivity: Array) -> Array:
    summary = np.empty((3, image.shape[-1]))
    em_summary(_flat(image), _flat(correction), _flat(sensitivity), summary)
    return summary


class _Bound(NamedTuple):
    value: Array
    gap: Array


def _value_and_gap(value: Array, counts: Array, summary: Array, largest: Array) -> _Bound:
    """The bound follows from duality, with counts / (means * largest ratio) as the dual point.

    Without a background, and once counts are conserved, it is the paper's N log(largest ratio).
    """
    (_, corrected, expected), (ratio, _, _) = summary, largest
    ratio = np.where(ratio > 0, ratio, 1)
    return _Bound(value, counts * np.log(ratio) + expected - counts + (counts - corrected) / ratio)
