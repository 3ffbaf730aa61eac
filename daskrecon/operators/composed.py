"""Linear maps of the image, and the operator that projects what they give."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

from daskrecon.arrays import Array
from daskrecon.operators.base import Operator, Transform


class ImageMap(ABC):
    """From the unknowns to the image that a scanner sees. Both are (y, x, lane)."""

    lanes = 1  # that it was made for; 1 if all lanes share it

    @property
    @abstractmethod
    def key(self) -> Any:
        """As JSON, all that tells it from another map on the same grid."""

    @abstractmethod
    def forward(self, image: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, image: Array) -> Array: ...

    def attenuation(self, mu: Array) -> Array:
        """The attenuation map that goes with `forward`'s image."""
        return mu

    def before(self, operator: Operator) -> Operator:
        return Composed(operator, self)


class Composed(Operator):
    """Only the image is mapped, so forward and back projection stay fused view by view."""

    def __init__(self, inner: Operator, image_map: ImageMap) -> None:
        self.geometry, self.views = inner.geometry, inner.views
        self.inner, self.map = inner, image_map

    @property
    def lanes_needed(self) -> int:
        return max(self.inner.lanes_needed, self.map.lanes)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.inner.sinogram_shape

    def forward(self, image: Array) -> Array:
        return self.inner.forward(self.map.forward(image))

    def back(self, sinogram: Array) -> Array:
        return self.map.adjoint(self.inner.back(sinogram))

    def forward_back(self, image: Array, transform: Transform) -> Array:
        return self.map.adjoint(self.inner.forward_back(self.map.forward(image), transform))

    def restrict(self, positions: Array) -> Self:
        part = copy.copy(self)
        part.inner = self.inner.restrict(positions)
        part.views = part.inner.views + (self.views[0] - self.inner.views[0])
        return part
