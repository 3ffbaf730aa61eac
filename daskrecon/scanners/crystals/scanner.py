"""The physics of a table of crystals: Joseph's method, one line at a time."""

import math

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.kernels.pet import crystals
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.events import Bins, EventOperator
from daskrecon.operators.gaussian import Blur
from daskrecon.scanners.crystals.geometry import CrystalTable
from daskrecon.scanners.pairs.scanner import PairScanner

_BELOW = plain(
    [math.erfc(-x / math.sqrt(2)) / 2 for x in np.linspace(-crystals.REACH, crystals.REACH, 2049)]
)
_BELOW[[0, -1]] = 0, 1


class _Tracer:
    """Projects bins through an image that has a border of one voxel."""

    def __init__(self, geometry: CrystalTable) -> None:
        self._geometry, (depth, height, width) = geometry, geometry.voxel_size
        self.shape = (*(side + 2 for side in geometry.grid.shape), geometry.extent.slices + 2)
        voxel = np.array([height, width, depth])
        places = geometry.centered[:, [1, 0, 2]] / voxel + (np.array(self.shape) - 1) / 2
        sigma, edges = (geometry.along_fwhm or 0.0) / FWHM_PER_SIGMA, geometry.time_edges
        edges[:1], edges[-1:] = -1e9, 1e9
        self._scene = crystals.Scene(np.ascontiguousarray(places), voxel, edges, sigma, _BELOW)

    def bordered(self, image: Array) -> Array:
        if image.shape != tuple(side - 2 for side in self.shape):
            raise ValueError(f"an image of shape {image.shape} does not fit the crystals' grid")
        return plain(np.pad(image * self._geometry.grid.support[..., None], 1))

    def image(self, bordered: Array) -> Array:
        return plain(bordered[1:-1, 1:-1, 1:-1] * self._geometry.grid.support[..., None])

    def trace(self, bordered: Array, bins: Bins, values: Array, *, back: bool) -> None:
        ends = self._geometry.crystals_of(bins.view, bins.row, bins.bin)
        indices = np.broadcast_arrays(*ends, bins.time)
        lines = [np.ascontiguousarray(each, np.int32).ravel() for each in indices]
        if values.size != len(lines[0]):
            raise ValueError(f"a sinogram of shape {values.shape} does not fit the crystals")
        crystals.trace(bordered, self._scene, *lines, values.reshape(-1), back)


class CrystalEvents(EventOperator):
    geometry: CrystalTable

    def forward(self, image: Array) -> Array:
        tracer, values = _Tracer(self.geometry), np.empty((*self.sinogram_shape, 1), np.float32)
        tracer.trace(tracer.bordered(image), self.bins, values, back=False)
        return values

    def back(self, sinogram: Array) -> Array:
        tracer = _Tracer(self.geometry)
        sums = np.zeros(tracer.shape, np.float32)
        tracer.trace(sums, self.bins, plain(sinogram), back=True)
        return tracer.image(sums)


class CrystalOperator(Operator):
    """All the pairs of its views."""

    geometry: CrystalTable

    def forward(self, image: Array) -> Array:
        tracer = _Tracer(self.geometry)
        bordered = tracer.bordered(image)
        sinogram = np.empty((*self.sinogram_shape, self.geometry.extent.rows), np.float32)
        for view, values in zip(self.views.tolist(), sinogram, strict=True):
            tracer.trace(bordered, self._bins(view), values, back=False)
        return sinogram

    def back(self, sinogram: Array) -> Array:
        tracer = _Tracer(self.geometry)
        sums = np.zeros(tracer.shape, np.float32)
        for view, values in zip(self.views.tolist(), sinogram, strict=True):
            tracer.trace(sums, self._bins(view), plain(values), back=True)
        return tracer.image(sums)

    def _bins(self, view: int) -> Bins:
        _, rows, bins = self.geometry.line_shape
        shape = bins, self.geometry.time_bins or 1, rows
        return Bins(np.array(view, np.int32), *np.indices(shape, np.int32, sparse=True))


class CrystalScanner(PairScanner):
    geometry: CrystalTable

    @property
    def _resolution(self) -> Blur:
        return Blur(self.geometry, self.geometry.psf_fwhm, across_slices=True)

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return self._resolution.before(CrystalOperator(self.geometry))

    def event_operator(self, bins: Bins) -> Operator:
        return self._resolution.before(CrystalEvents(self.geometry, bins))

    def pairs(self, views: Array, *, counted: bool) -> Array:
        ones = np.ones(len(self.geometry.positions))
        return self._for_all_times(np.stack([self.pair_products(ones, view).T for view in views]))

    def pair_products(self, factors: Array, view: int) -> Array:
        geometry, (views, *shape) = self.geometry, self.geometry.line_shape
        products = np.zeros(shape, np.float32)
        field = np.ascontiguousarray(geometry.centered.T), geometry.field_of_view / 2
        crystals.fill_products(*field, plain(factors), int(view), views, products)
        return products

    def partner_sums(self, factors: Array) -> Array:
        geometry, sums = self.geometry, np.zeros(len(factors))
        field = np.ascontiguousarray(geometry.centered.T), geometry.field_of_view / 2
        crystals.add_partner_sums(*field, np.ascontiguousarray(factors, np.float64), sums)
        return sums
