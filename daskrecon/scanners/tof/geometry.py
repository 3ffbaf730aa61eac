"""PET with time of flight."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from daskrecon.arrays import Array
from daskrecon.geometry.rotating import Rotating
from daskrecon.specs import NonNegative, Positive


class TimeOfFlight(Rotating):
    """Parallel lines of response, each cut into time bins; counts are (view, slice, bin, time).

    Time bins are centered on the axis and rise towards (-sin a, -cos a). The first and the last
    take all that falls beyond them, so their sum is the projection without time of flight.

    Parameters
    ----------
    angles, bins, bin_size, center, size, pixel_size, slice_size, circle
        As for `ParallelBeam`.
    time_bins : int
    time_bin_size : float
        In mm along the line; 1 ps is 0.15 mm.
    along_fwhm, across_fwhm : float
        Of the Gaussian error along the line and across it, in mm.
    """

    name: Literal["time-of-flight"] = "time-of-flight"
    bin_size: Positive
    time_bins: Annotated[int, Field(ge=1, le=4096)]
    time_bin_size: Positive
    along_fwhm: Positive
    across_fwhm: NonNegative = 0.0

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return len(self.angles), self.bins, self.time_bins

    @property
    def is_parallel(self) -> bool:
        return True

    @property
    def has_blurred_strips(self) -> bool:
        return True

    @property
    def time_edges(self) -> Array:
        edges = (np.arange(self.time_bins + 1) - self.time_bins / 2) * self.time_bin_size
        edges[[0, -1]] = -np.inf, np.inf
        return edges

    def describe(self) -> dict[str, Any]:
        return super().describe() | {
            "time bins": f"{self.time_bins} of {self.time_bin_size:g} mm",
            "error": f"FWHM {self.along_fwhm:g} mm along the line, {self.across_fwhm:g} mm across",
        }
