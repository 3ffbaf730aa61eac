"""What the methods for transmission scans share."""

from typing import ClassVar

import numpy as np

from daskrecon.arrays import Array, lane_sums, plain
from daskrecon.models.custom_prior import CustomPrior
from daskrecon.models.metadata import Kind
from daskrecon.models.priors import PriorName
from daskrecon.models.transmission import TransmissionModel
from daskrecon.operators.ramp_filter import FilterName
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.base import Solver, State
from daskrecon.solvers.linear.fbp import filtered_back
from daskrecon.solvers.penalized import PenalizedMethod
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import Field, LocalProblem, Problem
from daskrecon.solvers.stopping import RECORDED, all_running, progress
from daskrecon.solvers.transmission.gains import filtered_back_with, first_gains, next_gains
from daskrecon.specs import NonNegative

# For the distance alone: the least curvature, in β, of a prior that gives way at edges.
_AT_EDGES = 0.2
# And that of a pixel with no prior, as a share of its whole, which keeps the distance finite.
UNHELD = 1e-5
# A prior with over this share of the data's curvature is stiff, as no default is. It leaves whole
# patches free to move, which only the second share holds.
_STIFF, _OF_PATCHES = 1 / 2, 1 / 64
_WEDGE = 30  # degrees


class TransmissionMethod(PenalizedMethod):
    """The base of the methods that estimate attenuation. They start from FBP and keep μ ≥ 0.

    Parameters
    ----------
    overlap : bool
        False takes the beams of a `LineSources` scan as ideal parallel strips, for comparison.
    tolerance : float
        Stop once an iteration changes the image by less than this, relative to its RMS value, and
        it is within about 1% of the maximum.
    """

    prior: PriorName | CustomPrior = "huber"
    overlap: bool = True
    tolerance: NonNegative = 5e-4

    kinds: ClassVar[tuple[Kind, ...]] = ("transmission",)
    smoothing: ClassVar[float] = 2.0

    def rough_image(self, pilot: LocalProblem) -> Array:
        return pilot.over_all_views(filtered_back, "hann", 0.5) if has_fbp(pilot) else _flat(pilot)


def has_fbp(problem: Problem) -> bool:
    return scanner_of(problem.geometry).why_no_fbp(attenuated=False) is None


def _flat(pilot: LocalProblem) -> Array:
    """The uniform image that explains the mean line integral."""
    model = next(pilot.models)
    ones = plain(np.repeat(pilot.geometry.grid.support[..., None], model.operator.lanes_needed, -1))
    blank = model.mean(0 * ones)
    loss = np.log(blank.sum() / max(model.counts.sum(), 1e-6 * blank.sum()))
    return ones * np.float32(max(loss, 0) * blank.sum() / -model.mean_change(0 * ones, ones).sum())


def first_image(
    problem: Problem, penalty: Penalty, gains: Field | None = None, window: FilterName = "hann"
) -> Field:
    image = problem.given("start")
    if image is None and has_fbp(problem):
        image = problem.over_all_views(filtered_back_with, gains, window)
    return problem.each(_allowed, image, penalty.inside)


class GainsSolver(Solver):
    """What both forms of OS-SPS share.

    With `rings`, its state has each bin's gain, which follows the image once an iteration.
    """

    def __init__(self, problem: Problem, method: TransmissionMethod) -> None:
        self._rings = bool(method.options["rings"])
        self.recorded = ("objective", *RECORDED)
        self.kept = ("gains",) if self._rings and problem.geometry.extent is None else ()
        self._problem, self._method, self._penalty = problem, method, Penalty(problem, method)
        self._of_data = problem.over_all_views(TransmissionModel.separable_curvatures)
        # Every potential but one is most curved where neighbors are equal, whatever their value.
        self._varies = method.prior == "relative-difference"
        self._least = 0.0 if self._varies or method.custom else _AT_EDGES * (method.beta or 0.0)

    def first_state(self, window: FilterName) -> State:
        gains = first_gains(self._problem) if self._rings else None
        image = first_image(self._problem, self._penalty, gains, window)
        return {"image": image} | ({"gains": gains} if self._rings else {})

    def at_rest(self, first: State) -> State:
        """A `first_state` with no momentum yet, and all lanes running."""
        running = all_running(self._problem)
        age = self._problem.each(np.zeros_like, running["running"], np.float64)
        return first | {"ahead": first["image"], "age": age} | running

    def gradient(self, state: State, subset: int, image: Field) -> Field:
        if not self._rings:
            return self._problem.over_views(TransmissionModel.gradient, subset, image)
        return self._problem.over_views(
            TransmissionModel.gained_gradient, subset, image, state["gains"]
        )

    def progress(self, state: State, image: Field, left: Field) -> State:
        """A missing wedge hides broad shapes, which the prior holds less than `left` assumes."""
        rotation, tolerance = self._problem.geometry.rotation, self._method.tolerance
        turn = np.sort(np.mod(rotation.angles, 180)) if rotation else None
        has_wedge = turn is not None and np.diff(turn, append=turn[0] + 180).max() > _WEDGE
        doubted = bool(has_wedge or self._method.custom)  # whose curvature is not followed
        return progress(self._problem, state, image, tolerance, left=left, doubted=doubted)

    def next_gains(self, state: State, gradient: Field) -> State:
        """`gradient` is of all views."""
        if not self._rings:
            return {}
        return {"gains": self._problem.each(next_gains, state["gains"], gradient, state["running"])}


def stiff_lanes(problem: Problem, of_data: Field, of_prior: Field) -> Field:
    margins = problem.each(lambda data, prior: lane_sums(prior - _STIFF * data), of_data, of_prior)
    return problem.each(np.greater, problem.pool(margins), 0)


def holding(of_prior: Array, least: float, of_data: Array, is_stiff: Array) -> Array:
    """The curvature that the distance is judged by."""
    held = np.maximum(of_prior, np.float32(least))
    if not is_stiff.any():
        return held
    return np.where(is_stiff, np.minimum(held, _OF_PATCHES * of_data), held)


def _allowed(image: Array | None, inside: Array) -> Array:
    return np.zeros_like(inside) if image is None else plain(np.maximum(image, 0) * inside)
