"""OS-SPS with one subset, and a ramp-like filter on each step in place of the others.

A separable surrogate must allow for the lowest frequencies, which the data curve N times as much as
the highest. The filter lets those take the steps that the prior alone allows. It is no bound, so a
lane trusts it less whenever it begins to swing, and with no trust this is plain SPS.
"""

from typing import NamedTuple

import numpy as np
import scipy

from daskrecon.arrays import Array, divide, lane_sums, plain
from daskrecon.kernels.solving.steps import filtered_update, free_slopes
from daskrecon.solvers.base import State
from daskrecon.solvers.problem import Field, Problem
from daskrecon.solvers.transmission.base import (
    UNHELD,
    GainsSolver,
    TransmissionMethod,
    holding,
    stiff_lanes,
)

# A move that undoes this share of the one before is a swing.
_SWING = 0.5
# So is a fall that loses this share of what the objective has gained since the start.
_SETBACK = 0.5
# The prior's highest curvature over a voxel's own: on a checkerboard, or with diagonal neighbors.
_CHECKERED, _WITH_DIAGONALS = 2.0, 1.5


class FilteredSolver(GainsSolver):
    def __init__(self, problem: Problem, method: TransmissionMethod) -> None:
        super().__init__(problem, method)
        is_usual = method.diagonals and not method.bowsher and not method.custom
        self._peak = _WITH_DIAGONALS if is_usual else _CHECKERED
        self._first = self.first_state("cosine")
        image, penalty = self._first["image"], self._penalty
        of_prior = penalty.bounding_curvature(
            image if self._varies or method.custom else penalty.inside
        )
        self._fixed = of_prior if method.custom else None
        sums = problem.each(_ratio_sums, image, self._of_data, of_prior, self._peak)
        # Beyond half the views, each one's own line through the spectrum would be overshot.
        most = min(problem.geometry.sinogram_shape[0], *problem.geometry.grid.shape) / 2
        self._boost = problem.each(_boost, problem.pool(sums), most)
        self._filter = problem.each(_filter, problem.geometry.grid.shape, self._boost)
        self._roots = self._roots_for(of_prior)
        self._stiff = stiff_lanes(problem, self._of_data, of_prior)

    def _roots_for(self, of_prior: Field) -> Field:
        curvatures = self._of_data, of_prior, self._peak
        return self._problem.each(_roots, *curvatures, self._boost, self._penalty.inside)

    def start(self) -> State:
        state = self.at_rest(self._first)
        del self._first
        trust = self._problem.each(np.ones_like, state["age"])
        return state | {"before": state["image"], "trust": trust}

    def step(self, state: State, iteration: int) -> State:
        problem, penalty, ahead = self._problem, self._penalty, state["ahead"]
        data = self.gradient(state, 0, ahead)
        prior = penalty.descent(ahead)
        of_prior = prior.bounding_curvature if self._fixed is None else self._fixed
        roots = self._roots_for(of_prior) if self._varies else self._roots
        held = self._least, self._of_data, self._stiff
        slopes = problem.each(_slopes, ahead, data.slope, prior.gradient, of_prior, roots, *held)
        images = state["image"], ahead, state["before"], slopes.scaled, roots
        lanes = state["age"], state["trust"]
        moved = problem.each(_update, *images, self._filter, *lanes, state["running"])
        objective = problem.each(np.subtract, data.likelihood, prior.cost)
        news = problem.pool(moved.dots), problem.pool(objective), state.get("marks")
        judged = problem.each(_judged, *lanes, *news)
        return {
            "image": moved.image,
            "ahead": moved.ahead,
            "before": state["image"],
            "age": judged.age,
            "trust": judged.trust,
            "marks": judged.marks,
            "objective": objective,
            **self.next_gains(state, data),
            **self.progress(state, moved.image, slopes.left),
        }


def _ratio_sums(image: Array, of_data: Array, of_prior: Array, peak: float) -> Array:
    some = slice(None, None, 1 + len(image) // 64)
    image, of_data, of_prior = (each[some, some] for each in (image, of_data, of_prior))
    ratios = of_data / np.maximum(peak * of_prior, 1e-6 * of_data + 1e-30)
    return np.stack([lane_sums(image * np.log1p(ratios)), lane_sums(image)])


def _boost(sums: Array, most: float) -> Array:
    """The filter's highest gain: the data's curvature over the prior's, in the object. It is
    rounded, so that the order of the sums, which follows the plan, hardly ever matters."""
    return plain(np.clip(np.rint(np.exp(divide(*sums))), 1, max(1, most)))


def _padded(shape: tuple[int, ...]) -> list[int]:
    return [scipy.fft.next_fast_len(length, real=True) for length in shape]


def _filter(shape: tuple[int, int], boost: Array) -> Array:
    height, breadth = _padded(shape)
    radii = np.hypot(np.fft.fftfreq(height)[:, None], np.fft.rfftfreq(breadth))
    of_data = plain(np.sinc(radii) ** 2 / np.maximum(2 * max(shape) * radii, 1))[..., None]
    boost = boost[:1] if (boost == boost[0]).all() else boost
    return plain(1 / (of_data + 1 / boost))


def _roots(of_data: Array, of_prior: Array, peak: float, boost: Array, inside: Array) -> Array:
    """Of each pixel's step size before the filter."""
    of_prior = np.float32(peak) * of_prior
    return plain(np.sqrt(divide(inside, np.maximum(of_data + of_prior, boost * of_prior))))


class _Slopes(NamedTuple):
    scaled: Array
    left: Array


def _slopes(
    ahead: Array,
    data: Array,
    prior: Array,
    of_prior: Array,
    roots: Array,
    least: float,
    of_data: Array,
    is_stiff: Array,
) -> _Slopes:
    if is_stiff.any():
        of_prior, least = holding(of_prior, least, of_data, is_stiff), 0
    found = _Slopes(*(np.empty(ahead.shape, np.float32) for _ in _Slopes._fields))
    floors = np.float32(least), np.float32(UNHELD)
    free_slopes(*map(plain, (ahead, data, prior, of_prior, roots)), *floors, *found)
    return found


class _Moved(NamedTuple):
    image: Array
    ahead: Array
    dots: Array


def _update(
    image: Array,
    ahead: Array,
    before: Array,
    slopes: Array,
    roots: Array,
    response: Array,
    age: Array,
    trust: Array,
    running: Array,
) -> _Moved:
    height, breadth = image.shape[:2]
    shape = _padded((height, breadth))
    spectrum = scipy.fft.rfft2(slopes, shape, axes=(0, 1))
    spectrum.view(np.float32)[...] *= response.repeat(2, -1) if response.shape[-1] > 1 else response
    spectrum = scipy.fft.ifft(spectrum, axis=0, overwrite_x=True)[:height]
    filtered = scipy.fft.irfft(spectrum, shape[1], axis=1)[:, :breadth]
    del spectrum
    new, beyond, dots = np.empty_like(slopes), np.empty_like(slopes), np.zeros((3, len(age)))
    arrays = image, ahead, before, slopes, filtered, roots, [age / (age + 3), trust, running]
    filtered_update(*map(plain, arrays), new, beyond, dots)
    return _Moved(new, beyond, dots)


class _Judged(NamedTuple):
    age: Array
    trust: Array
    marks: Array  # the objective's first, best and last value


def _judged(
    age: Array, trust: Array, dots: Array, objective: Array, marks: Array | None
) -> _Judged:
    with_step, with_last, last_squared = dots
    first, best, last = [objective] * 3 if marks is None else marks
    swings = with_last < -_SWING * last_squared
    swings |= objective < np.minimum(last, best - _SETBACK * (best - first))
    age, trust = np.where(swings | (with_step < 0), 0, age + 1), np.where(swings, trust / 2, trust)
    return _Judged(age, trust, np.stack([first, np.maximum(best, objective), objective]))
