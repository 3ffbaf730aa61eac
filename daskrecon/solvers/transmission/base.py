"""What the methods for transmission scans share."""

from typing import ClassVar

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.models.facts import Kind
from daskrecon.models.priors import PriorName
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.linear.fbp import filtered_back
from daskrecon.solvers.penalized import PenalizedMethod
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import Field, LocalProblem, Problem
from daskrecon.specs import NonNegative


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

    prior: PriorName = "huber"
    overlap: bool = True
    tolerance: NonNegative = 5e-4

    kinds: ClassVar[tuple[Kind, ...]] = ("transmission",)
    smoothing: ClassVar[float] = 2.0

    @property
    def models_overlap(self) -> bool:
        return self.overlap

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


def first_image(problem: Problem, penalty: Penalty) -> Field:
    image = problem.given("start")
    if image is None and has_fbp(problem):
        image = problem.over_all_views(filtered_back, "hann", 1.0)
    return problem.each(_allowed, image, penalty.inside)


def _allowed(image: Array | None, inside: Array) -> Array:
    return np.zeros_like(inside) if image is None else plain(np.maximum(image, 0) * inside)
