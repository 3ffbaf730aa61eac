"""The Gaussian kernel sieve of Snyder and Miller (1985), around any emission operator."""

from typing import Self

from daskrecon.arrays import Array
from daskrecon.operators.base import Operator, Transform
from daskrecon.operators.gaussian import blur_in_plane


class Sieve(Operator):
    """The unknowns are the weights of Gaussian kernels in each slice; the image is their sum.

    The positron range is the same product of a blur and a projector.
    """

    def __init__(self, inner: Operator, fwhm: float) -> None:
        super().__init__(inner.geometry)
        self.inner, self.fwhm, self.views = inner, fwhm, inner.views

    @property
    def lanes_needed(self) -> int:
        return self.inner.lanes_needed

    def _blur(self, image: Array) -> Array:
        grid = self.geometry.grid
        return blur_in_plane(image * grid.support[..., None], grid, self.fwhm)

    def forward(self, image: Array) -> Array:
        return self.inner.forward(self._blur(image))

    def back(self, sinogram: Array) -> Array:
        return self._blur(self.inner.back(sinogram))

    def forward_back(self, image: Array, transform: Transform) -> Array:
        return self._blur(self.inner.forward_back(self._blur(image), transform))

    def restrict(self, positions: Array) -> Self:
        return type(self)(self.inner.restrict(positions), self.fwhm)
