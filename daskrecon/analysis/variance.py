"""A region's variance without replicates: Yu, Fessler and Ficaro, equations 21 to 29."""

from daskrecon.arrays import Array, divide, lane_sums, plain
from daskrecon.errors import JobError
from daskrecon.models.base import Model
from daskrecon.solvers.cgls import ConjugateGradients
from daskrecon.solvers.penalized import PenalizedMethod
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import LocalProblem

_SOLVED, _MOST_ITERATIONS = 1e-7, 2000
# An emission pixel below this share of its slice's maximum is taken to sit at zero.
_PINNED = 1e-3


def region_variances(
    problem: LocalProblem, method: PenalizedMethod, image: Array, weights: Array, emission: bool
) -> Array:
    """What each lane's counts add to the variance of `(weights * image).sum()`.

    The problem's counts are the noise-free ones, and `image` is their reconstruction. They also
    serve as the counts' variance, which stays right when the model is not the true one.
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
            return problem.over_all_views(_spread, image, state["image"])
        before, state = state["length"], solver.step(state)
        # A step is refused where the curvature is negative, and wild where it is near zero.
        unsolved = state["length"] > _SOLVED * state["first_length"]
        if (
            unsolved & (state["length"] == before) | (state["length"] > 1e4 * state["first_length"])
        ).any():
            break
    raise JobError(
        "the predicted variance did not converge: the objective is nearly flat, or not concave, at "
        "this image. Raise beta, or measure it with replicate"
    )


def _spread(model: Model, image: Array, response: Array) -> Array:
    return lane_sums(
        divide(model.mean_change(image, response), model.mean(image)) ** 2 * model.counts
    )
