"""Penalized likelihood for emission scans, by variance-reduced ordered subsets."""

from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from daskrecon.arrays import Array, divide, plain
from daskrecon.errors import InputError
from daskrecon.geometry.grid import Grid
from daskrecon.kernels.lanes import lane_dots
from daskrecon.kernels.solving.steps import svrg_update
from daskrecon.models.custom_prior import CustomPrior
from daskrecon.models.emission import EmissionModel
from daskrecon.models.priors import PriorName
from daskrecon.operators.gaussian import blur_in_plane
from daskrecon.solvers.balance import lost_share
from daskrecon.solvers.base import Footprint, Solver, State
from daskrecon.solvers.emission.basis import BasisMethod
from daskrecon.solvers.emission.em import FLOOR, OSEM, EMSolver
from daskrecon.solvers.penalized import PenalizedMethod
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import Field, LocalProblem, Problem
from daskrecon.solvers.stopping import RECORDED, all_running, progress
from daskrecon.specs import Count, NonNegative, Seed

# A snapshot costs a whole pass, so one serves two epochs, as in the paper.
_EPOCHS_A_SNAPSHOT = 2
# The scaling follows the image for this many epochs, while that still changes much.
_ADAPTING_EPOCHS = 5
# After that it is renewed this seldom, since each change upsets the momentum.
_EPOCHS_A_SCALING = 4
# Steps start long and shrink slowly, so that the subsets' noise dies away.
_FIRST_STEP = 1.5
_STEP_DECAY = 0.05
# The Hessian's diagonal alone understates how stiff the prior is when neighbors move together.
_CURVATURE = 1.5
# The FWHM in pixels that takes the noise out of the first image, and out of the scaling.
_START_BLUR = 2.5
_SCALING_BLUR = 1.5
# The share of the flat image in the first, so that no bin with counts has a mean near zero.
_LIFT = 0.01
# Of a slice's mean, in the scaling: it lets a pixel that has reached zero leave it again.
_OFFSET = 0.02
# Beyond this factor from its snapshot, a pixel's stale gradients are no guide.
_REACH = 3.0
# Of a slice's mean: what a pixel near zero may rise by all the same.
_RISE = 0.2
# Trust halves at a bad snapshot, and comes back over three good ones.
_RECOVERY = 1.25
# Of the objective, for each count: a fall of less than this is float32's.
_ROUNDING = 1e-8
# Nesterov's momentum is n / (n + 3). The first snapshot after a restart shows no direction yet.
_STILL = 1
_SLOW = 3


class SVRG(BasisMethod, PenalizedMethod):
    """Converges to the maximum of the penalized likelihood, at the speed of ordered subsets.

    Each update follows one subset's gradient, corrected by the gradients that all subsets had at
    a recent snapshot, and scaled by ``z / (Aᵀ1 + 1.5 h z)``: z is the smoothed image and h the
    diagonal of the prior's Hessian. The objective is taken at each snapshot, every
    second epoch, and never falls. Snapshots are taken with Nesterov's momentum, a little beyond
    where the epochs ended. After Ehrhardt, Kereta and Schramm, arXiv:2506.04976.

    Parameters
    ----------
    iterations : int
        The most epochs to run. An epoch takes one and a half passes over the data on average.
    tolerance : float
        Stop once two epochs change the image by less than this, relative to its RMS value, and it
        is within about 1% of the maximum.
    subsets : int, optional
        About 25 by default, with at least four views in each.
    seed : int
        For the order of the subsets.
    prior, beta, resolution, delta, gamma, dimensions, diagonals, bowsher, subpixels
        See `PenalizedMethod`.
    sieve, kernel, kernel_contrast
        See `BasisMethod`. The prior then acts on the blobs' weights.
    """

    name: Literal["svrg"] = "svrg"
    prior: PriorName | CustomPrior = "relative-difference"
    iterations: Count = 100
    tolerance: NonNegative = 5e-4
    subsets: Count | None = None
    seed: Seed = 0

    smoothing: ClassVar[float] = 2.0
    extends: ClassVar[bool] = False

    @model_validator(mode="after")
    def _one_blur(self) -> Self:
        if self.resolution and (self.sieve or self.kernel):
            raise ValueError(
                "a sieve or a kernel blurs beside the prior; give beta, not resolution"
            )
        return self

    def usual_subsets(self, views: int) -> int:
        return min(24, views // 4)

    def solver(self, problem: Problem) -> Solver:
        return _Solver(problem, self)

    def check_list(self) -> None:
        if self.resolution is not None:
            raise InputError(
                "a resolution is met on noise-free counts in every bin, which a list lacks; pass "
                "--beta, or histogram it with `daskrecon convert`"
            )

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=2 * subsets + 15, sinograms=1 / subsets, sensitivities=subsets + 1)

    def rough_image(self, pilot: LocalProblem) -> Array:
        solver = EMSolver(pilot, OSEM(likelihood=False))
        return np.asarray(solver.step(solver.start(), 0)["image"])


class _Solver(Solver):
    """Without a background the likelihood has a pole at zero, and a stale gradient taken near it
    can throw the image anywhere. So pixels stay within a factor of the last snapshot; and a
    snapshot that is worse than the last is dropped, and that slice's `trust` is halved."""

    def __init__(self, problem: Problem, method: SVRG) -> None:
        self.recorded = ("objective", *RECORDED, "passes", "lost")
        self._problem, self._method = problem, method
        self._em = EMSolver(problem, OSEM(likelihood=False))
        self._penalty = Penalty(problem, method)

    def start(self) -> State:
        problem, image = self._problem, self._em.start()["image"]
        if problem.given("start") is None:
            rough = self._em.step({"image": image}, 0)["image"]
            image = problem.each(_soften, rough, image, problem.geometry.grid)
        # The sensitivities and the start from OSEM take a pass each, and the snapshot another.
        first = {"passes": 3.0, "trust": 1.0, "change": 1.0, "distance": 1.0, "age": 0.0}
        lanes = {name: problem.each(np.full_like, self._em.level, first[name]) for name in first}
        images = {"image": image, "reached": image}
        return self._snapshot(image) | all_running(problem) | lanes | images

    def step(self, state: State, iteration: int) -> State:
        problem, image = self._problem, state["image"]
        if iteration < _ADAPTING_EPOCHS or iteration % _EPOCHS_A_SCALING == 0:
            state = state | {"scaling": self._scaling(image)}
        size = _FIRST_STEP / (1 + _STEP_DECAY * iteration)
        limits = problem.each(_limits, self._em.level, state["trust"], state["running"], size)
        order = np.random.default_rng([self._method.seed, iteration]).permutation(problem.subsets)
        for subset in map(int, order):
            now = problem.over_views(EmissionModel.back_ratio, subset, image).correction
            slopes = now, state[f"then{subset}"], state["gradient"], self._penalty.gradient(image)
            steps = state["scaling"], limits, problem.subsets
            image = problem.each(_update, image, state["anchor"], *slopes, *steps)
        refresh = (iteration + 1) % _EPOCHS_A_SNAPSHOT == 0 or iteration + 1 == self._method.steps
        passes = problem.each(_count, state["passes"], state["running"], 1 + refresh)
        moved = self._judged(state, image) if refresh else {"image": image}
        return state | moved | {"passes": passes}

    def outputs(self, state: State) -> dict[str, Field]:
        return {"image": self._method.built(self._problem, state["image"])}

    def _judged(self, state: State, image: Field) -> State:
        problem, reached = self._problem, image
        turn = problem.pool(problem.each(_agreement, reached, state["reached"], state["anchor"]))
        momentum = problem.each(_momentum, state["age"], turn, state["running"])
        image = problem.each(_extrapolate, reached, state["reached"], momentum)
        fresh = self._snapshot(image)
        gains = problem.pool(
            problem.each(_gains, fresh["objective"], state["objective"], fresh["counts"])
        )
        verdict = problem.each(_judge, gains, state["trust"], state["age"], momentum, turn)
        kept = {
            name: problem.each(np.where, verdict.kept, fresh[name], state[name]) for name in fresh
        }
        before = state | {"image": state["anchor"]}
        # A step that is small for want of trust is no sign of convergence.
        going = progress(problem, before, image, self._method.tolerance, state["trust"])
        reached = problem.each(np.where, verdict.kept, reached, state["anchor"])
        lanes = {"trust": verdict.trust, "age": verdict.age}
        return kept | going | lanes | {"image": kept["anchor"], "reached": reached}

    def _snapshot(self, image: Field) -> State:
        problem = self._problem
        subsets = range(problem.subsets)
        parts = [problem.over_views(EmissionModel.back_ratio, at, image) for at in subsets]
        cost = self._penalty.cost(image)
        total = problem.total(parts)
        likelihood = self._em.likelihood(total.likelihood, image)
        whole = problem.each(_whole, total.correction, self._em.sensitivity, likelihood, cost)
        then = {f"then{subset}": part.correction for subset, part in enumerate(parts)}
        return {
            "anchor": image,
            "gradient": whole.gradient,
            "objective": whole.objective,
            "counts": total.counts,
            "lost": lost_share(problem, image, total.correction, self._em.sensitivity),
        } | then

    def _scaling(self, image: Field) -> Field:
        problem = self._problem
        smooth = problem.each(_smooth, image, self._em.level, problem.geometry.grid)
        curvature = self._penalty.hessian_diagonal(smooth)
        return problem.each(_scale, smooth, curvature, self._em.sensitivity)


class _Whole(NamedTuple):
    """At a snapshot, over all views."""

    gradient: Array  # of the log likelihood
    objective: Array


def _whole(correction: Array, sensitivity: Array, likelihood: Array, cost: Array) -> _Whole:
    return _Whole(correction - sensitivity, likelihood - cost)


def _gains(objective: Array, before: Array, counts: Array) -> Array:
    return objective - before + _ROUNDING * counts


def _agreement(reached: Array, before: Array, anchor: Array) -> Array:
    """Whether the steps since the snapshot went on in the direction of the whole move."""
    return lane_dots(plain(reached - anchor), plain(reached - before))


def _momentum(age: Array, agreement: Array, running: Array) -> Array:
    age = np.maximum(age - _STILL, 0)
    return plain(age / (age + _SLOW) * (agreement > 0) * running)


def _extrapolate(reached: Array, before: Array, momentum: Array) -> Array:
    return np.maximum(reached + momentum * (reached - before), reached / np.float32(_REACH))


class _Verdict(NamedTuple):
    """For each lane."""

    kept: Array  # whether its snapshot stands
    trust: Array
    age: Array  # the snapshots since its momentum was last dropped


def _judge(gains: Array, trust: Array, age: Array, momentum: Array, agreement: Array) -> _Verdict:
    """Momentum is blamed first."""
    kept = gains >= 0
    trust = np.where(
        kept, np.minimum(_RECOVERY * trust, 1), np.where(momentum > 0, trust, trust / 2)
    )
    age = np.where(kept & (agreement > 0), age + 1, _STILL * kept)
    return _Verdict(kept, plain(trust), plain(age))


def _limits(level: Array, trust: Array, running: Array, size: float) -> Array:
    return plain([size * trust * running, _REACH**trust, _RISE * trust * level, FLOOR * level])


def _soften(rough: Array, flat: Array, grid: Grid) -> Array:
    """OSEM can leave a bin with counts and next to no mean, and so a gradient without bound."""
    fwhm = _START_BLUR * min(grid.spacing)
    return (blur_in_plane(rough, grid, fwhm) + np.float32(_LIFT) * flat) * (flat > 0)


def _smooth(image: Array, level: Array, grid: Grid) -> Array:
    fwhm = _SCALING_BLUR * min(grid.spacing)
    return blur_in_plane(image, grid, fwhm) + np.float32(_OFFSET) * level


def _scale(smooth: Array, curvature: Array, sensitivity: Array) -> Array:
    bottom = sensitivity + np.float32(_CURVATURE) * np.maximum(curvature, 0) * smooth
    return divide(smooth, bottom)


def _update(
    image: Array,
    anchor: Array,
    now: Array,
    then: Array,
    gradient: Array,
    penalty: Array,
    scaling: Array,
    limits: Array,
    subsets: int,
) -> Array:
    new = np.empty(image.shape, np.float32)
    arrays = map(plain, (image, anchor, now, then, gradient, penalty, scaling, limits))
    svrg_update(*arrays, np.float32(subsets), new)
    return new


def _count(passes: Array, running: Array, more: int) -> Array:
    return passes + more * running
