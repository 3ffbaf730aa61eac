"""Time of flight: a projector of its own, and plain strips for attenuation and FBP."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.ramp_filter import Window
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.flight.formulas import timed_integrals
from daskrecon.scanners.flight.geometry import TimeOfFlight
from daskrecon.scanners.flight.projector import FlightOperator
from daskrecon.scanners.parallel.formulas import transmitted
from daskrecon.scanners.parallel.scanner import StripScanner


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

    def emitted(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        survival = transmitted(phantom, self.geometry, slices)[..., None] if attenuated else 1
        return timed_integrals(phantom, self.geometry, slices) * survival
