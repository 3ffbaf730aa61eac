"""The parts of a penalized solver: the prior's terms as fields, and the rule for stopping."""

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.geometry.grid import Grid
from daskrecon.kernels.lanes import lane_dots
from daskrecon.solvers.base import State
from daskrecon.solvers.penalized import PenalizedMethod
from daskrecon.solvers.problem import Field, Function, Problem


class Penalty:
    """A prior on the fields of a problem."""

    def __init__(self, problem: Problem, method: PenalizedMethod) -> None:
        self._problem = problem
        # The lanes of an uncoupled problem may be replicates, which are no neighbors.
        method = method if problem.coupled else method.replace(dimensions=2)
        self.prior = prior = method.make_prior(problem.geometry)
        self.inside = problem.each(
            _inside, problem.geometry.grid, problem.given("lanes"), problem.given("support")
        )
        anatomy = problem.given("anatomy") if method.bowsher else None
        self.bonds = problem.near(prior.bonds, prior.halo, self.inside, anatomy, method.bowsher)

    def cost(self, image: Field) -> Field:
        return self._near(self.prior.cost, image)

    def gradient(self, image: Field) -> Field:
        return self._near(self.prior.gradient, image)

    def hessian_diagonal(self, image: Field) -> Field:
        return self._near(self.prior.hessian_diagonal, image)

    def bounding_curvature(self, image: Field) -> Field:
        return self._near(self.prior.bounding_curvature, image)

    def hessian_times(self, image: Field, direction: Field) -> Field:
        return self._near(self.prior.hessian_times, image, direction)

    def _near(self, function: Function, *images: Field) -> Field:
        return self._problem.near(function, self.prior.halo, *images, self.bonds)


def _inside(grid: Grid, lanes: Array, support: Array | None) -> Array:
    inside = plain(np.broadcast_to(grid.support[..., None], (*grid.shape, lanes.shape[-1])))
    return inside if support is None else inside * (support > 0)


def all_running(problem: Problem) -> State:
    return {"running": problem.each(_every_lane, problem.given("lanes"))}


def progress(
    problem: Problem, state: State, image: Field, tolerance: float, damping: Field = 1.0
) -> State:
    """How much `image` differs from the state's, had it not been damped, and which lanes go on."""
    lengths = problem.pool(problem.each(_lengths, image, state["image"]))
    found = problem.each(_changes, lengths, state["running"], tolerance, damping)
    return {"change": found[0], "running": found[1]}


def _every_lane(lanes: Array) -> Array:
    return np.ones(lanes.shape[-1], bool)


def _lengths(new: Array, old: Array) -> Array:
    change = new - old
    return np.stack([lane_dots(change, change), lane_dots(new, new)])


def _changes(
    lengths: Array, running: Array, tolerance: float, damping: Array
) -> tuple[Array, Array]:
    change = np.sqrt(divide(*lengths)) / damping
    return change, running & (change > tolerance)
