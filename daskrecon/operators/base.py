"""What a solver may ask of a projector."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self, TypeAlias

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.operators.columns import Columns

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
        """The operator by columns. Only some have them; `Method.check` knows which."""
        raise InputError(f"the {self.geometry.name} projector is not available by columns")

    @property
    def lanes_needed(self) -> int:
        """1 if all lanes share the operator, else the number of lanes that it was made for."""
        return 1

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return (len(self.views), *self.geometry.sinogram_shape[1:])
