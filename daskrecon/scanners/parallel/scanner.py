"""The parallel beam: the strip matrix, or the camera's projector where slices differ."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.geometry.rotating import Rotating
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.ramp_filter import FilterName, filtered_back
from daskrecon.operators.strips import StripBlocks
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.parallel import formulas
from daskrecon.scanners.parallel.camera import CameraOperator
from daskrecon.scanners.parallel.geometry import ParallelBeam


class StripScanner(Scanner):
    geometry: Rotating

    def blocks(self) -> BlockSource:
        return StripBlocks(self.geometry)

    def path_gain(self, views: Array) -> Array:
        geometry = self.geometry
        gain = geometry.grid.pixel_area / geometry.sampling / geometry.attenuation_length
        return np.full((1, 1, 1), gain, np.float32)

    def why_no_fbp(self, attenuated: bool) -> str | None:
        return None

    def filtered_back(
        self, views: Array, sinogram: Array, window: FilterName, cutoff: float
    ) -> Array:
        return filtered_back(self.geometry, views, sinogram, window, cutoff)


class ParallelScanner(StripScanner):
    geometry: ParallelBeam

    def uses_blocks(self, attenuated: bool) -> bool:
        return self.geometry.psf is None and not (attenuated and self.geometry.modality == "spect")

    @property
    def has_fourier(self) -> bool:
        return True

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        if self.uses_blocks(mu is not None):
            return super().emission_operator(source, mu)
        return CameraOperator(self.geometry, mu)

    def bed_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return CameraOperator(self.geometry, None if self.geometry.is_pet else mu)

    def attenuation_factors(self, source: BlockSource, views: Array, mu: Array) -> Array | None:
        return super().attenuation_factors(source, views, mu) if self.geometry.is_pet else None

    def why_no_fbp(self, attenuated: bool) -> str | None:
        if self.uses_blocks(attenuated):
            return None
        return (
            "fbp cannot model SPECT attenuation or collimator blur; use --method osem, or leave "
            "out --mu-map and --psf"
        )

    def emitted(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        geometry = self.geometry
        if geometry.psf is not None:
            return self._projected_finely(phantom, slices, attenuated)
        if attenuated and geometry.modality == "spect":
            return formulas.attenuated_strip_integrals(phantom, geometry, slices)
        attenuation_factors = self.transmitted(phantom, slices) if attenuated else 1
        return formulas.strip_integrals(phantom, geometry, slices, "activity") * attenuation_factors

    def transmitted(self, phantom: Phantom, slices: int) -> Array:
        return formulas.transmitted(phantom, self.geometry, slices)
