"""A detector that turns about the axis, and whose lines meet in a focus."""

import math
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from daskrecon.arrays import Array
from daskrecon.geometry.base import Extent, Length, Side
from daskrecon.geometry.grid import Grid
from daskrecon.geometry.rotating import Rotating
from daskrecon.specs import FromArray, Positive

# Of the focus' distance from the axis: how far a grid may reach, and how far the default one does.
_MOST_REACH, _USUAL_REACH = 0.95, 0.8


class Focus(NamedTuple):
    """In mm, as a view has it."""

    across: float  # along the bins, from the axis
    along: float  # along the rows
    away: float  # from the detector
    hole: Any = None


class Converging(Rotating):
    bin_size: Positive
    source_distance: Positive
    detector_distance: Positive
    radius: Annotated[tuple[Positive, ...], FromArray] | None = None

    # A pinhole lies between the axis and the detector, and any other focus beyond the axis.
    inverts: ClassVar[bool] = False

    @model_validator(mode="after")
    def _check_focus(self) -> Self:
        self.check_radii(self.radius)
        if (nearest := self._nearest_focus) <= 0:
            order = "less" if self.inverts else "more"
            raise ValueError(
                f"source_distance, from the detector to the {'hole' if self.inverts else 'focus'}, "
                f"should be {order} than detector_distance, from the detector to the axis, but "
                f"they are {self.source_distance:g} and {self.distances.max():g} mm; are they the "
                "wrong way round?"
            )
        if self.grid.reach > _MOST_REACH * nearest:
            raise ValueError(
                f"the focus lies inside the grid, or nearly: {nearest:g} mm from the axis, which "
                "is the difference of source_distance and detector_distance, while the grid "
                f"reaches {self.grid.reach:g} mm; correct those, or lower size or pixel_size"
            )
        return self

    @property
    def _focal_lengths(self) -> list[float]:
        return [self.source_distance]

    @property
    def _nearest_focus(self) -> float:
        """Its distance from the axis in any view; negative on the wrong side."""
        away, distances = self._focal_lengths, self.distances
        return float(distances.min() - max(away) if self.inverts else min(away) - distances.max())

    @property
    def all_foci(self) -> list[Focus]:
        """Internal."""
        return [Focus(0.0, 0.0, self.source_distance)]

    def foci(self, view: int) -> list[Focus]:
        """Internal."""
        return self.all_foci

    @property
    def is_curved(self) -> bool:
        """Internal."""
        return False

    @property
    def distances(self) -> Array:
        """Internal: from the detector to the axis, in each view."""
        return np.broadcast_to(self.radius or self.detector_distance, len(self.angles))

    @property
    def magnification(self) -> float:
        """Of what lies on the axis."""
        return self.source_distance / max(abs(self.source_distance - self.detector_distance), 1e-9)

    @property
    def sampling(self) -> float:
        return self.bin_size / self.magnification

    @property
    def bin_positions(self) -> Array:
        return (np.arange(self.bins) - self.axis_bin) * self.bin_size

    @property
    def fan_angles(self) -> Array:
        """Internal: of each bin's line, in radians from the one through the axis."""
        ratios = self.bin_positions / self.source_distance
        return ratios if self.is_curved else np.arctan(ratios)

    @property
    def fan_width(self) -> float:
        return float(np.degrees(np.ptp(self.fan_angles)))

    @property
    def row_step(self) -> float:
        """Internal: in mm on the detector."""
        return self.voxel_size[0]

    @property
    def axial_edges(self) -> tuple[Array, Array] | None:
        """Internal: of the rows and of the slices, if its lines converge along the axis too."""
        return None

    def row_reach(self, focus: Focus) -> float:
        """Internal: the most mm that a line rises along the axis, from the focus to any row."""
        return 0.0

    def aperture(self, focus: Focus) -> float:
        """Internal: the diameter of a pinhole, in mm."""
        return 0.0

    @property
    def detector_sigma(self) -> float:
        """Internal: in mm, the intrinsic blur of a detector that has no collimator's PSF."""
        return 0.0

    @property
    def is_pet(self) -> bool:
        return False

    @property
    def grid(self) -> Grid:
        spacing = self.pixel_size or (self.sampling, self.sampling)
        if self.size:
            return Grid(self.size, spacing, self.circle)
        room = 2 * _USUAL_REACH * abs(self._nearest_focus) / (1 if self.circle else math.sqrt(2))
        height, width = (max(1, round(min(self.field_of_view, room) / step)) for step in spacing)
        return Grid((height, width), spacing, self.circle)

    def blur(self, focus: Focus, depths: Array) -> tuple[Array, Array] | None:
        """Internal: the variances in mm² on the detector, along its bins and its rows, of what lies
        so far from the focus."""
        return None

    def describe(self) -> dict[str, Any]:
        distances = (
            f"{self.source_distance:g} mm to the focus, {self.detector_distance:g} to the axis"
        )
        return super().describe() | {"from the detector": distances}


class MiddleRows(Converging):
    """Of a cone or of pinholes, as the check sees them."""

    has_twins: bool = True  # whether a line is measured again from its other end


class Panel(Converging):
    """Its lines converge along the axis too."""

    rows: Length
    row_size: Positive | None = None
    row_center: float | None = None
    slices: Side | None = None
    # Internal: the first slice and the one after the last, and the same of the rows, of a slab.
    part: tuple[int, int, int, int] | None = None

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        if not -self.rows <= self.middle_row <= 2 * self.rows:
            raise ValueError(
                f"row_center should be a row near 0 to {self.rows - 1}, but is "
                f"{self.middle_row:g}; it counts from the first row"
            )
        return self

    @property
    def middle_row(self) -> float:
        """Internal."""
        return (self.rows - 1) / 2 if self.row_center is None else self.row_center

    @property
    def row_step(self) -> float:
        return self.row_size or self.bin_size

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        return (self.slice_size or self.row_step / self.magnification, *self.grid.spacing)

    @property
    def all_slices(self) -> int:
        """Internal: of the whole volume."""
        length = self.rows * self.row_step / self.magnification
        return self.slices or max(1, round(length / self.voxel_size[0]))

    @property
    def extent(self) -> Extent:
        start, stop, first, last = self.part or (0, self.all_slices, 0, self.rows)
        return Extent(last - first, stop - start)

    @property
    def slice_edges(self) -> Array:
        """Internal: in mm from the plane of the orbit. The volume faces the detector's middle."""
        middle = ((self.rows - 1) / 2 - self.middle_row) * self.row_step / self.magnification
        start, stop, *_ = self.part or (0, self.all_slices)
        edges = (np.arange(start, stop + 1) - self.all_slices / 2) * self.voxel_size[0]
        return edges + middle * (-1 if self.inverts else 1)

    @property
    def row_edges(self) -> Array:
        """Internal: in mm from the plane of the orbit."""
        *_, first, last = self.part or (0, self.rows)
        return (np.arange(first, last + 1) - 0.5 - self.middle_row) * self.row_step

    @property
    def axial_edges(self) -> tuple[Array, Array]:
        return self.row_edges, self.slice_edges

    def row_reach(self, focus: Focus) -> float:
        return float(np.abs(self.replace(part=None).row_edges - focus.along).max())

    def describe(self) -> dict[str, Any]:
        rows = f"{self.rows} of {self.row_step:g} mm, with the orbit at row {self.middle_row:g}"
        return super().describe() | {"rows": rows}
