"""A fan beam, or a fan-beam collimator."""

import math
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from daskrecon.arrays import Array
from daskrecon.scanners.converging.geometry import Converging, Focus
from daskrecon.scanners.parallel.collimator import PSF, check_slope, read_psf


class FanBeam(Converging):
    """Lines that meet in a focus beyond the axis, within each slice.

    With s and t as a point's place along the bins and towards the detector, as for `ParallelBeam`,
    it falls at bin ``center + s D / (D - d + t) / bin_size``. An emission voxel holds the counts
    that parallel holes of the same make would get from it in one view.

    Parameters
    ----------
    angles, bins, bin_size, center, size, pixel_size, circle
        As for `ParallelBeam`. By default a pixel is a bin, scaled to the axis.
    source_distance, detector_distance : float
        D and d, in mm: from the detector, or the collimator's face, to the focus and to the axis.
    curved : bool
        The bins lie on an arc about the focus, at equal angles.
    radius : array_like, optional
        Each view's `detector_distance`, for an orbit that is no circle.
    psf : PSF or (sigma0, slope), optional
        The collimator's blur, in the patient.
    slice_size : float, optional
        The bin size by default.
    """

    name: Literal["fan"] = "fan"
    curved: bool = False
    psf: PSF | None = None

    _read_psf = field_validator("psf", mode="before")(read_psf)

    @model_validator(mode="after")
    def _check_fan(self) -> Self:
        check_slope(self.psf)
        if abs(self.fan_angles).max() > math.radians(80):
            raise ValueError("the fan is over 160° wide; source_distance and bin_size are in mm")
        return self

    @property
    def is_curved(self) -> bool:
        return self.curved

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        return (self.slice_size or self.bin_size, *self.grid.spacing)

    @property
    def couples_slices(self) -> bool:
        return self.psf is not None and self.psf.axial

    def uncoupled(self) -> Self:
        return self.replace(psf=self.psf.replace(axial=False)) if self.psf else self

    def blur(self, focus: Focus, depths: Array) -> tuple[Array, Array] | None:
        if self.psf is None:
            return None
        whole, own = self.psf.variance(focus.away - depths), self.psf.intrinsic_sigma**2
        return (whole - own) * (focus.away / depths) ** 2 + own, whole * self.psf.axial

    def describe(self) -> dict[str, Any]:
        facts = super().describe() | ({"detector": "curved"} if self.curved else {})
        return facts | ({"blur": self.psf.describe()} if self.psf else {})
