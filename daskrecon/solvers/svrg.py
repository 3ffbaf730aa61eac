"""Penalized likelihood for emission scans, by variance-reduced ordered subsets."""

from typing import ClassVar, Literal

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.geometry.grid import Grid
from daskrecon.kernels.steps import svrg_update
from daskrecon.models.emission import EmissionModel
from daskrecon.models.priors import PriorName
from daskrecon.operators.gaussian import blur_in_plane
from daskrecon.solvers.base import Footprint, Solver, State
from daskrecon.solvers.em import FLOOR, OSEM, EMSolver
from daskrecon.solvers.penalized import PenalizedMethod
from daskrecon.solvers.penalty import Penalty, all_running, progress
from daskrecon.solvers.problem import Field, LocalProblem, Problem
from daskrecon.specs import Count, NonNegative, Seed

_EPOCHS_A_SNAPSHOT = 2
_ADAPTING_EPOCHS = 5
_SOFT, _LIFT = 2.5, 0.01
_OFFSET = 0.02
_CURVATURE = 1.5
_STEP = (1.5, 0.05)


class SVRG(PenalizedMethod):
    """Converges to the maximum of the penalized likelihood, at the speed of ordered subsets.

    Each update follows one subset's gradient, corrected by the gradients that all subsets had at
    a recent snapshot, and scaled by ``z / (Aᵀ1 + 1.5 h z)``: z is the smoothed image and h the
    diagonal of the prior's Hessian. After Ehrhardt, Kereta and Schramm, arXiv:2506.04976.

    Parameters
    ----------
    iterations : int
        The most epochs to run. An epoch takes one and a half passes over the data on average.
    tolerance : float
        Stop once an epoch changes the image by less than this, relative to its RMS value.
    subsets : int, optional
        About 25 by default, with at least four views in each.
    seed : int
        For the order of the subsets.
    prior, beta, resolution, delta, gamma, dimensions, diagonals, bowsher
        See `PenalizedMethod`.
    """

    name: Literal["svrg"] = "svrg"
    prior: PriorName = "relative-difference"
    iterations: Count = 100
    tolerance: NonNegative = 5e-4
    subsets: Count | None = None
    seed: Seed = 0

    smoothing: ClassVar[float] = 2.0

    def usual_subsets(self, views: int) -> int:
        return min(24, views // 4)

    def solver(self, problem: Problem) -> Solver:
        return _Solver(problem, self)

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=subsets + 11, sinograms=1 / subsets, sensitivities=subsets + 1)

    def rough_image(self, pilot: LocalProblem) -> Array:
        solver = EMSolver(pilot, OSEM(likelihood=False))
        return np.asarray(solver.step(solver.start(), 0)["image"])


class _Solver(Solver):
    def __init__(self, problem: Problem, method: SVRG) -> None:
        self.recorded = ("objective", "change", "passes")
        self._problem, self._method = problem, method
        self._em = EMSolver(problem, OSEM(likelihood=False))
        self._penalty = Penalty(problem, method)

    def start(self) -> State:
        state = self._em.start()
        if self._problem.given("start") is None:
            rough = self._em.step(state, 0)["image"]
            state = {
                "image": self._problem.each(
                    _soften, rough, state["image"], self._problem.geometry.grid
                )
            }
        # The sensitivities and the start from OSEM take a pass each, and the snapshot another.
        passes = self._problem.each(np.full_like, self._em.level, 3.0)
        return self._snapshot(state["image"]) | all_running(self._problem) | {"passes": passes}

    def step(self, state: State, iteration: int) -> State:
        problem, image = self._problem, state["image"]
        if iteration < _ADAPTING_EPOCHS or iteration % 4 == 0:
            state = state | {"scaling": self._scaling(image)}
        size = _STEP[0] / (1 + _STEP[1] * iteration)
        order = np.random.default_rng([self._method.seed, iteration]).permutation(problem.subsets)
        for subset in map(int, order):
            now = problem.over_views(EmissionModel.back_ratio, subset, image)[0]
            gradients = (
                now,
                state[f"then{subset}"],
                state["gradient"],
                self._penalty.gradient(image),
            )
            lanes = self._em.level, state["running"], size, problem.subsets
            image = problem.each(_update, image, *gradients, state["scaling"], *lanes)
        refresh = (iteration + 1) % _EPOCHS_A_SNAPSHOT == 0
        passes = problem.each(_count, state["passes"], state["running"], 1 + refresh)
        moved = progress(problem, state, image, self._method.tolerance) | {"passes": passes}
        return state | (self._snapshot(image) if refresh else {"image": image}) | moved

    def _snapshot(self, image: Field) -> State:
        problem = self._problem
        subsets = range(problem.subsets)
        parts = [problem.over_views(EmissionModel.back_ratio, at, image) for at in subsets]
        whole = problem.each(
            _whole, problem.total(parts), self._em.sensitivity, self._penalty.cost(image)
        )
        then = {f"then{subset}": part[0] for subset, part in enumerate(parts)}
        return {"image": image, "gradient": whole[0], "objective": whole[1], **then}

    def _scaling(self, image: Field) -> Field:
        problem = self._problem
        smooth = problem.each(_smooth, image, self._em.level, problem.geometry.grid)
        curvature = self._penalty.hessian_diagonal(smooth)
        return problem.each(_scale, smooth, curvature, self._em.sensitivity)


def _whole(total: tuple[Array, Array], sensitivity: Array, cost: Array) -> tuple[Array, Array]:
    return total[0] - sensitivity, total[1][0] - cost


def _soften(rough: Array, flat: Array, grid: Grid) -> Array:
    """OSEM can leave a bin with counts and next to no mean, and so a gradient without bound."""
    return (blur_in_plane(rough, grid, _SOFT * min(grid.spacing)) + np.float32(_LIFT) * flat) * (
        flat > 0
    )


def _smooth(image: Array, level: Array, grid: Grid) -> Array:
    """The offset lets a pixel that has reached zero leave it again."""
    return blur_in_plane(image, grid, 1.5 * min(grid.spacing)) + np.float32(_OFFSET) * level


def _scale(smooth: Array, curvature: Array, sensitivity: Array) -> Array:
    bottom = sensitivity + np.float32(_CURVATURE) * np.maximum(curvature, 0) * smooth
    return divide(smooth, bottom)


def _update(
    image: Array,
    now: Array,
    then: Array,
    gradient: Array,
    penalty: Array,
    scaling: Array,
    level: Array,
    running: Array,
    size: float,
    subsets: int,
) -> Array:
    new = np.empty(image.shape, np.float32)
    arrays = map(plain, (image, now, then, gradient, penalty, scaling, level, size * running))
    svrg_update(*arrays, np.float32(subsets), np.float32(FLOOR), new)
    return new


def _count(passes: Array, running: Array, more: int) -> Array:
    return passes + more * running
