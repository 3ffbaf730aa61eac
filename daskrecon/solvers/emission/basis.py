"""Images that are built from blobs: the sieve's Gaussians, or kernel EM's."""

from collections.abc import Collection, Mapping
from typing import Self

import numpy as np
from pydantic import model_validator

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.subpixels import spread
from daskrecon.models.metadata import Kind
from daskrecon.operators.composed import ImageMap
from daskrecon.operators.gaussian import Blur
from daskrecon.operators.kernel_em import Kernel, KernelOptions
from daskrecon.solvers.base import Method
from daskrecon.solvers.problem import Field, LocalProblem, Problem
from daskrecon.specs import Positive

# Of the anatomy's deviation over the field: above its usual noise, and below that between tissues.
_CONTRAST = 0.25
_WIDEST_KERNEL = 8  # voxels; the work grows as its cube


class BasisMethod(Method):
    """The base of methods whose unknowns may be the weights of blobs, and not the voxels.

    Parameters
    ----------
    sieve : float, optional
        Build each slice from Gaussians of this FWHM in mm (Snyder and Miller, 1985).
    kernel : float, optional
        Kernel EM: build the image from Gaussians of this FWHM in mm, which stop at the edges of
        the scan's `anatomy` (Wang and Qi, 2015).
    kernel_contrast : float, optional
        The deviation of a Gaussian in the anatomy's values, which weighs each neighbor too; by
        default a share of their spread.
    """

    sieve: Positive | None = None
    kernel: Positive | None = None
    kernel_contrast: Positive | None = None

    @model_validator(mode="after")
    def _one_basis(self) -> Self:
        if self.kernel and self.sieve:
            raise ValueError("kernel and sieve each say what the image is built from; give one")
        if self.kernel_contrast and not self.kernel:
            raise ValueError(f"{self.name} has no option kernel_contrast without a kernel")
        return self

    @property
    def kernel_options(self) -> KernelOptions | None:
        if not self.kernel:
            return None
        return KernelOptions(self.kernel, self.kernel_contrast or 1.0, self._reaches_across)

    @property
    def _reaches_across(self) -> bool:
        return bool(self.kernel) and getattr(self, "dimensions", None) != 2

    @property
    def couples_slices(self) -> bool:
        return self._reaches_across or super().couples_slices

    @property
    def needs_whole_volume(self) -> bool:
        return self._reaches_across or super().needs_whole_volume

    @property
    def needs_tuning(self) -> bool:
        return (bool(self.kernel) and self.kernel_contrast is None) or super().needs_tuning

    def with_fineness(self, factor: int) -> Self:
        return self if self.sieve or self.kernel else super().with_fineness(factor)

    def tuned(self, pilot: LocalProblem) -> Self:
        """The kernel comes first, since all else is chosen through it."""
        if not self.kernel or self.kernel_contrast:
            return super().tuned(pilot)
        anatomy = np.asarray(pilot.given("anatomy"))[pilot.geometry.grid.support]
        if not (deviation := float(anatomy.std(dtype=np.float64))):
            raise InputError("the anatomy is flat where the counts are; pass --kernel-contrast")
        return self.replace(kernel_contrast=float(f"{_CONTRAST * deviation:.3g}"))

    def basis(self, geometry: Geometry, layers: Mapping[str, Array]) -> tuple[ImageMap, ...]:
        if options := self.kernel_options:
            return (Kernel(geometry, options, spread(layers["anatomy"], self.fineness)),)
        return (Blur(geometry, self.sieve),) if self.sieve else ()

    def built(self, problem: Problem, weights: Field) -> Field:
        """Internal: the image that the unknowns stand for."""
        if options := self.kernel_options:
            anatomy = problem.given("anatomy")
            return problem.each(_built, weights, problem.geometry, options, anatomy)
        if self.sieve:
            return problem.each(Blur(problem.geometry, self.sieve).forward, weights)
        return weights

    def check(self, geometry: Geometry, kind: Kind, layers: Collection[str]) -> None:
        super().check(geometry, kind, layers)
        if not (options := self.kernel_options):
            return
        if "anatomy" not in layers:
            raise InputError("kernel EM needs an anatomical image; pass --anatomy FILE")
        if not 1 <= (radius := max(options.radii(geometry))) <= _WIDEST_KERNEL:
            raise InputError(
                f"the kernel should reach 1 to {_WIDEST_KERNEL} voxels, but one of FWHM "
                f"{options.fwhm:g} reaches {radius}; give it in mm, about three voxels wide"
            )


def _built(image: Array, geometry: Geometry, options: KernelOptions, anatomy: Array) -> Array:
    return Kernel(geometry, options, anatomy).forward(image)
