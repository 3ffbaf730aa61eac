"""A scanner known only through a matrix that the user supplies."""

from typing import Annotated, Literal

from pydantic import Field

from daskrecon.geometry.base import Bins, Geometry, Length


class CustomGeometry(Geometry):
    """The shapes that go with your own sparse matrix; see `system_matrix`.

    Parameters
    ----------
    views, bins : int
        The matrix has ``views * bins`` rows. Ordered subsets are sets of views.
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
