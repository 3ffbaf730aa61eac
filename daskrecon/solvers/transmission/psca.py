"""Paraboloidal surrogates with coordinate ascent, for transmission scans."""

from typing import ClassVar, Literal

import numpy as np

from daskrecon.arrays import Array, pad_lanes, plain, round_up
from daskrecon.kernels.solving.surrogates import ascend
from daskrecon.kernels.vectors import width_of
from daskrecon.models.priors import Prior
from daskrecon.models.transmission import TransmissionModel
from daskrecon.solvers.base import Footprint, Solver, State
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import Field, Problem
from daskrecon.solvers.stopping import RECORDED, all_running, progress
from daskrecon.solvers.transmission.base import TransmissionMethod, first_image
from daskrecon.specs import Count


class PSCA(TransmissionMethod):
    """Yu, Fessler and Ficaro (2000): bound the likelihood by parabolas, then sweep the pixels.

    With the optimal curvature the objective never falls, except under the relative difference
    prior, which no parabola bounds. It needs the whole matrix in memory, by columns.

    Parameters
    ----------
    iterations : int
        The most sweeps to run.
    curvature : {"optimal", "precomputed"}
        The second is fixed from the data: it takes longer steps, with no guarantee.
    overlap, tolerance
        See `TransmissionMethod`.
    prior, beta, resolution, delta, gamma, dimensions, diagonals, bowsher, subpixels
        See `PenalizedMethod`.
    """

    name: Literal["psca"] = "psca"
    iterations: Count = 200
    curvature: Literal["optimal", "precomputed"] = "optimal"

    splits_views: ClassVar[bool] = False

    def solver(self, problem: Problem) -> Solver:
        return _Solver(problem, self)

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=6, sinograms=10)


class _Solver(Solver):
    def __init__(self, problem: Problem, method: PSCA) -> None:
        self.recorded = ("objective", *RECORDED)
        self._problem, self._method, self._penalty = problem, method, Penalty(problem, method)

    def start(self) -> State:
        image = first_image(self._problem, self._penalty)
        return self._bounded(image) | all_running(self._problem)

    def step(self, state: State, iteration: int) -> State:
        problem, penalty = self._problem, self._penalty
        parabolas = state["slopes"], state["curvatures"]
        limits = penalty.prior, penalty.bonds, penalty.inside, state["running"]
        image = problem.over_views(_sweep, 0, state["image"], *parabolas, *limits, iteration)
        return self._bounded(image) | progress(problem, state, image, self._method.tolerance)

    def _bounded(self, image: Field) -> State:
        problem, optimal = self._problem, self._method.curvature == "optimal"
        found = problem.over_views(TransmissionModel.surrogate, 0, image, optimal)
        objective = problem.each(np.subtract, found.likelihood, self._penalty.cost(image))
        parabolas = {"slopes": found.slopes, "curvatures": found.curvatures}
        return {"image": image, "objective": objective} | parabolas


def _sweep(
    model: TransmissionModel,
    image: Array,
    slopes: Array,
    curvatures: Array,
    prior: Prior,
    bonds: Array,
    inside: Array,
    running: Array,
    iteration: int,
) -> Array:
    lanes = image.shape[-1]
    width = 32 if lanes > 16 else 8
    padded = (
        pad_lanes(each, width).reshape(-1, round_up(lanes, width))
        for each in (slopes.copy(), curvatures)
    )
    pixels = np.flatnonzero(model.operator.geometry.grid.support)
    # A fresh random order converges in fewer sweeps than any raster.
    order = np.random.default_rng(iteration).permutation(pixels)
    terms = prior.potential, bonds, prior.steps, plain(prior.beta * prior.weights)
    new = plain(image).copy()
    columns = model.operator.columns()[:3]
    ascend(*columns, order, *padded, *terms, plain(inside * running), new, width_of(width))
    return new
