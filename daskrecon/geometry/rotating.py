"""A straight detector of equal bins that turns about the axis."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from daskrecon.arrays import Array
from daskrecon.geometry.base import LARGEST_AXIS, Bins, Geometry
from daskrecon.specs import FromArray, Positive

_MOST_BINS_A_PIXEL = 256


class Rotating(Geometry):
    """A straight detector that turns about the axis."""

    angles: Annotated[tuple[float, ...], Field(min_length=1, max_length=LARGEST_AXIS), FromArray]
    bins: Bins
    bin_size: Positive | None = None
    center: float | None = None

    @field_validator("angles")
    @classmethod
    def _refuse_radians(cls, angles: tuple[float, ...]) -> tuple[float, ...]:
        low, high = min(angles), max(angles)
        if len(angles) > 2 and 1 < high - low < 2.02 * math.pi and max(-low, high) < 4 * math.pi:
            raise ValueError(
                f"angles should be in degrees, but run from {low:.4g} to {high:.4g} and look like "
                "radians; convert them with numpy.degrees, or pass --angles START:STOP in degrees"
            )
        return angles

    @model_validator(mode="after")
    def _check_grid(self) -> Self:
        if not -0.5 <= self.axis_bin <= self.bins - 0.5:
            raise ValueError(
                f"center should be a bin from 0 to {self.bins - 1}, but is {self.axis_bin:g}; it "
                "counts from the first bin, not from the middle"
            )
        ratios = [step / self.sampling for step in self.pixel_size or ()]
        if any(not 1 / _MOST_BINS_A_PIXEL <= ratio <= _MOST_BINS_A_PIXEL for ratio in ratios):
            raise ValueError(
                f"pixels of {self.pixel_size} do not go with bins of {self.sampling:g}; give both "
                "in mm"
            )
        return self

    def check_radii(self, radii: tuple[float, ...] | None) -> None:
        if radii is not None and len(radii) not in (1, len(self.angles)):
            raise ValueError(
                f"radius should be one value or one for each of the {len(self.angles)} views, but "
                f"has {len(radii)}"
            )

    @property
    def rotation(self) -> Self:
        return self

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return len(self.angles), self.bins

    @property
    def sampling(self) -> float:
        return self.bin_size or 1.0

    @property
    def in_mm(self) -> bool:
        return self.bin_size is not None

    @property
    def axis_bin(self) -> float:
        """Where the rotation axis falls on the detector."""
        return (self.bins - 1) / 2 if self.center is None else self.center

    @property
    def bin_positions(self) -> Array:
        """The centers of the bins, measured from the axis."""
        return (np.arange(self.bins) - self.axis_bin) * self.sampling

    @property
    def directions(self) -> tuple[Array, Array]:
        """The cosine and the sine of each angle."""
        radians = np.radians(self.angles)
        return np.cos(radians), np.sin(radians)

    def describe(self) -> dict[str, Any]:
        size = f"of {self.bin_size:g} mm" if self.in_mm else "of unknown size (lengths are in bins)"
        return super().describe() | {
            "angles": f"{len(self.angles)} from {self.angles[0]:g}° to {self.angles[-1]:g}°",
            "bins": f"{self.bins} {size}",
            "center": f"bin {self.axis_bin:g}",
        }
