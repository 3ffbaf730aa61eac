"""The parallel beam: the strip matrix, or the camera's projector where slices differ."""

from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.geometry.parallel import ParallelBeam
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.camera import CameraOperator
from daskrecon.operators.filtered import Window, filtered_back
from daskrecon.operators.scanners.base import Scanner
from daskrecon.operators.strips import StripBlocks


class ParallelScanner(Scanner):
    geometry: ParallelBeam

    def blocks(self) -> BlockSource:
        return StripBlocks(self.geometry)

    def uses_blocks(self, attenuated: bool) -> bool:
        return self.geometry.psf is None and not (attenuated and self.geometry.modality == "spect")

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        if self.uses_blocks(mu is not None):
            return super().emission_operator(source, mu)
        return CameraOperator(self.geometry, mu)

    def survival(self, operator: Operator, mu: Array) -> Array | None:
        return super().survival(operator, mu) if self.geometry.modality == "pet" else None

    @property
    def path_gain(self) -> Any:
        geometry = self.geometry
        return np.float32(
            geometry.grid.pixel_area / geometry.sampling / geometry.attenuation_length
        )

    def filtered_back(self, views: Array, sinogram: Array, window: Window, cutoff: float) -> Array:
        return filtered_back(self.geometry, views, sinogram, window, cutoff)
