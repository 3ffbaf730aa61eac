"""What a scan says beside its geometry and its arrays."""

import math
from typing import Annotated, Literal, TypeAlias

from daskrecon.geometry.base import Geometry
from daskrecon.specs import FromArray, Positive, Spec

Kind: TypeAlias = Literal["emission", "transmission", "line-integrals"]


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
