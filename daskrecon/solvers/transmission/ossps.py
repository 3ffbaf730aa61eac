"""Separable paraboloidal surrogates with ordered subsets and momentum, for transmission scans."""

from collections.abc import Collection
from typing import Literal, NamedTuple, Self

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.kernels.solving.steps import momentum_update
from daskrecon.models.metadata import Kind
from daskrecon.solvers.base import Footprint, Solver, State
from daskrecon.solvers.problem import Field, Problem
from daskrecon.solvers.transmission.base import (
    UNHELD,
    GainsSolver,
    TransmissionMethod,
    holding,
    stiff_lanes,
)
from daskrecon.solvers.transmission.filtered import FilteredSolver
from daskrecon.specs import Count, NonNegative

_USUAL_ITERATIONS = 200
# With fewer, a job is quick either way.
_PRECONDITIONED_BINS = 200
# The prior's pull from a slice this far away is below the tolerance.
_REACH = 8
# By then the subsets have done what they can, and begin to circle.
_ITERATIONS_A_STAGE = 5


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
    precondition : bool, optional
        Use one subset, and a ramp-like filter on each step, which converges sooner but starts
        slower. By default with the Fourier projector, and for parallel beams of 200 bins or more
        that may take all their default iterations; never with more subsets.
    rings : bool, optional
        Estimate each bin's gain error along with the image. The result has them as `gains`.
    fourier : bool, optional
        See `FBP`. By default as there, unless there is more than one subset.
    overlap, tolerance
        See `TransmissionMethod`.
    prior, beta, resolution, delta, gamma, dimensions, diagonals, bowsher, subpixels
        See `PenalizedMethod`.
    """

    name: Literal["ossps"] = "ossps"
    iterations: Count = _USUAL_ITERATIONS
    subsets: Count | None = None
    tolerance: NonNegative = 1e-3
    precondition: bool | None = None
    rings: bool | None = None
    fourier: bool | None = None

    def usual_subsets(self, views: int) -> int:
        return 1 if self.precondition else min(16, views // 6)

    def suited(self, geometry: Geometry, has_fourier: bool) -> Self:
        is_single = self.subsets == 1 or (self.subsets is None and self.precondition is not False)
        method = super().suited(geometry, has_fourier) if is_single or self.fourier else self
        is_long = self.iterations >= _USUAL_ITERATIONS and self.subsets is None
        is_wide = has_fourier and geometry.sinogram_shape[1] >= _PRECONDITIONED_BINS
        if self.precondition is None and is_single and (method.fourier or (is_wide and is_long)):
            return method.replace(precondition=True)
        return method

    @property
    def gains_from_thin_slabs(self) -> bool:
        return self._is_filtered or super().gains_from_thin_slabs

    @property
    def _is_filtered(self) -> bool:
        return bool(self.precondition) and self.subsets in (None, 1)

    @property
    def reach(self) -> int:
        return _REACH * (self.couples_slices and not self.custom)

    def check(self, geometry: Geometry, kind: Kind, layers: Collection[str]) -> None:
        super().check(geometry, kind, layers)
        if self.rings and (geometry.sources > 1 or not geometry.rotation):
            raise InputError(
                "rings come from the bins of one beam that turns about the object, and this scan "
                f"is of a {geometry.name} geometry; leave out --rings"
            )

    def solver(self, problem: Problem) -> Solver:
        return FilteredSolver(problem, self) if self._is_filtered else _Solver(problem, self)

    def footprint(self, subsets: int) -> Footprint:
        images = (15 if self._is_filtered else 11) + bool(self.rings)
        return Footprint(images=images, sinograms=5 / subsets)


def _groups(subsets: int, iteration: int) -> list[range]:
    """The subsets of each update, in an order that keeps consecutive ones far apart."""
    count = max(1, subsets >> iteration // _ITERATIONS_A_STAGE)
    bits = max(1, (count - 1).bit_length())
    order = sorted(range(count), key=lambda first: f"{first:0{bits}b}"[::-1])
    return [range(first, subsets, count) for first in order]


class _Solver(GainsSolver):
    def __init__(self, problem: Problem, method: OSSPS) -> None:
        super().__init__(problem, method)
        stiffest = self.first_state("hann")["image"] if method.custom else self._penalty.inside
        of_prior = self._penalty.bounding_curvature(stiffest)
        self._sizes, self._fixed = self._step_sizes(of_prior), of_prior if method.custom else None
        self._stiff = stiff_lanes(problem, self._of_data, of_prior)

    def _step_sizes(self, of_prior: Field) -> Field:
        return self._problem.each(_inverse, self._of_data, of_prior, self._penalty.inside)

    def start(self) -> State:
        return self.at_rest(self.first_state("hann"))

    def step(self, state: State, iteration: int) -> State:
        problem, penalty = self._problem, self._penalty
        image, ahead, age = state["image"], state["ahead"], state["age"]
        values, whole = [], None
        for group in (groups := _groups(problem.subsets, iteration)):
            seen = ahead
            data = problem.total([self.gradient(state, at, ahead) for at in group])
            if self._rings:
                whole = data if whole is None else problem.total([whole, data])
            sizes = (
                self._step_sizes(penalty.bounding_curvature(ahead)) if self._varies else self._sizes
            )
            slopes = data.slope, problem.subsets / len(group), penalty.gradient(ahead), sizes
            moved = problem.each(_update, image, ahead, *slopes, age, state["running"])
            image, ahead = moved.image, moved.ahead
            age = problem.each(_age, age, problem.pool(moved.agreement))
            values.append(data.likelihood)
        objective = problem.each(np.subtract, problem.total(values), penalty.cost(seen))
        moving = {"image": image, "ahead": ahead, "age": age, "objective": objective}
        moving |= self.next_gains(state, whole)
        # A subset's gradient says nothing of the distance.
        left = image
        if len(groups) == 1:
            of_prior = penalty.bounding_curvature(image) if self._fixed is None else self._fixed
            curvatures = of_prior, self._least, self._of_data, self._stiff
            left = problem.each(_left, image, seen, sizes, *curvatures)
        return moving | self.progress(state, image, left)


def _inverse(of_data: Array, of_prior: Array, inside: Array) -> Array:
    return divide(inside, of_data + 2 * of_prior)


def _left(
    image: Array,
    seen: Array,
    sizes: Array,
    of_prior: Array,
    least: float,
    of_data: Array,
    stiff: Array,
) -> Array:
    """The last step, had only the prior resisted it: it alone holds what the data cannot see."""
    share = holding(of_prior, least, of_data, stiff) * sizes + np.float32(UNHELD)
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
