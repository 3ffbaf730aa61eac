"""What a solver may ask of a projector."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self, TypeAlias

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.geometry.base import Geometry
from daskrecon.operators.columns import Columns, remembered

_PROBES = 64

# Gets some of the views and their projection, which it may overwrite; returns what goes back.
Transform: TypeAlias = Callable[[slice, Array], Array]


class Operator(ABC):
    """The projector of some `views` of a scanner. It holds no state that a call changes."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.views = np.arange(geometry.sinogram_shape[0])

    @abstractmethod
    def forward(self, image: Array) -> Array: ...

    @abstractmethod
    def back(self, sinogram: Array) -> Array: ...

    def forward_back(self, image: Array, transform: Transform) -> Array:
        """`back(transform(forward(image)))`, which some operators do faster view by view."""
        return self.back(transform(slice(None), self.forward(image)))

    def restrict(self, positions: Array) -> Self:
        """The operator of the views at these positions among its own."""
        part = copy.copy(self)
        part.views = self.views[positions]
        return part

    def columns(self) -> Columns:
        """By default found by projecting each pixel, which needs lanes that are independent."""
        return remembered((self.geometry, self.views.tobytes()), self._probed)

    def _probed(self) -> Columns:
        grid, found = self.geometry.grid, []
        for pixels in np.array_split(
            np.arange(grid.support.size), grid.support.size // _PROBES + 1
        ):
            units = np.zeros((grid.support.size, len(pixels)), np.float32)
            units[pixels, np.arange(len(pixels))] = grid.support.ravel()[pixels]
            projected = self.forward(units.reshape(*grid.shape, -1)).reshape(-1, len(pixels))
            found.append(scipy.sparse.csc_array(projected))
        return Columns.of(scipy.sparse.hstack(found))

    @property
    def lanes_needed(self) -> int:
        """1 if all lanes share the operator, else the number of lanes that it was made for."""
        return extent.slices if (extent := self.geometry.extent) else 1

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return (len(self.views), *self.geometry.sinogram_shape[1:])
