"""Time of flight: a projector of its own, and plain strips for attenuation and FBP."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.geometry.flight import TimeOfFlight
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.filtered import Window
from daskrecon.operators.flight import FlightOperator
from daskrecon.operators.scanners.parallel import StripScanner


class FlightScanner(StripScanner):
    geometry: TimeOfFlight
    kinds = ("emission",)

    def uses_blocks(self, attenuated: bool) -> bool:
        return False

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return FlightOperator(self.geometry)

    def survival(self, source: BlockSource, views: Array, mu: Array) -> Array | None:
        return np.expand_dims(self.pair_survival(source, views, mu), 2)

    def filtered_back(self, views: Array, sinogram: Array, window: Window, cutoff: float) -> Array:
        return super().filtered_back(views, sinogram.sum(axis=2), window, cutoff)
