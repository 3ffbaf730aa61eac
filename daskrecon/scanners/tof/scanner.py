"""Time of flight: a projector of its own, and plain strips for attenuation and FBP."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.ramp_filter import FilterName
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.parallel.formulas import transmitted
from daskrecon.scanners.parallel.scanner import StripScanner
from daskrecon.scanners.tof.formulas import timed_integrals
from daskrecon.scanners.tof.geometry import TimeOfFlight
from daskrecon.scanners.tof.projector import TofOperator


class TofScanner(StripScanner):
    geometry: TimeOfFlight
    kinds = ("emission",)

    def uses_blocks(self, attenuated: bool) -> bool:
        return False

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return TofOperator(self.geometry)

    def attenuation_factors(self, source: BlockSource, views: Array, mu: Array) -> Array | None:
        return np.expand_dims(np.asarray(super().attenuation_factors(source, views, mu)), 2)

    def filtered_back(
        self, views: Array, sinogram: Array, window: FilterName, cutoff: float
    ) -> Array:
        return super().filtered_back(views, sinogram.sum(axis=2), window, cutoff)

    def emitted(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        factors = transmitted(phantom, self.geometry, slices)[..., None] if attenuated else 1
        return timed_integrals(phantom, self.geometry, slices) * factors
