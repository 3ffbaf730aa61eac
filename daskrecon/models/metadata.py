"""What a scan says beside its geometry and its arrays."""

import math
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from daskrecon.geometry.base import Geometry
from daskrecon.models.clock import Interval
from daskrecon.specs import FromArray, Positive, Spec

Kind: TypeAlias = Literal["emission", "transmission", "line-integrals"]

MOST_FRAMES = 4096


class PetEnergyWindow(Spec):
    """Of a PET scanner: its levels in keV, and its FWHM at 511 keV as a share of that."""

    levels: Annotated[tuple[Positive, Positive], FromArray] = (425.0, 650.0)
    resolution: Annotated[float, Field(gt=0.01, lt=0.5)] = 0.145

    @model_validator(mode="after")
    def _holds_the_peak(self) -> Self:
        if not 170 < self.levels[0] < 511 < self.levels[1]:
            raise ValueError(f"the energy window should hold 511 keV, but is {self.levels}")
        return self


class Frames(Spec):
    """A scan's gates or time frames."""

    # How long each one counted, as a multiple of the file's first.
    exposures: Annotated[
        tuple[Positive, ...], Field(min_length=1, max_length=MOST_FRAMES), FromArray
    ]
    # The start and the duration of each in seconds; of gates, within the cycle.
    times: Annotated[tuple[tuple[float, Positive], ...], FromArray] | None = None
    gated: bool = False
    first: int = 0  # its number in the file
    reference: float = 0.0  # the time that decay is corrected to

    @classmethod
    def timed(cls, starts: Any, durations: Any) -> Self:
        times = list(zip(starts, durations, strict=True))
        return cls(exposures=[each / durations[0] for each in durations], times=times)

    @property
    def count(self) -> int:
        return len(self.exposures)

    @property
    def decays(self) -> bool:
        """Whether the frames follow one another, at known times."""
        return self.times is not None and not self.gated

    def selected(self, span: range) -> Self:
        cut = slice(span.start, span.stop)
        times = self.times and self.times[cut]
        return self.replace(
            exposures=self.exposures[cut], times=times, first=self.first + span.start
        )

    def timing(self, whole: Interval) -> tuple[list[tuple[Interval, float]], float | None]:
        """Each one's interval and sensitivity, and the seconds that the file's first counted for.

        Gates all span the `whole` scan.
        """
        if self.decays and self.times:
            unit = self.times[0][1] / self.exposures[0]
            pairs = zip(self.times, self.exposures, strict=True)
            return [
                (Interval(start=a, duration=d, seconds=e * unit), 1.0) for (a, d), e in pairs
            ], unit
        return [(whole, each) for each in self.exposures], whole.seconds

    def name_of(self, index: int) -> str:
        start, duration = self.times[index] if self.times else (0, 0)
        span = f", {start:g} to {start + duration:g} s" * bool(duration)
        return f"{'gate' if self.gated else 'frame'} {self.first + index}{span}"

    def describe(self) -> str:
        seconds = f", from {self.times[0][0]:g} to {sum(self.times[-1]):g} s" if self.times else ""
        return f"{self.count} {'gates' if self.gated else 'time frames'}{seconds}"


class ScanMetadata(Spec):
    """What a scan says beside its geometry and its arrays."""

    kind: Kind = "emission"
    flat: bool = False
    first_slice: int = 0
    origin: Annotated[tuple[float, float, float], FromArray] = (0.0, 0.0, 0.0)
    calibration: Positive | None = None
    roi_names: tuple[str, ...] = ()
    scatter: PetEnergyWindow | None = None  # that scatter is to be simulated for
    frames: Frames | None = None
    # A result's record of how the scan was timed. They follow from its clock.
    half_life: Positive | None = None
    duration: Positive | None = None
    exposure: Positive | None = None

    def gain(self, geometry: Geometry) -> float:
        """The counts for each unit of an emission image at an exposure of one, beside the
        projector's own share."""
        if not self.calibration:
            return 1.0
        milliliters = math.prod(geometry.voxel_size) / 1000
        return (milliliters if geometry.voxels_hold_totals else 1) / self.calibration

    def units(self, geometry: Geometry) -> str:
        if self.kind != "emission":
            return "1/cm" if geometry.in_mm else "1/bin"
        return "Bq/mL" if self.calibration else geometry.emission_units
