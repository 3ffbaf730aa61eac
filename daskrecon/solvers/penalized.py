"""What the methods with a prior share: its options, their defaults, and its terms as fields."""

from abc import abstractmethod
from collections.abc import Collection
from typing import ClassVar, Literal, Self

import numpy as np

from daskrecon.arrays import Array, divide, lane_sums, plain, typical_value
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.grid import Grid
from daskrecon.models.base import Model
from daskrecon.models.priors import FAMILIES, Prior, PriorName, make_potential, neighborhood
from daskrecon.operators.gaussian import blur_in_plane
from daskrecon.solvers.base import Kind, Method
from daskrecon.solvers.problem import Field, Function, LocalProblem, Problem
from daskrecon.specs import Count, NonNegative, Positive

_PROBES = 9


class PenalizedMethod(Method):
    """The base of methods that maximize ``log likelihood - β Σ w ψ(xⱼ, xₖ)``.

    The sum takes each pair of neighbors once, and w is the pixel's width over their distance.

    Parameters
    ----------
    prior : {"quadratic", "huber", "log-cosh", "relative-difference", "geman-mcclure"}
        The potential ψ.
    beta : float, optional
        By default chosen from the noise of a typical slice; `result.method.beta` reports it.
    delta : float, optional
        The potential's scale, in the image's units; by default a share of its typical value.
    gamma : float
        How much the relative difference prior spares edges.
    dimensions : {2, 3}
        Whether neighbors in the adjacent slices count.
    diagonals : bool
        Whether neighbors that share only an edge or a corner count.
    bowsher : int, optional
        Keep only this many neighbors of each voxel: those most like it in the scan's `anatomy`.
    """

    prior: PriorName
    beta: NonNegative | None = None
    delta: Positive | None = None
    gamma: NonNegative = 2.0
    dimensions: Literal[2, 3] = 3
    diagonals: bool = True
    bowsher: Count | None = None

    # The default β puts the prior's curvature at this many times √(Fisher information) / value.
    smoothing: ClassVar[float]

    @abstractmethod
    def rough_image(self, pilot: LocalProblem) -> Array:
        """A quick reconstruction, to take the scale of the image from."""

    @property
    def couples_slices(self) -> bool:
        return self.dimensions == 3 and self.beta != 0

    @property
    def needs_tuning(self) -> bool:
        return self.beta is None or (self.delta is None and self.prior != "quadratic")

    def check(self, geometry: Geometry, kind: Kind, layers: Collection[str]) -> None:
        super().check(geometry, kind, layers)
        if self.bowsher and "anatomy" not in layers:
            raise InputError("Bowsher weights need an anatomical image; pass --anatomy FILE")
        if "anatomy" in layers and self.bowsher is None:
            warn("the anatomical image is not used; pass --bowsher N to keep N neighbors by it")

    def make_prior(self, geometry: Geometry) -> Prior:
        dimensions = 3 if self.couples_slices else 2
        potential = make_potential(self.prior, delta=self.delta or 1.0, gamma=self.gamma)
        steps, weights = neighborhood(geometry.voxel_size, dimensions, self.diagonals)
        return Prior(potential, self.beta or 0.0, steps, weights)

    def tuned(self, pilot: LocalProblem) -> Self:
        grid = pilot.geometry.grid
        image = blur_in_plane(np.maximum(self.rough_image(pilot), 0), grid, 3 * max(grid.spacing))
        if not image.any():
            return self.replace(beta=self.beta or 0.0, delta=self.delta or 1.0)
        typical = typical_value(image)
        delta = self.delta or rounded(FAMILIES[self.prior].default_delta * typical)
        if self.beta is not None:
            return self.replace(delta=delta)
        unit = self.replace(beta=1.0, delta=delta).make_prior(pilot.geometry)
        _, _, second, _, _ = unit.potential.terms(np.float64(typical), np.float64(typical))
        wanted = self.smoothing * np.sqrt(_information(pilot, image, typical)) / typical
        return self.replace(beta=rounded(wanted / (2 * unit.weights.sum() * second)), delta=delta)


def rounded(value: float) -> float:
    """To three digits, which can be typed back in to give the same result."""
    return float(f"{value:.3g}")


def _information(pilot: LocalProblem, image: Array, typical: float) -> float:
    """The Fisher information of a pixel in the object, as the median over a few."""
    candidates = np.flatnonzero(image >= typical / 2)
    probes = candidates[((np.arange(_PROBES) + 0.5) / _PROBES * len(candidates)).astype(int)]
    values = []
    for probe in probes:
        impulse = np.zeros_like(image)
        impulse.flat[probe] = 1
        values.append(pilot.over_all_views(_impulse_information, image, impulse))
    return float(np.median(values))


def _impulse_information(model: Model, image: Array, impulse: Array) -> Array:
    change = model.mean_change(image, impulse).astype(np.float64)
    return lane_sums(divide(change**2, model.mean(image)))


class Penalty:
    """A prior on the fields of a problem."""

    def __init__(self, problem: Problem, method: PenalizedMethod) -> None:
        self._problem = problem
        self.prior = prior = method.make_prior(problem.geometry)
        inside = problem.each(
            _inside, problem.geometry.grid, problem.given("lanes"), problem.given("support")
        )
        anatomy = problem.given("anatomy") if method.bowsher else None
        self.bonds = problem.near(prior.bonds, prior.halo, inside, anatomy, method.bowsher)

    def cost(self, image: Field) -> Field:
        return self._near(self.prior.cost, image)

    def gradient(self, image: Field) -> Field:
        return self._near(self.prior.gradient, image)

    def hessian_diagonal(self, image: Field) -> Field:
        return self._near(self.prior.hessian_diagonal, image)

    def bounding_curvature(self, image: Field) -> Field:
        return self._near(self.prior.bounding_curvature, image)

    def hessian_times(self, image: Field, direction: Field) -> Field:
        return self._near(self.prior.hessian_times, image, direction)

    def _near(self, function: Function, *images: Field) -> Field:
        return self._problem.near(function, self.prior.halo, *images, self.bonds)


def _inside(grid: Grid, lanes: Array, support: Array | None) -> Array:
    inside = plain(np.broadcast_to(grid.support[..., None], (*grid.shape, lanes.shape[-1])))
    return inside if support is None else inside * (support > 0)
