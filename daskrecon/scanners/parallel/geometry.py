"""A gamma camera, a rebinned PET scanner or a parallel beam."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from daskrecon.arrays import Array
from daskrecon.geometry.rotating import Rotating
from daskrecon.scanners.parallel.collimator import PSF, check_slope, read_psf
from daskrecon.specs import FromArray, Positive


class ParallelBeam(Rotating):
    """A gamma camera, a rebinned PET scanner, or a parallel X-ray or neutron beam.

    A point (x, y) falls at bin ``center + (x cos a - y sin a) / bin_size``, and the camera lies
    towards (-sin a, -cos a).

    Parameters
    ----------
    angles : array_like
        Degrees, one for each view, in any order and spacing.
    bins : int
        Bins in each row.
    bin_size : float, optional
        In mm. Without it, lengths are in bins and attenuation is per bin.
    center : float, optional
        The bin that the rotation axis falls on; the middle by default.
    size, pixel_size : one number or (y, x), optional
        The grid. By default a pixel is as wide as a bin, and the grid as wide as the detector.
    slice_size : float, optional
        The bin size by default.
    circle : bool
        Keep the pixels outside the inscribed circle at zero.
    modality : {"spect", "pet"}
        How an attenuation map acts: on the way to the camera, or along the whole line.
    radius : float or array_like, optional
        From the axis to the collimator's face in mm: one value, or one for each view.
    psf : PSF or (sigma0, slope), optional
        The collimator's blur. It needs `radius`.
    """

    name: Literal["parallel"] = "parallel"
    modality: Literal["spect", "pet"] = "spect"
    radius: Annotated[tuple[Positive, ...], FromArray] | None = None
    psf: PSF | None = None

    _read_psf = field_validator("psf", mode="before")(read_psf)

    @model_validator(mode="after")
    def _check_camera(self) -> Self:
        self.check_radii(self.radius)
        if self.psf is None:
            return self
        if self.modality == "pet":
            raise ValueError("psf is a collimator's blur, and a PET scan has none; leave it out")
        if self.radius is None:
            raise ValueError("collimator blur needs the orbit's radius; pass --radius in mm")
        check_slope(self.psf)
        return self

    @property
    def is_pet(self) -> bool:
        return self.modality == "pet"

    @property
    def is_parallel(self) -> bool:
        return True

    @property
    def has_blurred_strips(self) -> bool:
        return self.psf is not None

    @property
    def axial_blur_variance(self) -> float:
        return float(self.psf.variance(self.radii.mean())) if self.psf and self.psf.axial else 0.0

    def axial_blur_reach(self, radius_of_grid: float) -> float:
        if not (self.psf and self.psf.axial):
            return 0.0
        return 3 * math.sqrt(self.psf.variance(self.radii.max() + radius_of_grid / 2))

    @property
    def couples_slices(self) -> bool:
        return self.psf is not None and self.psf.axial

    def uncoupled(self) -> Self:
        return self.replace(psf=self.psf.replace(axial=False)) if self.psf else self

    @property
    def radii(self) -> Array:
        """One for each view; zero where the orbit is unknown."""
        return np.broadcast_to(self.radius or 0.0, len(self.angles))

    def describe(self) -> dict[str, Any]:
        facts = super().describe()
        if self.radius:
            low, high = min(self.radius), max(self.radius)
            facts["radius"] = f"{low:g} mm" if low == high else f"{low:g} to {high:g} mm"
        if self.psf:
            facts["blur"] = self.psf.describe()
        return facts
