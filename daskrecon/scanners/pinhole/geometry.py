"""A gamma camera behind one pinhole or several."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from daskrecon.arrays import Array
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.scanners.converging.geometry import Focus, Panel
from daskrecon.specs import FromOneOrTwo, NonNegative, Positive, Spec

Angle = Annotated[float, Field(gt=-80, lt=80)]


class Hole(Spec):
    across: float = 0.0
    along: float = 0.0
    out: float = 0.0
    diameter: Positive | None = None
    acceptance: Annotated[float, Field(gt=0, le=90)] = 90.0
    tilt: Annotated[tuple[Angle, Angle], FromOneOrTwo] = (0.0, 0.0)
    view: Annotated[int, Field(ge=0)] | None = None


class Pinhole(Panel):
    """Holes between the axis and a flat detector, which turn the picture over.

    A hole passes photons as ``diameter² cos³ θ / h²``, with h the distance from its plane and θ
    from the detector's normal. A voxel holds the counts that it would give in one view, through a
    hole of `hole_diameter`, if it lay on the axis straight before it. The aperture's shadow is
    taken as a Gaussian of the same variance.

    Parameters
    ----------
    angles, bins, bin_size, center, rows, row_size, row_center
        As for `ConeBeam`.
    source_distance, detector_distance : float
        In mm: from the detector to the holes, and to the axis. `radius` has the latter by view.
    hole_diameter : float
        In mm, the effective one; zero leaves out the aperture's blur.
    intrinsic_fwhm : float
        Of the detector, in mm.
    holes : sequence of dict, optional
        By default one in the middle. Each may have: "across" and "along", its place in mm along the
        bins and the rows; "out", towards the detector; a "diameter" of its own; "acceptance", the
        half angle of its cone in degrees; "tilt", that cone's towards rising bins and rows; and
        "view", if it is in that one alone.
    size, pixel_size, slices, slice_size, circle
        By default the detector scaled to the axis, as far as that stays clear of the holes.
    """

    name: Literal["pinhole"] = "pinhole"
    hole_diameter: NonNegative = 0.0
    intrinsic_fwhm: NonNegative = 0.0
    holes: (
        Annotated[tuple[Hole, ...], Field(min_length=1, max_length=1 << 16, fail_fast=True)] | None
    ) = None

    inverts: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check_holes(self) -> Self:
        if any(hole.out >= self.source_distance for hole in self._holes):
            raise ValueError("a hole lies behind the detector; its 'out' is in mm")
        if any((hole.view or 0) >= len(self.angles) for hole in self._holes):
            raise ValueError(f"a hole's view should be one of 0:{len(self.angles)}")
        if not self.hole_diameter and any(hole.diameter for hole in self._holes):
            raise ValueError("holes with diameters of their own need a hole_diameter to count by")
        if max(self.hole_diameter, self.intrinsic_fwhm) > self.bins * self.bin_size / 4:
            raise ValueError("hole_diameter and intrinsic_fwhm are in mm, and should be a few")
        return self

    @property
    def _holes(self) -> tuple[Hole, ...]:
        return self.holes or (Hole(),)

    @property
    def _focal_lengths(self) -> list[float]:
        return [self.source_distance - hole.out for hole in self._holes]

    @property
    def all_foci(self) -> list[Focus]:
        return [self._focus(hole) for hole in self._holes]

    def foci(self, view: int) -> list[Focus]:
        return [self._focus(hole) for hole in self._holes if hole.view in (None, view)]

    def _focus(self, hole: Hole) -> Focus:
        own = hole.model_copy(update={"view": None})
        return Focus(hole.across, hole.along, self.source_distance - hole.out, own)

    def aperture(self, focus: Focus) -> float:
        return focus.hole.diameter or self.hole_diameter

    @property
    def detector_sigma(self) -> float:
        return self.intrinsic_fwhm / FWHM_PER_SIGMA

    def blur(self, focus: Focus, depths: Array) -> tuple[Array, Array] | None:
        if not self.hole_diameter and not self.intrinsic_fwhm:
            return None
        shadow = self.aperture(focus) * (1 + focus.away / abs(depths))
        variance = (shadow / 4) ** 2 + self.detector_sigma**2
        return variance, variance

    def describe(self) -> dict[str, Any]:
        holes = f"{len(self.foci(0))} in the first view, of {self.hole_diameter:g} mm"
        return super().describe() | {
            "holes": f"{holes}; the detector blurs by {self.intrinsic_fwhm:g} mm"
        }
