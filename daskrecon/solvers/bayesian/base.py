"""What the Bayesian methods of Geman and McClure (1987) share."""

from collections.abc import Collection
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field as Limits

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.kernels.solving.relaxation import Evidence
from daskrecon.kernels.solving.relaxation import Field as Lattice
from daskrecon.models.custom_prior import CustomPrior
from daskrecon.models.emission import EmissionModel
from daskrecon.models.metadata import Kind
from daskrecon.models.priors import PriorName
from daskrecon.operators.gaussian import blur_in_plane
from daskrecon.solvers.bayesian.chains import Gibbs, evidence_of
from daskrecon.solvers.emission.em import MLEM, EMSolver
from daskrecon.solvers.penalized import PenalizedMethod, pixel_precision
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.problem import Field, LocalProblem, Problem
from daskrecon.specs import Positive, Seed

# Enough for the contrast of small regions, and too few for much noise.
_EM_ITERATIONS = 30
# From about this `pixel_precision` on, smaller pixels gave less error on every object tried.
_PRECISE = 2.5
# How far EM spreads a spot, in pixels: without blur, and with it.
_RINGS = 2, 4
# A spot with a peak fills at most this share of its square.
_PLATEAU = 0.4


class GibbsMethod(PenalizedMethod):
    """The base of the methods on the posterior ``exp(log likelihood - β V)``, slice by slice.

    Parameters
    ----------
    beta : float or "auto"
        By default estimated from a typical slice, within its support or its body's outline.
    beta_estimator : {"em", "moments"}
        By maximum likelihood (equation 6.3), or from the roughness of the counts (6.4 to 6.6).
    maximum : float, optional
        Values run from 0 to this; by default half as much again as the hottest spot of a first EM
        image would be, were it all in one pixel.
    levels : int, optional
        Allow only this many evenly spaced values. By default the range is continuous.
    delta : float, optional
        By default 0.4 of the typical value of a first EM image, as in the paper's experiments.
    seed : int
    """

    prior: PriorName | CustomPrior = "geman-mcclure"
    dimensions: Literal[2] = 2
    resolution: None = None
    beta_estimator: Literal["em", "moments"] = "em"
    maximum: Positive | None = None
    levels: Annotated[int, Limits(ge=2, le=65536)] | None = None
    seed: Seed = 0

    splits_views: ClassVar[bool] = False
    maximizes: ClassVar[bool] = False
    extends: ClassVar[bool] = False

    @property
    def needs_tuning(self) -> bool:
        return None in (self.beta, self.delta, self.maximum)

    def with_fineness(self, factor: int) -> Self:
        """The mean of smaller pixels would fall between the `levels`."""
        return self if self.levels else super().with_fineness(factor)

    def tuned(self, pilot: LocalProblem) -> Self:
        """The pixels alone. The rest needs all the slices, and draws from the prior."""
        is_precise = self.may_refine(pilot.geometry) and pixel_precision(self, pilot) > _PRECISE
        return self.with_fineness(2) if is_precise else self

    @property
    def widest_slab(self) -> int:
        """The lanes are chains here, so more slices in a slab gain nothing."""
        return 1

    def check(self, geometry: Geometry, kind: Kind, layers: Collection[str]) -> None:
        super().check(geometry, kind, layers)
        if geometry.couples_slices:
            raise InputError(
                f"{self.name} needs slices that are independent, but axial collimator blur couples "
                "them; pass --no-axial-blur to keep the blur within each slice, or use svrg"
            )

    def gibbs(self, geometry: Geometry) -> Gibbs:
        if self.maximum is None or self.beta is None or self.delta is None:
            raise InputError(
                "the Gibbs prior needs beta, delta and maximum, or a scan to take them from"
            )
        return Gibbs(self.make_prior(geometry), self.maximum, self.levels)

    def rough_image(self, pilot: LocalProblem) -> Array:
        return first_image(pilot)


def first_image(problem: Problem) -> Field:
    """The user's, or that of EM, slightly smoothed."""
    if (given := problem.given("start")) is not None:
        return given
    solver = EMSolver(problem, MLEM())
    state = solver.start()
    for iteration in range(_EM_ITERATIONS):
        state = solver.step(state, iteration)
    grid = problem.geometry.grid
    return problem.each(blur_in_plane, state["image"], grid, 1.5 * min(grid.spacing))


def hottest_spot(image: Array, geometry: Geometry) -> float:
    """EM spreads a small lesion out. This gathers what stands above each ring around a pixel."""
    hottest = float(image.max())
    # The wider ring takes in a small organ too, and a needlessly wide range slows the chains.
    for radius in _RINGS[: 1 + geometry.has_blurred_strips]:
        ring = np.pad(np.zeros((2 * radius - 1,) * 2, bool), 1, constant_values=True)
        for cut in np.moveaxis(np.pad(image, [(radius, radius)] * 2 + [(0, 0)]), -1, 0):
            squares = np.lib.stride_tricks.sliding_window_view(cut, ring.shape)
            middles = squares[..., radius, radius]
            # Only a pixel that is the highest of its neighbors can be a spot's middle.
            near = squares[..., radius - 1 : radius + 2, radius - 1 : radius + 2].max(axis=(2, 3))
            spots = squares[(middles >= near) & (middles > 0)]
            bases = spots[:, ring].max(axis=1, initial=0)
            above = np.maximum(spots[:, ~ring] - bases[:, None], 0)
            # A round plateau is no spot: most of it stands as high as its middle.
            is_peaked = above.sum(axis=1) < _PLATEAU * (~ring).sum() * above.max(axis=1, initial=0)
            hottest = float(np.max((bases + above.sum(axis=1))[is_peaked], initial=hottest))
    return hottest


class Posterior(NamedTuple):
    """Of one slice."""

    lattice: Lattice
    evidence: Evidence
    key: list[int]


def posteriors(problem: Problem, method: GibbsMethod, penalty: Penalty) -> Field:
    """A list with one for each lane."""
    gibbs, lanes = method.gibbs(problem.geometry), problem.given("lanes")
    return problem.over_views(
        _prepare_slices, 0, gibbs, penalty.bonds, penalty.inside, lanes, method.seed
    )


def _prepare_slices(
    model: EmissionModel, gibbs: Gibbs, bonds: Array, inside: Array, lanes: Array, seed: int
) -> list[Posterior]:
    lattices = [gibbs.field(bonds[..., lane], inside[..., lane]) for lane in range(lanes.shape[-1])]
    keys = [[seed, *key] for key in np.transpose(lanes).tolist()]
    return list(map(Posterior, lattices, evidence_of(model, lattices), keys))
