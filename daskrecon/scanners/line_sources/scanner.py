"""The physics of line sources."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.ramp_filter import FilterName, filtered_back
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.line_sources.formulas import fans_transmitted
from daskrecon.scanners.line_sources.geometry import LineSources
from daskrecon.scanners.line_sources.matrix import FanBlocks


class LineSourceScanner(Scanner):
    geometry: LineSources
    kinds = ("transmission",)

    def blocks(self) -> BlockSource:
        return FanBlocks(self.geometry, self.partition())

    def path_gain(self, views: Array) -> Array:
        return np.full((1, 1, 1), 1 / self.geometry.attenuation_length, np.float32)

    def why_no_fbp(self, attenuated: bool) -> str | None:
        return None

    def filtered_back(
        self, views: Array, sinogram: Array, window: FilterName, cutoff: float
    ) -> Array:
        """As if the beams were parallel and did not overlap."""
        image = filtered_back(self.geometry, views, sinogram, window, cutoff)
        return image * np.float32(self.geometry.sampling / self.geometry.grid.pixel_area)

    def transmitted(self, phantom: Phantom, slices: int) -> Array:
        return fans_transmitted(phantom, self.geometry, slices)
