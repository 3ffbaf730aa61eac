"""The physics that fans, cones and pinholes share."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.ramp_filter import FilterName
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.base import MatrixFreeScanner
from daskrecon.scanners.converging import fbp, formulas
from daskrecon.scanners.converging.geometry import Converging
from daskrecon.scanners.converging.projector import ConvergingOperator, path_gain


class ConvergingScanner(MatrixFreeScanner):
    geometry: Converging

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return ConvergingOperator(self.geometry, mu)

    def projector(self, source: BlockSource, views: Array | None = None) -> Operator:
        operator = ConvergingOperator(self.geometry)
        return operator if views is None else operator.restrict(views)

    def attenuation_factors(self, source: BlockSource, views: Array, mu: Array) -> None:
        return None

    def path_gain(self, views: Array) -> Array:
        return np.full((1, 1, 1), path_gain(self.geometry), np.float32)

    def why_no_fbp(self, attenuated: bool) -> str | None:
        if np.ptp(self.geometry.distances):
            return "fbp needs a circular orbit; use an iterative method"
        if attenuated:
            return "fbp cannot model SPECT attenuation; use --method osem, or leave out --mu-map"
        return None

    def line_shares(self, angles: Array) -> Array:
        return fbp.line_shares(self.geometry.model_copy(update={"angles": tuple(angles)}))

    def filtered_back(
        self, views: Array, sinogram: Array, window: FilterName, cutoff: float
    ) -> Array:
        return fbp.filtered_back(self.geometry, views, sinogram, window, cutoff)

    def emitted(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        lines = formulas.integrals(phantom, self.geometry, slices, "activity", attenuated)
        per_mm = self.geometry.grid.pixel_area / self.geometry.attenuation_length
        return lines * np.float32(per_mm / path_gain(self.geometry))

    def transmitted(self, phantom: Phantom, slices: int) -> Array:
        lines = formulas.integrals(phantom, self.geometry, slices, "mu")
        return np.exp(-lines / np.float32(self.geometry.attenuation_length))
