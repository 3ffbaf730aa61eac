"""A list of events, as the few bins of a sinogram that have any counts."""

from typing import NamedTuple, Self

import numpy as np

from daskrecon.arrays import Array
from daskrecon.geometry.base import Geometry
from daskrecon.operators.base import Operator


class Bins(NamedTuple):
    """Sorted by view, and then by bin."""

    view: Array
    bin: Array
    time: Array  # zero without time of flight
    row: Array


class EventOperator(Operator):
    """Its sinograms are (event, 1)."""

    def __init__(self, geometry: Geometry, bins: Bins) -> None:
        super().__init__(geometry)
        self.bins = Bins(*(np.ascontiguousarray(each, np.int32) for each in bins))

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return (len(self.bins.view),)

    def restrict(self, positions: Array) -> Self:
        """To the events at these positions."""
        return type(self)(self.geometry, Bins(*(each[positions] for each in self.bins)))
