"""β from the data: by EM (Geman and McClure, equation 6.3) and by moments (6.4 to 6.6)."""

from typing import NamedTuple

import numpy as np
import scipy

from daskrecon.arrays import Array, divide, plain
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.models.emission import EmissionModel
from daskrecon.solvers.bayesian.base import GibbsMethod, first_image, posteriors
from daskrecon.solvers.bayesian.chains import Chains, no_evidence
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import LocalProblem

# For the Geman-McClure potential, whose prior orders itself between 1 and 1.5.
BETAS = (
    0,
    0.2,
    0.4,
    0.5,
    0.6,
    0.7,
    0.8,
    0.9,
    1,
    1.1,
    1.2,
    1.3,
    1.4,
    1.5,
    1.75,
    2,
    2.5,
    3,
    4,
    6,
    10,
)
# The sweeps in which a flat image melts, even near the prior's transition.
_SETTLING = 150
# Images from each chain, and the sweeps between them that make them nearly independent.
_DRAWS = 6
_APART = 25
# Of EM for β: the first half of a step's sweeps let the chains follow the new β.
_SWEEPS_A_STEP = 10
# The iterates are noisy, so the means of two windows are compared.
_WINDOW = 5
_MOST_STEPS = 200
# Of β: less than its sampling error.
_SETTLED = 0.005
# The share of the lit bins, in the middle, that the moment statistic uses: the paper's 21 of 44.
_CENTRAL = 21 / 44


class Draws(NamedTuple):
    images: Array  # (y, x, draw)
    energy: float  # the mean of V


def draw_from_prior(
    method: GibbsMethod, geometry: Geometry, inside: Array, key: list[int], rounds: int = _DRAWS
) -> Draws:
    """Eight chains from a flat image, which melts at a low β and is near equilibrium at a high
    one; a random start would stay broken into domains. Each gives `rounds` images."""
    gibbs, unit = method.gibbs(geometry), method.replace(beta=1.0).gibbs(geometry)
    bonds = gibbs.prior.bonds(inside[..., None])[..., 0]
    lattice, counted = gibbs.field(bonds, inside), unit.field(bonds, inside)
    flat = inside[..., None] * gibbs.maximum / 2
    chains = Chains(gibbs, lattice, no_evidence(lattice), flat, key)
    images, energies = [], []
    for number in range(_SETTLING + rounds * _APART):
        chains.sweep(number)
        if number >= _SETTLING and number % 5 == 0:
            energies.append(chains.prior_energy(counted))
        if number >= _SETTLING and (number - _SETTLING + 1) % _APART == 0:
            images.append(chains.image)
    return Draws(np.concatenate(images, axis=-1), float(np.mean(energies)))


class Curve(NamedTuple):
    """The expectation of a statistic under the prior, which falls with β."""

    betas: Array
    values: Array

    def root(self, value: float) -> float:
        """Held to the curve's ends."""
        falling = scipy.optimize.isotonic_regression(self.values, increasing=False).x
        knots, first = np.unique(-falling, return_index=True)
        if len(knots) < 2:
            raise InputError(
                "the support is too small for β to be estimated, or the counts too few to outline "
                "one; pass --beta, or a larger --support"
            )
        # A flat stretch stands for its middle.
        betas = np.add.reduceat(self.betas, first) / np.diff(first, append=len(falling))
        inverse = scipy.interpolate.PchipInterpolator(knots, betas)
        return float(inverse(np.clip(-value, knots[0], knots[-1])))


def by_em(pilot: LocalProblem, method: GibbsMethod, curve: Curve, beta: float) -> list[float]:
    """The iterates from `beta` on until they stop drifting, and then the mean of the last few."""
    unit = method.replace(beta=1.0)
    penalty, gibbs = Penalty(pilot, unit), unit.gibbs(pilot.geometry)
    lattice, evidence, key = posteriors(pilot, unit, penalty)[0]
    first = gibbs.allowed(first_image(pilot) * penalty.inside)
    chains = Chains(gibbs, lattice, evidence, first, key)
    path = [beta]
    for step in range(_MOST_STEPS):
        chains.field = lattice._replace(weights=plain(lattice.weights * path[-1]))
        chains.refresh()
        energies = []
        for sweep in range(_SWEEPS_A_STEP):
            chains.sweep(step * _SWEEPS_A_STEP + sweep)
            if sweep >= _SWEEPS_A_STEP // 2:
                energies.append(chains.prior_energy(lattice))
        path.append(curve.root(float(np.mean(energies))))
        recent = np.mean(path[-_WINDOW:])
        before = np.mean(path[-2 * _WINDOW : -_WINDOW] or [np.inf])
        if step >= 2 * _WINDOW and abs(recent - before) <= _SETTLED * recent:
            break
    return [*path, float(recent)]


class Roughness:
    """The statistic M of one slice: squared differences of adjacent bins, each over its row sum."""

    def __init__(self, model: EmissionModel, inside: Array) -> None:
        if model.counts.ndim != 3:
            raise InputError(
                "the moment estimate is for scans without time bins; use beta_estimator em"
            )
        self._model, self._matrix = model, model.operator.columns().of_lane(model.counts.shape[:2])
        self._sums = self._project(inside)
        lit = self._sums > 1e-3 * self._sums.max()
        rank, width = np.cumsum(lit, axis=1) - 0.5, lit.sum(axis=1, keepdims=True)
        central = lit & (np.abs(rank - width / 2) <= _CENTRAL * width / 2 + 0.5)
        self._pairs = (central[:, 1:] & central[:, :-1])[..., 0]

    def _project(self, images: Array) -> Array:
        projections = self._matrix @ plain(images).reshape(-1, images.shape[-1])
        efficiency = 1 if self._model.efficiency is None else self._model.efficiency
        return (
            projections.reshape(*self._model.counts.shape[:2], -1).astype(np.float64) * efficiency
        )

    def _squares(self, projections: Array) -> float:
        steps = np.diff(divide(projections, self._sums), axis=1)[self._pairs]
        return float((steps**2).sum(axis=0).mean())

    def expected(self, images: Array) -> float:
        """The mean over images (y, x, draw) of equation 6.5."""
        return self._squares(self._project(images))

    def observed(self) -> float:
        """Equation 6.4, with both terms for the Poisson variance inside the sum."""
        noise = divide(self._model.counts, self._sums**2)
        of_noise = float((noise[:, 1:] + noise[:, :-1])[self._pairs].sum())
        return self._squares(self._model.net_counts()) - of_noise
