"""Projectors that store nothing: pixels are dealt into layers, which are blurred and mixed."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, crop_lanes, pad_lanes, round_up
from daskrecon.geometry.rotating import Rotating
from daskrecon.kernels import camera
from daskrecon.operators.base import Operator, Transform
from daskrecon.operators.strips import shadow_widths, view_table

_UNATTENUATED = np.zeros((0, 0, 0), np.float32)


class Footprints(NamedTuple):
    """Where the pixels of the support land in one view: the leading arguments of `deal`."""

    pixels: Array
    first_bins: Array
    shares: Array
    layers: Array
    upper: Array
    chances: Array


class LayeredOperator(Operator):
    """A layer has `margin` more bins at each end, since blur brings in what misses the detector.

    `mu` (y, x, lane) attenuates each photon on its way to the detector.
    """

    geometry: Rotating

    def __init__(
        self, geometry: Rotating, layers: int, reach: int, mu: Array | None = None
    ) -> None:
        super().__init__(geometry)
        self._layer_count, self._lanes = layers, 1 if mu is None else mu.shape[-1]
        self._mu = None if mu is None else pad_lanes(mu / geometry.attenuation_length, camera.LANES)
        self._grid = grid = geometry.grid
        self._pixels = np.flatnonzero(grid.support)
        rows, columns = np.divmod(self._pixels, grid.shape[1])
        self._indices = rows.astype(np.float64), columns.astype(np.float64)
        self._y, self._x = grid.y[rows].astype(np.float32), grid.x[columns].astype(np.float32)
        self._directions, self._table = geometry.directions, view_table(geometry)
        self._taps = round_up(math.ceil(shadow_widths(self._table).max()) + 1, 3)
        self.margin = reach + self._taps
        self._table[:, 0] += self.margin

    @abstractmethod
    def _place(self, view: int, towards: Array) -> tuple[Array, Array]:
        """Each pixel's layer and its share of the next, from its height towards the detector."""

    @abstractmethod
    def _detect(self, stack: Array, lanes: int) -> Array:
        """From the layers (layer, bin, padded lane) to the view (bin, ..., padded lane)."""

    @abstractmethod
    def _undetect(self, view: Array, lanes: int, stack: Array) -> None:
        """Add the adjoint of `_detect` to `stack`."""

    @property
    def lanes_needed(self) -> int:
        return self._lanes

    def forward(self, image: Array) -> Array:
        lanes, padded = image.shape[-1], self._padded(image)
        sinogram = aligned_zeros((*self.sinogram_shape, lanes))
        chances, stack = self.buffers(padded.shape[-1])
        for row, view in enumerate(self.views.tolist()):
            sinogram[row] = self._project(self.footprints(view, chances), padded, lanes, stack)
        return sinogram

    def back(self, sinogram: Array) -> Array:
        lanes = sinogram.shape[-1]
        image = self._padded(aligned_zeros((*self._grid.shape, lanes)))
        chances, stack = self.buffers(image.shape[-1])
        for view, values in zip(self.views.tolist(), sinogram, strict=True):
            self._spread(self.footprints(view, chances), values, image, stack)
        return crop_lanes(image, lanes)

    def forward_back(self, image: Array, transform: Transform) -> Array:
        """Works out each view's footprints and attenuation once for both directions."""
        lanes, padded = image.shape[-1], self._padded(image)
        total = aligned_zeros(padded.shape)
        chances, stack = self.buffers(padded.shape[-1])
        for row, view in enumerate(self.views.tolist()):
            footprints = self.footprints(view, chances)
            projection = self._project(footprints, padded, lanes, stack)
            values = transform(slice(row, row + 1), projection[None])[0]
            self._spread(footprints, values, total, stack)
        return crop_lanes(total, lanes)

    def footprints(self, view: int, chances: Array) -> Footprints:
        """`chances` is filled if there is attenuation; it has the shape of the padded image."""
        grid, count = self._grid, len(self._pixels)
        cos, sin = (float(values[view]) for values in self._directions)
        first_bins, shares = np.empty(count, np.int32), np.empty((self._taps, count), np.float32)
        rows = self.geometry.bins + 2 * self.margin
        camera.place_pixels(*self._indices, self._table[view], rows, first_bins, shares)
        if self._mu is not None:
            towards = -cos / grid.spacing[0], -sin / grid.spacing[1]
            pixel = math.hypot(cos * grid.spacing[0], sin * grid.spacing[1])
            camera.survival(
                self._mu, grid.support, towards, pixel, chances, camera.width_for(chances.shape[-1])
            )
        layers = self._place(view, -sin * self._x - cos * self._y)
        return Footprints(self._pixels, first_bins, shares, *layers, chances)

    def buffers(self, lanes: int) -> tuple[Array, Array]:
        chances = _UNATTENUATED if self._mu is None else aligned_zeros(self._mu.shape)
        return chances, aligned_zeros(
            (self._layer_count, self.geometry.bins + 2 * self.margin, lanes)
        )

    def _padded(self, image: Array) -> Array:
        fits = self._mu is None or image.shape[-1] == self._lanes
        if image.shape[:-1] != self._grid.shape or not fits:
            raise ValueError(f"an image of shape {image.shape} does not fit the projector")
        return pad_lanes(image, camera.LANES)

    def _project(self, footprints: Footprints, image: Array, lanes: int, stack: Array) -> Array:
        stack[:] = 0
        camera.deal(*footprints, image, stack, camera.width_for(stack.shape[-1]))
        return self._detect(stack, lanes)[self.margin : -self.margin, ..., :lanes].copy()

    def _spread(self, footprints: Footprints, values: Array, image: Array, stack: Array) -> None:
        lanes = values.shape[-1]
        view = aligned_zeros((stack.shape[1], *values.shape[1:-1], stack.shape[2]))
        view[self.margin : -self.margin, ..., :lanes] = values
        stack[:] = 0
        self._undetect(view, lanes, stack)
        camera.collect(*footprints, image, stack, camera.width_for(stack.shape[-1]))
