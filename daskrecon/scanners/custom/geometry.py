"""A scanner known only through a matrix that the user supplies."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from daskrecon.geometry.base import Bins, Extent, Geometry, Length, Side


class CustomGeometry(Geometry):
    """The shapes that go with your own sparse matrix; see `system_matrix`.

    Parameters
    ----------
    views, bins : int
        The matrix has ``views * bins`` rows. Ordered subsets are sets of views.
    rows, slices : int, optional
        For a matrix of the whole volume, which takes the flattened (slice, y, x) to the flattened
        (view, row, bin). Without them it is that of one slice, and row k sees slice k.
    matrices : int
        For a transmission scan with several sources: each has a matrix, and a blank along a last
        axis. A matrix times the image is a line integral.
    size, pixel_size, slice_size, circle
        The grid, as for `ParallelBeam`, except that the corners are kept by default.
    """

    name: Literal["custom"] = "custom"
    views: Length
    bins: Bins
    matrices: Annotated[int, Field(ge=1, le=4096)] = 1
    circle: bool = False
    rows: Length | None = None
    slices: Side | None = None

    @model_validator(mode="after")
    def _check_volume(self) -> Self:
        if (self.rows is None) != (self.slices is None):
            raise ValueError("a matrix of the whole volume needs both rows and slices")
        if self.rows and self.matrices > 1:
            raise ValueError("several sources take a matrix of one slice each; leave out rows")
        return self

    @property
    def extent(self) -> Extent | None:
        return Extent(self.rows, self.slices) if self.rows and self.slices else None

    @property
    def sources(self) -> int:
        return self.matrices

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.views, self.bins

    @property
    def sampling(self) -> float:
        return self.pixel_size[1] if self.pixel_size else 1.0

    @property
    def in_mm(self) -> bool:
        return self.pixel_size is not None
