"""What the methods with a prior share: its options, and their choice from the data."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field as Limits
from pydantic import field_validator, model_validator

from daskrecon.arrays import Array, divide, lane_sums, typical_value
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.subpixels import finer
from daskrecon.models.base import Model
from daskrecon.models.custom_prior import CustomPrior
from daskrecon.models.events import EventModel
from daskrecon.models.metadata import Kind
from daskrecon.models.priors import FAMILIES, Prior, PriorName, make_potential, neighborhood
from daskrecon.operators.gaussian import blur_in_plane, gaussian_taps
from daskrecon.solvers.balance import review_balance
from daskrecon.solvers.base import Method
from daskrecon.solvers.loop import solved
from daskrecon.solvers.problem import LocalProblem
from daskrecon.solvers.resolution import beta_for, resolution, stand_in
from daskrecon.solvers.stopping import NEAR
from daskrecon.specs import Count, NonNegative, Positive

# The pixels whose information is averaged. More would share too many rays.
_PROBES = 9
# The information changes slowly from view to view, so about this many stand for all.
_PROBED_VIEWS = 200
# Smaller pixels gain once the noise asks for less than this many times the least β.
_NEAR_THE_FLOOR = 2.0
# They take four times as long, which beyond a grid of this side is for the user to decide.
_MOST_REFINED = 512
# Pixels of less than this share of a bin follow an edge well enough.
_FINE_ALREADY = 0.75


class PenalizedMethod(Method):
    """The base of methods that maximize ``log likelihood - β Σ w ψ(xⱼ, xₖ)``.

    The sum takes each pair of neighbors once, and w is the pixel's width over their distance.

    Parameters
    ----------
    prior : {"quadratic", "huber", "log-cosh", "relative-difference", "geman-mcclure"}
        The potential ψ. Or a `CustomPrior` in place of the whole sum, for which β is 1 by default.
    beta : float, optional
        By default chosen from the noise of a typical slice; `result.method.beta` reports it.
    resolution : float, optional
        In place of `beta`: the in-plane FWHM in mm to reach, as `measure_resolution` defines it.
        It is met on noise-free data of a typical slice: the scan's truth, or a segmented image.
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
    subpixels : int, optional
        Solve on pixels this many times smaller each way, and give their means. By default 2 where
        β is chosen from the data, the counts are many, and the grid is up to 512 pixels across.
    """

    prior: PriorName | CustomPrior
    beta: NonNegative | None = None
    resolution: Positive | None = None
    delta: Positive | None = None
    gamma: NonNegative = 2.0
    dimensions: Literal[2, 3] = 3
    diagonals: bool = True
    bowsher: Count | None = None
    subpixels: Annotated[int, Limits(ge=1, le=4)] | None = None

    # The default β makes the prior's curvature this many times √(Fisher information) / value, and
    # the square root of the object's width in pixels. That is near the least error on phantoms.
    smoothing: ClassVar[float]
    maximizes: ClassVar[bool] = True

    @field_validator("beta", mode="before")
    @classmethod
    def _auto_is_open(cls, value: object) -> object:
        return None if isinstance(value, str) and value == "auto" else value

    @model_validator(mode="after")
    def _one_weight(self) -> Self:
        if self.beta is not None and self.resolution is not None:
            raise ValueError("beta and resolution each set the prior's weight; give one of them")
        if self.custom and (self.resolution or self.delta or self.bowsher):
            raise ValueError("resolution, delta and bowsher are for our priors, and not for yours")
        return self

    @property
    def custom(self) -> CustomPrior | None:
        return None if isinstance(self.prior, str) else self.prior

    def with_checked_code(self, geometry: Geometry, slices: int) -> Self:
        if not self.custom:
            return self
        shape = slices if self.dimensions == 3 else 1, *finer(geometry, self.fineness).grid.shape
        beta = 1.0 if self.beta is None else self.beta
        return self.replace(prior=self.custom.checked(shape), beta=beta)

    @property
    def needs_whole_volume(self) -> bool:
        return self.couples_slices and self.custom is not None

    @abstractmethod
    def rough_image(self, pilot: LocalProblem) -> Array:
        """A quick reconstruction, to take the scale of the image from."""

    @property
    def couples_slices(self) -> bool:
        return self.dimensions == 3 and self.beta != 0

    @property
    def fineness(self) -> int:
        return self.subpixels or 1

    def with_fineness(self, factor: int) -> Self:
        is_open = self.subpixels is None and self.beta is None and self.resolution is None
        return self.replace(subpixels=factor) if is_open else self

    @property
    def needs_tuning(self) -> bool:
        has_scale = self.prior != "quadratic" and not self.custom
        return self.beta is None or (self.delta is None and has_scale)

    def check(self, geometry: Geometry, kind: Kind, layers: Collection[str]) -> None:
        super().check(geometry, kind, layers)
        if self.custom and not self.splits_views:
            raise InputError(
                f"{self.name} changes one pixel at a time, which a prior of yours cannot follow; "
                "use SVRG or OSSPS"
            )
        if self.bowsher and "anatomy" not in layers:
            raise InputError("Bowsher weights need an anatomical image; pass --anatomy FILE")
        if "anatomy" in layers and self.bowsher is None and not self.kernel_options:
            warn("the anatomical image is not used; pass --bowsher N to keep N neighbors by it")

    def review(self, history: Mapping[str, Array]) -> None:
        review_balance(history, self.name)
        tolerance = self.options.get("tolerance", 0)
        if not tolerance or "change" not in history:
            return
        ran = f"{self.name} stopped after {len(history['change'])} iterations"
        if (change := history["change"][-1].max()) > tolerance:
            warn(
                f"{ran} while the image still changed by {change:.2g}, above the tolerance of "
                f"{tolerance:g}; raise --iterations"
            )
        elif "distance" in history and (distance := history["distance"][-1].max()) > NEAR:
            is_cut_short = len(history["change"]) >= self.steps
            warn(
                f"{ran}, and may still be {min(distance, 1):.1%} from its optimum; "
                + ("raise --iterations, or --beta" if is_cut_short else "lower --tolerance")
            )

    def make_prior(self, geometry: Geometry) -> Prior:
        assert isinstance(self.prior, str)
        dimensions = 3 if self.couples_slices else 2
        potential = make_potential(self.prior, delta=self.delta or 1.0, gamma=self.gamma)
        steps, weights = neighborhood(geometry.voxel_size, dimensions, self.diagonals)
        return Prior(potential, self.beta or 0.0, steps, weights)

    def tuned(self, pilot: LocalProblem) -> Self:
        """It may only ask for smaller pixels, and is then to be tuned again on those."""
        assert isinstance(self.prior, str)
        image = _smooth_image(self, pilot)
        if not image.any():
            return self.replace(beta=self.beta or 0.0, resolution=None, delta=self.delta or 1.0)
        typical = typical_value(image)
        delta = self.delta or rounded(FAMILIES[self.prior].default_delta * typical)
        if self.beta is not None:
            return self.replace(delta=delta)
        # A lone slice has no neighbors across slices, whatever was asked.
        dimensions = self.dimensions if pilot.coupled else 2
        unit = self.replace(beta=1.0, resolution=None, delta=delta, dimensions=dimensions)
        prior = unit.make_prior(pilot.geometry)
        flat = np.full((3, 3, 3), typical, np.float32)
        curvature = float(prior.hessian_diagonal(flat, prior.bonds(flat))[1, 1, 1])
        inside = image >= typical / 4
        pixels = np.count_nonzero(inside) / np.count_nonzero(inside.any(axis=(0, 1)))
        information, family = _information(pilot, image, typical), FAMILIES[self.prior]
        wanted = self.smoothing * family.strength * np.sqrt(information) / typical * pixels**0.25
        is_near_floor = wanted < _NEAR_THE_FLOOR * family.floor * information
        if is_near_floor and self.may_refine(pilot.geometry):
            return self.with_fineness(2)
        beta = max(wanted, family.floor * information) / curvature
        if self.resolution is not None:
            beta = beta_for(self.resolution, _resolutions(unit, pilot, image), beta)
        return self.replace(beta=rounded(beta), resolution=None, delta=delta)

    def may_refine(self, geometry: Geometry) -> bool:
        """Whether smaller pixels are left to be chosen, and could be."""
        grid = geometry.grid
        is_coarse = min(grid.spacing) > _FINE_ALREADY * geometry.sampling
        is_open = self.with_fineness(2) != self and not self.bowsher
        # In 3-D they cost too much memory, and thin lines would pass between them.
        is_open &= geometry.extent is None
        return is_open and is_coarse and max(grid.shape) <= _MOST_REFINED


def _smooth_image(method: PenalizedMethod, pilot: LocalProblem) -> Array:
    grid = pilot.geometry.grid
    return blur_in_plane(np.maximum(method.rough_image(pilot), 0), grid, 3 * max(grid.spacing))


def pixel_precision(method: PenalizedMethod, pilot: LocalProblem) -> float:
    """The typical value over the deviation of one pixel, if all the others were known."""
    image = _smooth_image(method, pilot)
    if not image.any():
        return 0.0
    typical = typical_value(image)
    return float(typical * np.sqrt(_information(pilot, image, typical)))


def reached_resolution(method: PenalizedMethod, pilot: LocalProblem) -> float:
    """The `resolution` that would give the method's β."""
    unit = method.replace(beta=1.0, dimensions=method.dimensions if pilot.coupled else 2)
    return _resolutions(unit, pilot, _smooth_image(method, pilot))(method.beta or 0.0)


def _resolutions(
    method: PenalizedMethod, pilot: LocalProblem, rough: Array
) -> Callable[[float], float]:
    """A function from β to the FWHM on noise-free data."""
    geometry, flat = pilot.geometry, method.replace(bowsher=None, tolerance=2e-4)
    flat = flat if geometry.extent else flat.replace(dimensions=2)
    truth = pilot.given("truth")
    truth = stand_in(rough) if truth is None else truth
    noise_free = pilot.with_models(lambda each: dataclasses.replace(each, counts=each.mean(truth)))
    # On an object that is the same in every slice, diagonal neighbors there act in the plane too.
    full, own = (
        prior.weights @ (prior.steps[:, :2] ** 2).sum(axis=1)
        for prior in (method.make_prior(geometry), flat.make_prior(geometry))
    )

    def resolution_at(beta: float) -> float:
        solver = flat.replace(beta=beta * full / own).solver(noise_free)
        image = solved(noise_free, solver, method.steps)["image"]
        return resolution(image, truth, geometry.grid, geometry.grid.support)

    return resolution_at


def rounded(value: float) -> float:
    """To three digits, which can be typed back in to give the same result."""
    return float(f"{value:.3g}")


def _information(pilot: LocalProblem, image: Array, typical: float) -> float:
    """The Fisher information of a pixel in the object, as the mean over a few."""
    candidates = np.flatnonzero(image >= typical / 2)
    places = (np.arange(_PROBES) + 0.5) / _PROBES * len(candidates)
    probes = np.unique(candidates[places.astype(int)])
    # With mixed signs, what the probes share along a ray cancels on average.
    impulses = np.zeros_like(image)
    impulses.flat[probes] = np.random.default_rng(0).choice([-1, 1], len(probes))
    stride = max(1, pilot.geometry.sinogram_shape[0] // _PROBED_VIEWS)
    total = float(pilot.over_all_views(_probed_information, image, impulses, stride).sum())
    # Axial blur spreads a voxel's counts over several rows, which one slice cannot show.
    geometry, spread = pilot.geometry, 1.0
    if pilot.coupled and (variance := geometry.axial_blur_variance):
        spread = float(np.square(gaussian_taps(variance / geometry.voxel_size[0] ** 2)).sum())
    return total / len(probes) * spread


def _probed_information(model: Model, image: Array, impulses: Array, stride: int) -> Array:
    if model.operator.geometry.pet_3d or isinstance(model, EventModel):
        # The observed one, which a list has too, so that it gets the β of its histogram.
        change = divide(model.mean_change(image, impulses), model.mean(image))
        return model.by_slice(lane_sums(model.counts * np.square(change, dtype=np.float64)))
    views = len(model.counts)
    some = model.restrict(np.arange(0, views, stride))
    change = some.mean_change(image, impulses).astype(np.float64)
    return lane_sums(divide(change**2, some.mean(image))) * views / len(some.counts)
