"""A region's variance without replicates: Yu, Fessler and Ficaro, equations 21 to 29."""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.errors import JobError
from daskrecon.models.base import Model
from daskrecon.solvers.linear.cgls import ConjugateGradients
from daskrecon.solvers.penalized import PenalizedMethod
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import LocalProblem

# The fall in the squared residual: far finer than the linearization is good for.
_SOLVED = 1e-7
_MOST_ITERATIONS = 2000
# An emission pixel below this share of its slice's maximum is taken to sit at zero.
_PINNED = 1e-3
TOLERANCE = 0.15


def region_response(
    problem: LocalProblem, method: PenalizedMethod, image: Array, weights: Array, emission: bool
) -> Array:
    """The inverse Hessian times `weights`, which define a region.

    The problem's counts are the noise-free ones, and `image` is their reconstruction.
    """
    penalty = Penalty(problem, method)
    free = penalty.inside
    if emission:
        free = free * (image > _PINNED * image.max(axis=(0, 1)))

    def hessian_times(direction: Array) -> Array:
        of_data = problem.over_all_views(lambda model: model.hessian_times(image, direction))
        return free * (of_data + penalty.hessian_times(image, direction))

    solver = ConjugateGradients(problem, hessian_times)
    state = solver.start(plain(weights * free))
    for _ in range(_MOST_ITERATIONS):
        if (state["length"] <= _SOLVED * state["first_length"]).all():
            return np.asarray(state["image"])
        before, state = state["length"], solver.step(state)
        # A step is refused where the curvature is negative, and wild where it is near zero.
        unsolved = state["length"] > _SOLVED * state["first_length"]
        is_wild = state["length"] > 1e4 * state["first_length"]
        if (unsolved & (state["length"] == before) | is_wild).any():
            break
    raise JobError(
        "the predicted variance did not converge: the objective is nearly flat, or not concave, at "
        "this image. Raise beta, or measure it with replicate"
    )


def count_weights(model: Model, image: Array, response: Array) -> Array:
    """A sinogram of how much the region's sum changes for one more count in each bin."""
    return divide(model.mean_change(image, response), model.mean(image))


class Trial(NamedTuple):
    std: float
    error: float  # its standard error
    confirms: bool


def try_out(predicted: float, linear: Array, actual: Array) -> Trial:
    """A region's deviation from a few draws, given what the linear model makes of their noise.

    That model's deviation is known exactly. So only the slope on it and what it leaves over come
    from the draws, which is far surer than their own deviation.
    """
    linear, actual, draws = linear - linear.mean(), actual - actual.mean(), len(actual)
    length = float(linear @ linear)
    slope = float(linear @ actual) / length if length else 0.0
    rest = float(np.square(actual - slope * linear).sum()) / (draws - 2)
    if (std := math.sqrt((slope * predicted) ** 2 + rest)) == 0:
        return Trial(0.0, 0.0, predicted == 0)
    of_slope = slope * predicted**2 * math.sqrt(rest / length) if length else 0.0
    error = math.hypot(of_slope, rest / math.sqrt(2 * (draws - 2))) / std
    # Few draws may miss the rare ones in which a prior gives way, so they must agree closely.
    margin = error * (1.5 + 24 / draws)
    ends = np.array([std - margin, std + margin])
    return Trial(std, error, bool((np.abs(predicted - ends) <= TOLERANCE * ends).all()))
