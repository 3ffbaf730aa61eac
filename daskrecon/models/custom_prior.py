"""A prior that the user writes in NumPy."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from daskrecon.arrays import Array, plain, typical_value
from daskrecon.errors import InputError
from daskrecon.models.priors import Descent
from daskrecon.specs import Spec, digest

Function = Annotated[Callable[..., Any] | None, Field(exclude=True)]

# The trial volumes' levels. Within each, the contrast between neighbors spans as many decades.
_LEVELS, _DECADES = (1e-3, 1.0, 1e3), 3
# Relative steps of the differences. The first suits float32, and the last sharp corners.
_STEPS = 1e-3, 1e-5, 1e-7
_AGREEMENT, _ROUNDING = 0.002, 1e-15
# A voxel's curvature is probed together with those this far away, each way.
_APART = 3
# No direction is curved more than twice what a right probe gives.
_MOST_HIDDEN = 3


class CustomPrior(Spec):
    """Your own penalty, for ``SVRG(prior=...)`` and ``OSSPS(prior=...)``, which multiply it by β.

    Each function gets a read-only float64 volume (slice, y, x): the whole one, or with
    ``dimensions=2`` one slice at a time. They may be lambdas and closures, on a cluster too.

    Parameters
    ----------
    cost : callable
        Gives a number, which is lower for likelier images.
    gradient : callable
        Gives the derivative of that, in the volume's shape. It is checked before a job starts.
    curvature : callable, optional
        Gives half the sum of the magnitudes in each row of the Hessian, which sets the step sizes.
        By default it is probed, with 27 gradients, which is exact for adjacent voxels.
    name : str
        What the result calls it. It keeps that and a fingerprint of the values, and no code.
    """

    cost: Function = None
    gradient: Function = None
    curvature: Function = None
    name: str = "custom"
    fingerprint: str | None = None

    @model_validator(mode="after")
    def _has_functions(self) -> Self:
        if self.fingerprint is None and not (self.cost and self.gradient):
            raise ValueError("a CustomPrior needs two functions, cost= and gradient=")
        return self

    def __str__(self) -> str:
        return f"{self.name} (the user's own{f', {self.fingerprint}' * bool(self.fingerprint)})"

    def checked(self, shape: tuple[int, ...]) -> Self:
        """Internal: with its fingerprint, if its gradient is right on volumes of this shape."""
        if not (self.cost and self.gradient):
            raise InputError(
                f"a store keeps only the name of the prior {self}; pass its functions again, with "
                "method.replace(prior=CustomPrior(...))"
            )
        marks: list[str] = []
        for volume, direction in _trials(shape):
            with np.errstate(all="ignore"):
                cost, slope = self._cost(volume), self._image_of("gradient", volume)
                if not np.isfinite([cost, slope.sum()]).all():
                    continue  # it need not hold at every level
                self._compare(volume, direction, slope)
                bends = self._image_of("curvature", volume) if self.curvature else 0
                if not self.curvature and not marks:
                    self._check_probe(volume, direction, slope)
            marks += [f"{each:.6e}" for each in (cost, (slope * direction).sum(), np.sum(bends))]
        if not marks:
            raise InputError(f"the prior {self.name} gives NaN or infinity for positive images")
        return self.replace(fingerprint=digest(marks)[:12])

    def _compare(self, volume: Array, direction: Array, slope: Array) -> None:
        # Along the gradient a wrong factor shows best, and at random a term that it leaves out.
        for way in np.abs(direction) * np.sign(slope), direction:
            stated, size = (slope * way).sum(), np.linalg.norm(slope * way)
            for step in _STEPS:
                above, below = (self._cost(volume + each * way) for each in (step, -step))
                found = (above - below) / (2 * step)
                rounding = _ROUNDING * abs(above) / step  # of a cost with a large constant
                if abs(found - stated) <= _AGREEMENT * max(abs(stated), size) + rounding:
                    break
            else:
                raise InputError(
                    f"the gradient of the prior {self.name} should be the derivative of its cost, "
                    f"but at values near {volume.mean():.2g} it gives a slope of {stated:.4g} "
                    f"where the cost has {found:.4g}; look for a missing factor, sign or neighbor"
                )

    def _check_probe(self, volume: Array, direction: Array, slope: Array) -> None:
        """Voxels that are probed together hide one another's curvature."""
        signs, step = np.sign(direction), _probing_step(volume)
        bend = ((self._image_of("gradient", volume + step * signs) - slope) * signs).sum() / step
        if bend > _MOST_HIDDEN * CustomTerms(self, 1, True)._curvature(volume).sum():
            raise InputError(
                f"the prior {self.name} ties voxels that are not adjacent, so its curvature cannot "
                "be probed; pass a function for it as curvature="
            )

    def _call(self, name: str, volume: Array) -> Any:
        (given := volume.view()).flags.writeable = False
        return getattr(self, name)(given)

    def _cost(self, volume: Array) -> float:
        if np.shape(value := self._call("cost", volume)) != () or value is None:
            raise InputError(
                f"the cost of the prior {self.name} should be one number, but is {value!r:.40}; "
                "return the sum"
            )
        return float(value)

    def _image_of(self, name: str, volume: Array) -> Array:
        if np.shape(values := self._call(name, volume)) != volume.shape:
            raise InputError(
                f"the {name} of the prior {self.name} should have the volume's shape "
                f"{volume.shape}, but has {np.shape(values)}"
            )
        return np.asarray(values, np.float64)


def _trials(shape: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
    """Positive volumes, and a direction that is as small as each voxel's contrast."""
    random = np.random.default_rng(0)
    contrast = np.resize(np.logspace(-_DECADES, 0, 2 * _DECADES + 1).repeat(2), shape[1])[:, None]
    values, direction = (contrast * random.uniform(-0.9, 0.9, shape) for _ in range(2))
    return ((level * (1 + values), level * direction) for level in _LEVELS)


@dataclass(frozen=True, eq=False)
class CustomTerms:
    """As `Prior`, for a `CustomPrior`. Its `bonds` are simply the support."""

    given: CustomPrior
    beta: float
    is_whole: bool  # or each lane is a volume of its own

    halo: ClassVar[int] = 0

    def bonds(self, inside: Array, anatomy: None = None, keep: None = None) -> Array:
        return inside

    def cost(self, image: Array, bonds: Array) -> Array:
        costs = [[self.given._cost(each) / len(each)] * len(each) for each in self._volumes(image)]
        return self._finite("cost", self.beta * np.concatenate(costs))

    def gradient(self, image: Array, bonds: Array) -> Array:
        return self._lanes("gradient", map(self._slope, self._volumes(image)), bonds)

    def descent(self, image: Array, bonds: Array) -> Descent:
        """Without the curvature, which is too slow to probe at each step."""
        return Descent(self.cost(image, bonds), self.gradient(image, bonds), np.zeros(1))

    def hessian_diagonal(self, image: Array, bonds: Array) -> Array:
        return self._lanes("curvature", map(self._curvature, self._volumes(image)), bonds)

    def bounding_curvature(self, image: Array, bonds: Array) -> Array:
        """Most priors are stiffest where the image is flat, as it may become."""
        bends = (
            np.maximum(self._curvature(each), self._curvature(np.full_like(each, _level(each))))
            for each in self._volumes(image)
        )
        return self._lanes("curvature", bends, bonds)

    def hessian_times(self, image: Array, direction: Array, bonds: Array) -> Array:
        def along(volume: Array, way: Array) -> Array:
            step = _STEPS[1] * _level(volume) / (np.abs(way).max() or 1)
            up, down = (self._slope(volume + step * np.maximum(each, 0)) for each in (way, -way))
            return np.asarray((up - down) / step)

        products = map(along, self._volumes(image), self._volumes(direction))
        return self._lanes("gradient", products, bonds)

    def _slope(self, volume: Array) -> Array:
        return self.given._image_of("gradient", volume)

    def _curvature(self, volume: Array) -> Array:
        if self.given.curvature:
            return np.abs(self.given._image_of("curvature", volume))
        slope, step = self._slope(volume), _probing_step(volume)
        total = np.zeros_like(volume)
        for starts in itertools.product(*(range(min(_APART, length)) for length in volume.shape)):
            moved = volume.copy()
            moved[tuple(slice(start, None, _APART) for start in starts)] += step
            total += np.abs(self._slope(moved) - slope)
        return total / (2 * step)

    def _volumes(self, image: Array) -> list[Array]:
        volume = np.ascontiguousarray(np.moveaxis(image, -1, 0), np.float64)
        return [volume] if self.is_whole else list(volume[:, None])

    def _lanes(self, name: str, volumes: Iterator[Array], inside: Array) -> Array:
        values = np.moveaxis(np.concatenate(list(volumes)), 0, -1)
        return self._finite(name, plain(np.where(inside > 0, self.beta * values, 0)))

    def _finite(self, name: str, values: Array) -> Array:
        if not np.isfinite(values).all():
            raise InputError(
                f"the {name} of the prior {self.given.name} should be finite for any image that is "
                "not negative, but is not; add a small number wherever it divides, or takes a "
                "logarithm or a root; or if the steps ran away, give a larger curvature="
            )
        return values


def _probing_step(volume: Array) -> float:
    return _STEPS[0] / 10 * _level(volume)


def _level(volume: Array) -> float:
    return typical_value(volume) if volume.max() > 0 else 1.0
