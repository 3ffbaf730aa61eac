"""An array of line sources opposite a gamma camera, whose fan beams may overlap."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from daskrecon.arrays import Array, cut
from daskrecon.geometry.base import Beam
from daskrecon.geometry.rotating import Rotating
from daskrecon.scanners.parallel.geometry import ParallelBeam
from daskrecon.specs import FromArray, Positive

_MOST_PAIRS = 1 << 24  # of a bin and a source
_PAIRS_AT_ONCE = 1 << 18


class LineSources(Rotating):
    """The transmission scanner of Yu, Fessler and Ficaro (2000).

    Only the pairs of a source and a bin that it lights have rows in the matrix. A scanning line
    source is the case of many positions and a narrow fan.

    Parameters
    ----------
    angles, bins, bin_size, center, size, pixel_size, slice_size, circle
        As for `ParallelBeam`. The sources turn with the detector.
    positions : array_like
        Of the sources, in mm along the direction of the bins, from the axis.
    strengths : array_like
        Their relative strengths: one, or one each.
    collimation : float
        The whole angle of each fan, in degrees.
    source_distance, detector_distance : float
        From the detector to the line of the sources, and to the axis, in mm.

    Notes
    -----
    A scan's `blank` may be a number, the counts in a bin straight opposite a source of strength
    1; the measured total in each bin, which is then shared out; or have a last axis of sources.
    """

    name: Literal["line-sources"] = "line-sources"
    bin_size: Positive
    positions: Annotated[tuple[float, ...], Field(min_length=1, max_length=4096), FromArray]
    strengths: Annotated[tuple[Positive, ...], FromArray] = (1.0,)
    collimation: Annotated[float, Field(gt=0, lt=120)]
    source_distance: Positive
    detector_distance: Positive

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        if len(self.strengths) not in (1, len(self.positions)):
            raise ValueError(
                f"strengths should be one value or one for each of the {len(self.positions)} "
                f"positions, but has {len(self.strengths)}"
            )
        if self.source_distance - self.detector_distance < 1.05 * self.grid.reach:
            raise ValueError(
                f"the sources are {self.source_distance - self.detector_distance:g} mm from the "
                "axis, which is not outside the grid; source_distance counts from the detector"
            )
        if self.bins * self.sources > _MOST_PAIRS:
            raise ValueError(
                f"bins times sources should be at most {_MOST_PAIRS:,}, but there are "
                f"{self.bins:,} bins and {self.sources:,} sources; give fewer positions"
            )
        if np.count_nonzero(self.profile) < 2:
            raise ValueError("the sources light fewer than two bins; their positions are in mm")
        return self

    @property
    def sources(self) -> int:
        return len(self.positions)

    @property
    def profile(self) -> Array:
        """(bin, source): the strength, by the share of the bin that is lit, by its solid angle."""
        profile, places = np.empty((self.bins, self.sources)), self.bin_positions
        for span in cut(0, self.bins, _PAIRS_AT_ONCE // self.sources):
            profile[span.start : span.stop] = self._profile_at(places[span.start : span.stop])
        return profile

    def _profile_at(self, places: Array) -> Array:
        across = places[:, None] - np.array(self.positions)
        half_fan = self.source_distance * math.tan(math.radians(self.collimation / 2))
        low, high = (
            np.clip(across + side * self.bin_size, -half_fan, half_fan) for side in (-0.5, 0.5)
        )
        lit = np.where(high - low > 1e-6 * self.bin_size, (high - low) / self.bin_size, 0)
        return lit * np.array(self.strengths) / (1 + (across / self.source_distance) ** 2) ** 1.5

    @property
    def source_profile(self) -> Array:
        return self.profile

    @property
    def beams(self) -> tuple[Beam, ...]:
        beams, row = [], 0
        for source, column in enumerate(self.profile.T):
            if len(lit := np.flatnonzero(column)):
                beams.append(Beam(source, range(lit[0], lit[-1] + 1), range(row, row + len(lit))))
                row += len(lit)
        return tuple(beams)

    def as_parallel(self) -> ParallelBeam:
        """The ideal strips that a model without overlap assumes."""
        return ParallelBeam(
            **{name: getattr(self, name) for name in Rotating.model_fields if name != "name"}
        )

    def describe(self) -> dict[str, Any]:
        overlap = np.count_nonzero(self.profile) / np.count_nonzero(self.profile.any(axis=1))
        sources = (
            f"{self.sources} with fans of {self.collimation:g}°; {overlap:.2g} reach a lit bin"
        )
        return super().describe() | {"sources": sources}
