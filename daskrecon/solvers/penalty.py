"""A prior's terms, as the fields of a problem."""

from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.geometry.grid import Grid
from daskrecon.models.custom_prior import CustomTerms
from daskrecon.solvers.penalized import PenalizedMethod
from daskrecon.solvers.problem import Field, Function, Problem


class Penalty:
    """A prior on the fields of a problem."""

    def __init__(self, problem: Problem, method: PenalizedMethod) -> None:
        self._problem = problem
        # The lanes of an uncoupled problem may be replicates, which are no neighbors.
        method = method if problem.coupled else method.replace(dimensions=2)
        prior: Any = (
            CustomTerms(method.custom, method.beta or 0.0, method.couples_slices)
            if method.custom
            else method.make_prior(problem.geometry)
        )
        self.prior = prior
        self.inside = problem.each(
            inside_of, problem.geometry.grid, problem.given("lanes"), problem.given("support")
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

    def descent(self, image: Field) -> Field:
        return self._near(self.prior.descent, image)

    def hessian_times(self, image: Field, direction: Field) -> Field:
        return self._near(self.prior.hessian_times, image, direction)

    def _near(self, function: Function, *images: Field) -> Field:
        return self._problem.near(function, self.prior.halo, *images, self.bonds)


def inside_of(grid: Grid, lanes: Array, support: Array | None) -> Array:
    inside = plain(np.broadcast_to(grid.support[..., None], (*grid.shape, lanes.shape[-1])))
    return inside if support is None else inside * (support > 0)
