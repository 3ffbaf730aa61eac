"""What a scan says beside its geometry and its arrays."""

import math
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from daskrecon.geometry.base import Geometry
from daskrecon.specs import FromArray, Positive, Spec

Kind: TypeAlias = Literal["emission", "transmission", "line-integrals"]


class EnergyWindow(Spec):
    """Of a PET scanner: its levels in keV, and its FWHM at 511 keV as a share of that."""

    levels: Annotated[tuple[Positive, Positive], FromArray] = (425.0, 650.0)
    resolution: Annotated[float, Field(gt=0.01, lt=0.5)] = 0.145

    @model_validator(mode="after")
    def _holds_the_peak(self) -> Self:
        if not 170 < self.levels[0] < 511 < self.levels[1]:
            raise ValueError(f"the energy window should hold 511 keV, but is {self.levels}")
        return self


class ScanFacts(Spec):
    """What a scan says beside its geometry and its arrays."""

    kind: Kind = "emission"
    flat: bool = False
    first_slice: int = 0
    origin: Annotated[tuple[float, float, float], FromArray] = (0.0, 0.0, 0.0)
    calibration: Positive | None = None
    half_life: Positive | None = None
    duration: Positive | None = None
    roi_names: tuple[str, ...] = ()
    scatter: EnergyWindow | None = None  # that scatter is to be simulated for

    def gain(self, geometry: Geometry) -> float:
        """The counts for each unit of an emission image, beside the projector's own share."""
        gain = 1.0
        if self.calibration:
            milliliters = math.prod(geometry.voxel_size) / 1000
            gain = (milliliters if geometry.voxels_hold_totals else 1) / self.calibration
        if self.half_life and self.duration:
            decays = math.log(2) * self.duration / self.half_life
            gain *= -math.expm1(-decays) / decays
        return gain

    def units(self, geometry: Geometry) -> str:
        if self.kind != "emission":
            return "1/cm" if geometry.in_mm else "1/bin"
        return "Bq/mL" if self.calibration else geometry.emission_units
