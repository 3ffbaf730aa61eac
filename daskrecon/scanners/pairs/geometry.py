"""A geometry whose bins are pairs of numbered crystals, perhaps with time of flight."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from daskrecon.arrays import Array
from daskrecon.geometry.base import Extent, Geometry, Side
from daskrecon.geometry.patient import IMAGE_AXES, Axes, PatientPosition, matrix_of
from daskrecon.specs import NonNegative, Positive

MM_PER_PS = 0.149896229  # along a line: half the way that light goes


class Places(NamedTuple):
    """Of some pairs of crystals in the sinogram."""

    view: Array
    row: Array
    bin: Array
    is_swapped: Array  # the bin has them in the other order
    is_held: Array  # False where the sinogram has no bin for them


class PairGeometry(Geometry):
    time_bins: Annotated[int, Field(ge=1, le=4096)] | None = None
    time_bin_size: Positive | None = None
    along_fwhm: Positive | None = None
    psf_fwhm: NonNegative = 0.0
    slices: Side | None = None
    axes: Axes | None = None

    emission_units: ClassVar[str] = "counts per mm"
    voxels_hold_totals: ClassVar[bool] = False
    # Whether the outermost time bins take all that falls beyond them.
    keeps_all_times: ClassVar[bool] = False
    # Whether its axis may lean away from the image's.
    can_tilt: ClassVar[bool] = False
    # Whether some of its rows are a parallel beam's slices.
    has_direct_planes: ClassVar[bool] = False

    @model_validator(mode="after")
    def _check_blurs(self) -> Self:
        timing = self.time_bins, self.time_bin_size, self.along_fwhm
        if None in timing and any(timing):
            raise ValueError("time of flight needs time_bins, time_bin_size and along_fwhm")
        if self.along_fwhm and self.along_fwhm < min(self.sampling, *self.grid.spacing):
            raise ValueError(f"along_fwhm is in mm, and {self.along_fwhm:g} is less than a pixel")
        if self.psf_fwhm > self.field_of_view / 4:
            raise ValueError(f"psf_fwhm is in mm, and should be near 5, but is {self.psf_fwhm:g}")
        return self

    @property
    @abstractmethod
    def extent(self) -> Extent: ...

    @abstractmethod
    def crystal_positions(self) -> Array:
        """(crystal, 3): x, y and z in mm, by the numbers that events have. NaN for a gap."""

    @abstractmethod
    def locate(self, first: Array, second: Array) -> Places:
        """Internal."""

    @property
    def pet_3d(self) -> Self:
        return self

    @property
    def is_oriented(self) -> bool:
        """Internal: whether it says how it lies in the patient."""
        return self.axes is not None

    @property
    def orientation(self) -> str:
        """Internal: where its own x, y and z point in the patient."""
        return self.axes or IMAGE_AXES

    @property
    def to_image(self) -> Array:
        """Internal: from its own axes to those of the image's columns, rows and slices."""
        return matrix_of(IMAGE_AXES) @ matrix_of(self.orientation)

    @property
    def middle(self) -> Array:
        """Internal: that of the image, in the axes of `crystal_positions`."""
        return np.zeros(3)

    def position_or(self, stated: PatientPosition) -> PatientPosition:
        """Internal: what it says itself of the patient, over what a file says."""
        return stated

    @abstractmethod
    def turned(self, matrix: Array) -> Self:
        """Internal: with its axes along the columns of `matrix`, as nearly as they can be."""

    @property
    def line_shape(self) -> tuple[int, int, int]:
        """Internal: (views, rows, bins)."""
        views, bins, *_ = self.sinogram_shape
        return views, self.extent.rows, bins

    @property
    def time_edges(self) -> Array:
        """Of the time bins, in mm from a line's middle towards its first crystal; or none."""
        count = self.time_bins or -1
        return (np.arange(count + 1) - count / 2) * (self.time_bin_size or 0.0)

    def without_time(self) -> Self:
        """The same lines, whole."""
        return self.replace(time_bins=None, time_bin_size=None, along_fwhm=None)

    def describe_blurs(self) -> dict[str, Any]:
        """Internal."""
        facts = {"resolution": f"FWHM {self.psf_fwhm:g} mm"} if self.psf_fwhm else {}
        facts |= {"axes in the patient": self.orientation} if self.axes else {}
        if not self.time_bins:
            return facts
        bins = f"{self.time_bins} of {self.time_bin_size:.4g} mm, FWHM {self.along_fwhm:.4g} mm"
        return {"time bins": bins} | facts
