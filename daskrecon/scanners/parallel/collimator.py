"""The blur of a parallel-hole collimator."""

from typing import Any, Self

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.specs import NonNegative, Spec


class PSF(Spec):
    """A Gaussian whose variance at depth d is ``(sigma0 + slope d)² + intrinsic_sigma²``.

    Parameters
    ----------
    sigma0, intrinsic_sigma : float
        Standard deviations in mm. Depth counts from the collimator's face.
    slope : float
        Millimeters of sigma for each millimeter of depth.
    axial : bool
        Blur between slices too. Without it the slices stay independent.
    """

    sigma0: NonNegative
    slope: NonNegative
    intrinsic_sigma: NonNegative = 0.0
    axial: bool = True

    @classmethod
    def from_collimator(
        cls, *, hole_diameter: float, hole_length: float, intrinsic_fwhm: float = 0.0
    ) -> Self:
        """The blur of holes whose FWHM is ``diameter (1 + depth / length)``; all in mm.

        To allow for septal penetration, shorten the length by 2/μ of the septa.
        """
        if not 0 < hole_diameter < hole_length:
            raise InputError(
                "a collimator's holes should be longer than they are wide, but the diameter is "
                f"{hole_diameter:g} mm and the length {hole_length:g} mm"
            )
        sigma0 = hole_diameter / FWHM_PER_SIGMA
        return cls(
            sigma0=sigma0,
            slope=sigma0 / hole_length,
            intrinsic_sigma=intrinsic_fwhm / FWHM_PER_SIGMA,
        )

    def variance(self, depth: Array) -> Array:
        """In mm², at depths in mm."""
        return (self.sigma0 + self.slope * np.maximum(depth, 0)) ** 2 + self.intrinsic_sigma**2

    def describe(self) -> str:
        """Internal."""
        return f"sigma {self.sigma0:.4g} mm + {self.slope:.4g} x depth"


def read_psf(value: Any) -> Any:
    if isinstance(value, tuple | list):
        if len(value) != 2:
            raise ValueError(f"psf should be two numbers, SIGMA0_MM,SLOPE, but is {value}")
        return PSF(sigma0=value[0], slope=value[1])
    return value


def check_slope(psf: PSF | None) -> None:
    if psf and psf.slope > 1:
        raise ValueError(
            f"the slope of psf should be near 0.02 mm per mm, but is {psf.slope:g}; the order is "
            "SIGMA0_MM,SLOPE"
        )
