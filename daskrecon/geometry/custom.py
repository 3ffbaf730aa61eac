"""A scanner known only through a matrix that the user supplies."""

from typing import Literal

from daskrecon.geometry.base import Bins, Geometry, Length


class CustomGeometry(Geometry):
    """The shapes that go with your own sparse matrix; see `system_matrix`.

    Parameters
    ----------
    views, bins : int
        The matrix has ``views * bins`` rows. Ordered subsets are sets of views.
    size, pixel_size, slice_size, circle
        The grid, as for `ParallelBeam`, except that the corners are kept by default.
    """

    name: Literal["custom"] = "custom"
    views: Length
    bins: Bins
    circle: bool = False

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.views, self.bins

    @property
    def sampling(self) -> float:
        return self.pixel_size[1] if self.pixel_size else 1.0

    @property
    def in_mm(self) -> bool:
        return self.pixel_size is not None
