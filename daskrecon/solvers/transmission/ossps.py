"""Separable paraboloidal surrogates with ordered subsets and momentum, for transmission scans."""

from typing import Literal, NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.kernels.steps import momentum_update
from daskrecon.models.transmission import TransmissionModel
from daskrecon.solvers.base import Footprint, Solver, State
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import Field, Problem
from daskrecon.solvers.stopping import RECORDED, all_running, progress
from daskrecon.solvers.transmission.base import TransmissionMethod, first_image
from daskrecon.specs import Count, NonNegative

# By then the subsets have done what they can, and begin to circle.
_ITERATIONS_A_STAGE = 5
# For the distance alone: the least curvature, in β, of a prior that gives way at edges.
_AT_EDGES = 0.2
# And that of a pixel with no prior, as a share of its whole, which keeps the distance finite.
_UNHELD = 1e-5


class OSSPS(TransmissionMethod):
    """All pixels move at once, on subsets of the views, with Nesterov's momentum.

    Ordered subsets alone would circle the maximum, so every fifth iteration they are merged in
    pairs. With one subset left, this is an accelerated gradient method with restarts, which
    converges. The history's objective takes each subset's term at the image that it saw.

    Parameters
    ----------
    iterations : int
        The most passes over the data.
    subsets : int, optional
        To begin with: up to 16 by default, with at least 6 views in each.
    overlap, tolerance
        See `TransmissionMethod`.
    prior, beta, resolution, delta, gamma, dimensions, diagonals, bowsher, subpixels
        See `PenalizedMethod`.
    """

    name: Literal["ossps"] = "ossps"
    iterations: Count = 200
    subsets: Count | None = None
    tolerance: NonNegative = 1e-3

    def usual_subsets(self, views: int) -> int:
        return min(16, views // 6)

    def solver(self, problem: Problem) -> Solver:
        return _Solver(problem, self)

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=11, sinograms=5 / subsets)


def _groups(subsets: int, iteration: int) -> list[range]:
    """The subsets of each update, in an order that keeps consecutive ones far apart."""
    count = max(1, subsets >> iteration // _ITERATIONS_A_STAGE)
    bits = max(1, (count - 1).bit_length())
    order = sorted(range(count), key=lambda first: f"{first:0{bits}b}"[::-1])
    return [range(first, subsets, count) for first in order]


class _Solver(Solver):
    def __init__(self, problem: Problem, method: OSSPS) -> None:
        self.recorded = ("objective", *RECORDED)
        self._problem, self._method, self._penalty = problem, method, Penalty(problem, method)
        self._of_data = problem.over_all_views(TransmissionModel.separable_curvatures)
        # Every potential but one is most curved where neighbors are equal, whatever their value.
        self._varies = method.prior == "relative-difference"
        self._sizes = self._step_sizes(self._penalty.inside)
        self._flat = 0.0 if self._varies else method.beta or 0.0

    def _step_sizes(self, image: Field) -> Field:
        penalty = self._penalty
        return self._problem.each(
            _inverse, self._of_data, penalty.bounding_curvature(image), penalty.inside
        )

    def start(self) -> State:
        problem, image = self._problem, first_image(self._problem, self._penalty)
        running = all_running(problem)
        age = problem.each(np.zeros_like, running["running"], np.float64)
        return {"image": image, "ahead": image, "age": age} | running

    def step(self, state: State, iteration: int) -> State:
        problem, penalty = self._problem, self._penalty
        image, ahead, age = state["image"], state["ahead"], state["age"]
        values = []
        for group in (groups := _groups(problem.subsets, iteration)):
            seen = ahead
            data = problem.total(
                [problem.over_views(TransmissionModel.gradient, at, ahead) for at in group]
            )
            sizes = self._step_sizes(ahead) if self._varies else self._sizes
            slopes = data.slope, problem.subsets / len(group), penalty.gradient(ahead), sizes
            moved = problem.each(_update, image, ahead, *slopes, age, state["running"])
            image, ahead = moved.image, moved.ahead
            age = problem.each(_age, age, problem.pool(moved.agreement))
            values.append(data.likelihood)
        objective = problem.each(np.subtract, problem.total(values), penalty.cost(seen))
        moving = {"image": image, "ahead": ahead, "age": age, "objective": objective}
        # A subset's gradient says nothing of the distance.
        left = image
        if len(groups) == 1:
            curvatures = penalty.bounding_curvature(image), sizes
            left = problem.each(_left, image, seen, *curvatures, self._flat)
        return moving | progress(problem, state, image, self._method.tolerance, left=left)


def _inverse(of_data: Array, of_prior: Array, inside: Array) -> Array:
    return divide(inside, of_data + 2 * of_prior)


def _left(image: Array, seen: Array, of_prior: Array, sizes: Array, beta: float) -> Array:
    """The last step, had only the prior resisted it: it alone holds what the data cannot see."""
    share = np.maximum(of_prior, np.float32(_AT_EDGES * beta)) * sizes + np.float32(_UNHELD)
    return (image - seen) / share


class _Moved(NamedTuple):
    image: Array
    ahead: Array  # the point to look at next
    agreement: Array  # for each lane: positive if the step went with the gradient


def _update(
    image: Array,
    ahead: Array,
    data: Array,
    scale: float,
    prior: Array,
    sizes: Array,
    age: Array,
    running: Array,
) -> _Moved:
    new, beyond = np.empty((2, *image.shape), np.float32)
    agreement = np.zeros(image.shape[-1])
    arrays = map(plain, (image, ahead, data, prior, sizes, age / (age + 3), running))
    momentum_update(*arrays, np.float32(scale), new, beyond, agreement)
    return _Moved(new, beyond, agreement)


def _age(age: Array, agreement: Array) -> Array:
    """Momentum builds up with the updates since it last carried the image downhill."""
    return np.where(agreement < 0, 0, age + 1)
