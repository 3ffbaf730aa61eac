"""A mode of the posterior: by conditional modes, by gradient descent, or by annealing."""

from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from daskrecon.arrays import Array, divide, plain
from daskrecon.models.emission import BackRatio, EmissionModel
from daskrecon.operators.sparse import WIDE
from daskrecon.solvers.balance import lost_share
from daskrecon.solvers.base import Footprint, Solver, State
from daskrecon.solvers.bayesian.base import GibbsMethod, Posterior, first_image, posteriors
from daskrecon.solvers.bayesian.chains import Chains, Gibbs
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import Field, Problem
from daskrecon.solvers.stopping import RECORDED, all_running, progress
from daskrecon.specs import Count, NonNegative

# Annealing starts a little above the posterior's own temperature of 1, to leave EM's basin.
_HOTTEST = 1.5
# Below this, a sweep is as good as one of conditional modes.
_COLDEST = 0.02
# The share of annealing's iterations that are left for conditional modes at the end.
_QUENCH = 0.1
# A good step lengthens the next by less than a bad one shortens it, so most are good.
_GROWTH = 1.2
# Of a slice's mean, in the scaling: it lets a pixel that has reached zero leave it again.
_OFFSET = 0.02


class MAP(GibbsMethod):
    """A minimum of the posterior energy (Geman and McClure, equation 5.3), starting from EM.

    The energy is not convex, so the minimum is a local one. The history has it for each iteration.

    Parameters
    ----------
    optimizer : {"icm", "descent", "anneal"}, optional
        Iterated conditional modes give each pixel its best value in turn, and gradient descent
        moves all at once; neither ever raises the energy. Annealing cools eight chains and keeps
        the best. By default "icm" with `levels`, and otherwise "descent".
    iterations : int
        The most sweeps or steps; annealing spreads its cooling over them.
    tolerance : float
        Stop once an iteration changes the image by less than this, relative to its RMS value, and
        it is within about 1% of where it would end.
    beta, beta_estimator, maximum, levels, delta, seed
        See `GibbsMethod`.
    prior, gamma, diagonals, bowsher, subpixels
        See `PenalizedMethod`.
    """

    name: Literal["map"] = "map"
    optimizer: Literal["icm", "descent", "anneal"] | None = None
    iterations: Count = 500
    tolerance: NonNegative = 5e-4

    @model_validator(mode="after")
    def _descent_is_continuous(self) -> Self:
        if self.optimizer == "descent" and self.levels:
            raise ValueError(
                "gradient descent needs a continuous range; leave out levels, or use icm"
            )
        return self

    @property
    def descends(self) -> bool:
        return self.optimizer == "descent" or (self.optimizer is None and self.levels is None)

    @property
    def widest_slab(self) -> int:
        return WIDE if self.descends else 1

    def solver(self, problem: Problem) -> Solver:
        return _Descent(problem, self) if self.descends else _Relaxation(problem, self)

    def footprint(self, subsets: int) -> Footprint:
        return Footprint(images=12 if self.descends else 40, sinograms=10, sensitivities=1)


class _Solver(Solver):
    def __init__(self, problem: Problem, method: MAP) -> None:
        self.recorded = ("energy", *RECORDED, "lost")
        self._problem, self._method, self._penalty = problem, method, Penalty(problem, method)
        self._gibbs = method.gibbs(problem.geometry)
        self._sensitivity = problem.over_all_views(EmissionModel.sensitivity)

    def _first_image(self) -> Field:
        problem = self._problem
        return problem.each(_allowed, self._gibbs, first_image(problem), self._penalty.inside)


class _Relaxation(_Solver):
    def __init__(self, problem: Problem, method: MAP) -> None:
        super().__init__(problem, method)
        self._posteriors = posteriors(problem, method, self._penalty)
        anneals = method.optimizer == "anneal"
        self._cooling = int(method.iterations * (1 - _QUENCH)) if anneals else 0

    def start(self) -> State:
        image = self._first_image()
        chains = self._problem.each(np.expand_dims, image, 2)
        return {"image": image, "chains": chains} | all_running(self._problem)

    def step(self, state: State, iteration: int) -> State:
        problem, hot = self._problem, iteration < self._cooling
        temperature = _HOTTEST * (_COLDEST / _HOTTEST) ** (iteration / self._cooling) if hot else 0
        own = state["chains"], state["running"], iteration, temperature
        moved = problem.each(_relax, self._posteriors, self._gibbs, *own)
        data = problem.over_all_views(EmissionModel.back_ratio, moved.best)
        energy = problem.each(np.subtract, self._penalty.cost(moved.best), data.likelihood)
        lost = lost_share(problem, moved.best, data.correction, self._sensitivity)
        going = progress(problem, state, moved.best, -1 if hot else self._method.tolerance)
        return {"chains": moved.chains, "image": moved.best, "energy": energy, "lost": lost} | going


def _allowed(gibbs: Gibbs, image: Array, inside: Array) -> Array:
    return gibbs.allowed(image * inside)


class _Relaxed(NamedTuple):
    chains: Array  # (y, x, chain, lane)
    best: Array  # each lane's


def _relax(
    posteriors: list[Posterior],
    gibbs: Gibbs,
    images: Array,
    running: Array,
    sweep: int,
    temperature: float,
) -> _Relaxed:
    """Once cold, the best go on alone."""
    found, best = [], []
    for lane, (lattice, evidence, key) in enumerate(posteriors):
        chains = Chains(gibbs, lattice, evidence, images[..., lane], key)
        if running[lane]:
            chains.sweep(sweep, temperature)
        found.append(chains.image)
        best.append(
            found[-1][..., np.argmin(chains.energy())] if running[lane] else images[:, :, 0, lane]
        )
    image = np.stack(best, axis=-1)
    return _Relaxed(np.stack(found, axis=-1) if temperature else image[:, :, None], image)


class _Descent(_Solver):
    """A step that would raise the energy is not taken, and the next one is half as long."""

    def start(self) -> State:
        problem, penalty = self._problem, self._penalty
        image = self._first_image()
        curvature = penalty.bounding_curvature(
            problem.each(np.multiply, penalty.inside, self._gibbs.maximum / 4)
        )
        scaling = problem.each(_scaling, image, self._sensitivity, curvature, penalty.inside)
        running = all_running(problem)
        size = problem.each(np.ones_like, running["running"], np.float32)
        return self._at(image) | {"scaling": scaling, "size": size} | running

    def _at(self, image: Field) -> State:
        problem, penalty = self._problem, self._penalty
        data = problem.over_all_views(EmissionModel.back_ratio, image)
        prior = penalty.gradient(image), penalty.cost(image)
        found = problem.each(_downhill, data, self._sensitivity, *prior)
        lost = lost_share(problem, image, data.correction, self._sensitivity)
        return {"image": image, "downhill": found.downhill, "energy": found.energy, "lost": lost}

    def step(self, state: State, iteration: int) -> State:
        problem = self._problem
        stride = state["downhill"], state["scaling"], state["size"], self._gibbs.maximum
        trial = self._at(problem.each(_stride, state["image"], *stride))
        verdict = problem.each(
            _judge, trial["energy"], state["energy"], state["running"], state["size"]
        )
        kept = {
            name: problem.each(np.where, verdict.better, trial[name], state[name]) for name in trial
        }
        # Judged by the step that was tried, so that a refused one does not look like the end.
        going = progress(problem, state, trial["image"], self._method.tolerance / 10)
        return state | kept | {"size": verdict.size} | going


def _scaling(image: Array, sensitivity: Array, curvature: Array, inside: Array) -> Array:
    lifted = image + np.float32(_OFFSET) * image.mean(axis=(0, 1))
    return divide(lifted * inside, sensitivity + 2 * curvature * lifted)


class _Slope(NamedTuple):
    downhill: Array
    energy: Array


def _downhill(data: BackRatio, sensitivity: Array, slope: Array, cost: Array) -> _Slope:
    return _Slope(data.correction - sensitivity - slope, cost - data.likelihood)


def _stride(image: Array, downhill: Array, scaling: Array, size: Array, maximum: float) -> Array:
    # Never all the way to zero, where a bin with counts would make the energy infinite.
    least = np.maximum(image / 10, (image > 0) * 1e-12 * maximum)
    return plain(np.clip(image + size * scaling * downhill, least, maximum))


class _Verdict(NamedTuple):
    """For each lane."""

    better: Array
    size: Array  # of the next step


def _judge(energy: Array, old: Array, running: Array, size: Array) -> _Verdict:
    better = running & (energy < old)
    return _Verdict(better, plain(np.where(better, _GROWTH * size, size / 2)))
