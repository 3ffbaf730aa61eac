"""The detector ring: its gains, and convolution back-projection of its tubes."""

import math

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.gaussian import Blur
from daskrecon.operators.ramp_filter import FilterName, filtered_back
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.parallel.geometry import ParallelBeam
from daskrecon.scanners.ring.formulas import tube_integrals
from daskrecon.scanners.ring.geometry import DetectorRing
from daskrecon.scanners.ring.matrix import RingBlocks


class RingScanner(Scanner):
    geometry: DetectorRing

    def blocks(self) -> BlockSource:
        return RingBlocks(self.geometry, self.geometry.grid)

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        blur = Blur(self.geometry, self.geometry.positron_range or 0)
        return blur.before(super().emission_operator(source, mu))

    def path_gain(self, views: Array) -> Array:
        ring = self.geometry
        per_emission = np.pi * ring.grid.pixel_area / ring.attenuation_length
        return plain(per_emission / ring.line_measures[views, :, None])

    def why_no_fbp(self, attenuated: bool) -> str | None:
        return None

    def filtered_back(
        self, views: Array, sinogram: Array, window: FilterName, cutoff: float
    ) -> Array:
        """Tubes are taken as line integrals, and resampled to equal steps of half their pitch."""
        ring, tubes = self.geometry, self.geometry.tubes
        step = ring.sampling * (1 + ring.detectors % 2) / 2
        parallel = ParallelBeam(
            angles=(tubes.angles.min(axis=1) + tubes.angles.max(axis=1)) / 2,
            bins=2 * math.ceil(ring.field_of_view / 2 / step) + 1,
            bin_size=step,
            size=ring.grid.shape,
            pixel_size=ring.grid.spacing,
            circle=ring.circle,
        )
        strips = sinogram * plain(np.pi * step / ring.line_measures[views, :, None])
        bins = np.arange(strips.shape[1])
        wanted = parallel.bin_positions / ring.radius
        places = np.array([np.interp(wanted, tubes.offsets[view], bins) for view in views])
        below, rows = np.minimum(places.astype(int), len(bins) - 2), np.arange(len(views))[:, None]
        ahead = plain(places - below)[..., None]
        resampled = (1 - ahead) * strips[rows, below] + ahead * strips[rows, below + 1]
        return filtered_back(parallel, views, resampled, window, cutoff / 2)

    def emitted(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        return tube_integrals(phantom, self.geometry, slices, attenuated)
