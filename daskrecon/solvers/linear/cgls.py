"""Least squares by conjugate gradients."""

from collections.abc import Callable, Collection
from functools import partial
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.kernels.lanes import lane_dots
from daskrecon.models.base import Model
from daskrecon.models.emission import NetData
from daskrecon.models.metadata import Kind
from daskrecon.solvers.base import Footprint, Method, Solver, State
from daskrecon.solvers.problem import Field, Problem
from daskrecon.specs import Count

# Past this fall in the squared residual, float32 has only rounding error left to follow.
_EXHAUSTED = 1e-14


class CGLS(Method):
    """Minimizes ``‖y - r - Ax‖²`` by conjugate gradients; transmission data are logged first.

    The image may be negative. Conjugate gradients amplifies rounding, so the slab size and the
    plan can move the result by up to 1% of its maximum after 32 iterations.

    Parameters
    ----------
    iterations : int
    fourier : bool, optional
        See `FBP`.
    post_filter, axial_filter
        See `Method`.
    """

    name: Literal["cgls"] = "cgls"
    iterations: Count = 32
    fourier: bool | None = None

    kinds: ClassVar[tuple[Kind, ...]] = ("emission", "transmission", "line-integrals")
    uses: ClassVar[tuple[str, ...]] = ()

    def check(self, geometry: Geometry, kind: Kind, layers: Collection[str]) -> None:
        super().check(geometry, kind, layers)
        if geometry.sources > 1 or geometry.name == "line-sources":
            raise InputError("the logarithm of overlapping beams is not linear; use --method ossps")

    def solver(self, problem: Problem) -> Solver:
        return _Solver(problem)

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=9, sinograms=2)


class ConjugateGradients:
    """Solves ``apply(x) = b`` in each lane, for a symmetric, positive `apply`."""

    def __init__(self, problem: Problem, apply: Callable[[Field], Field]) -> None:
        self._problem, self._apply = problem, apply

    def start(self, right_side: Field) -> State:
        problem = self._problem
        length = problem.pool(problem.each(lane_dots, right_side, right_side))
        state = {"image": problem.each(np.zeros_like, right_side), "residual": right_side}
        return state | {"direction": right_side, "length": length, "first_length": length}

    def step(self, state: State) -> State:
        problem, direction = self._problem, state["direction"]
        product = self._apply(direction)
        curvature = problem.pool(problem.each(lane_dots, direction, product))
        size = problem.each(_step_size, state["length"], state["first_length"], curvature)
        moved = problem.each(_move, state["image"], state["residual"], direction, product, size)
        length = problem.pool(moved.length)
        direction = problem.each(_turn, moved.residual, direction, length, state["length"])
        changed = {"image": moved.image, "residual": moved.residual, "direction": direction}
        return state | changed | {"length": length}


def _step_size(length: Array, first_length: Array, curvature: Array) -> Array:
    return plain(divide(length, curvature) * (length > _EXHAUSTED * first_length))


class _Moved(NamedTuple):
    image: Array
    residual: Array
    length: Array  # the residual's, squared


def _move(image: Array, residual: Array, direction: Array, product: Array, size: Array) -> _Moved:
    residual = residual - size * product
    return _Moved(image + size * direction, residual, lane_dots(residual, residual))


def _turn(residual: Array, direction: Array, length: Array, old_length: Array) -> Array:
    share = plain(np.where(length == old_length, 0, divide(length, old_length)))
    return residual + share * direction


class _Solver(Solver):
    def __init__(self, problem: Problem) -> None:
        self.recorded = ("squared_error",)
        self._problem = problem
        self._data = problem.over_all_views(_back_net)
        self._method = ConjugateGradients(problem, partial(problem.over_all_views, _normal_times))

    def start(self) -> State:
        return self._method.start(self._data.right_side)

    def step(self, state: State, iteration: int) -> State:
        state = self._method.step(state)
        error = self._problem.each(_error, self._data, state["image"], state["residual"])
        return state | {"squared_error": error}


def _back_net(model: Model) -> NetData:
    return model.linear().back_net()


def _normal_times(model: Model, direction: Array) -> Array:
    return model.linear().normal_times(direction)


def _error(data: NetData, image: Array, residual: Array) -> Array:
    right_side, squared_data = data
    return np.asarray(squared_data - lane_dots(image, right_side) - lane_dots(image, residual))
