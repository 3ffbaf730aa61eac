"""The SPECT projector: the attenuated Radon transform, with depth-dependent collimator blur."""

import math
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, crop_lanes, pad_lanes, round_up
from daskrecon.geometry.parallel import ParallelBeam
from daskrecon.kernels import camera
from daskrecon.kernels.blur import add_blurred, add_lanes_blurred
from daskrecon.operators.base import Operator, Transform
from daskrecon.operators.gaussian import gaussian_taps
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


class CameraOperator(Operator):
    """With neither `mu` (y, x, lane) nor blur, this equals the strip matrix."""

    geometry: ParallelBeam

    def __init__(self, geometry: ParallelBeam, mu: Array | None) -> None:
        super().__init__(geometry)
        self._lanes = 1 if mu is None else mu.shape[-1]
        self._mu = None if mu is None else pad_lanes(mu / geometry.attenuation_length, camera.LANES)
        grid = geometry.grid
        self._pixels = np.flatnonzero(grid.support)
        self._rows, self._columns = np.array(np.divmod(self._pixels, grid.shape[1]), np.float64)
        self._directions, self._radii = geometry.directions, geometry.radii
        self._table = view_table(geometry)
        self._taps = round_up(math.ceil(shadow_widths(self._table).max()) + 1, 3)

        self._ladder = _ladder(geometry)
        self.blurs = [gaussian_taps(float(variance)) for variance in self._ladder]
        aspect = (geometry.sampling / geometry.voxel_size[0]) ** 2
        self._axial_blurs = [gaussian_taps(float(variance * aspect)) for variance in self._ladder]
        # A pixel whose shadow misses the detector can still be blurred onto it.
        self.margin = len(self.blurs[-1]) // 2 + self._taps
        self._table[:, 0] += self.margin

    @property
    def lanes_needed(self) -> int:
        return self._lanes

    def forward(self, image: Array) -> Array:
        lanes, padded = image.shape[-1], self._padded(image)
        sinogram = aligned_zeros((*self.sinogram_shape, lanes))
        chances, stack = self._buffers(padded.shape[-1])
        for row, view in enumerate(self.views.tolist()):
            sinogram[row] = self._project(self.footprints(view, chances), padded, lanes, stack)
        return sinogram

    def back(self, sinogram: Array) -> Array:
        lanes = sinogram.shape[-1]
        image = self._padded(aligned_zeros((*self.geometry.grid.shape, lanes)))
        chances, stack = self._buffers(image.shape[-1])
        for view, values in zip(self.views.tolist(), sinogram, strict=True):
            self._spread(self.footprints(view, chances), values, image, stack)
        return crop_lanes(image, lanes)

    def forward_back(self, image: Array, transform: Transform) -> Array:
        """Works out each view's attenuation once for both directions."""
        lanes, padded = image.shape[-1], self._padded(image)
        total = aligned_zeros(padded.shape)
        chances, stack = self._buffers(padded.shape[-1])
        for row, view in enumerate(self.views.tolist()):
            footprints = self.footprints(view, chances)
            projection = self._project(footprints, padded, lanes, stack)
            values = transform(slice(row, row + 1), projection[None])[0]
            self._spread(footprints, values, total, stack)
        return crop_lanes(total, lanes)

    def footprints(self, view: int, chances: Array) -> Footprints:
        """`chances` is filled if there is attenuation; it has the shape of the padded image."""
        geometry, grid, count = self.geometry, self.geometry.grid, len(self._pixels)
        cos, sin = (float(values[view]) for values in self._directions)
        first_bins, shares = np.empty(count, np.int32), np.empty((self._taps, count), np.float32)
        rows = geometry.bins + 2 * self.margin
        camera.place_pixels(self._rows, self._columns, self._table[view], rows, first_bins, shares)
        layers, upper = np.zeros(count, np.int32), np.zeros(count, np.float32)
        if geometry.psf is not None:
            depths = self._radii[view] + grid.x * sin + grid.y[:, None] * cos
            variances = geometry.psf.variance(depths[grid.support]) / geometry.sampling**2
            camera.place_in_layers(variances.astype(np.float32), self._ladder, layers, upper)
        if self._mu is not None:
            towards = -cos / grid.spacing[0], -sin / grid.spacing[1]
            pixel = math.hypot(cos * grid.spacing[0], sin * grid.spacing[1])
            camera.survival(self._mu, grid.support, towards, pixel, chances)
        return Footprints(self._pixels, first_bins, shares, layers, upper, chances)

    def _padded(self, image: Array) -> Array:
        fits = self._mu is None or image.shape[-1] == self._lanes
        if image.shape[:-1] != self.geometry.grid.shape or not fits:
            raise ValueError(f"an image of shape {image.shape} does not fit the projector")
        return pad_lanes(image, camera.LANES)

    def _buffers(self, lanes: int) -> tuple[Array, Array]:
        chances = _UNATTENUATED if self._mu is None else aligned_zeros(self._mu.shape)
        rows = self.geometry.bins + 2 * self.margin
        return chances, aligned_zeros((len(self._ladder), rows, lanes))

    def _project(self, footprints: Footprints, image: Array, lanes: int, stack: Array) -> Array:
        stack[:] = 0
        camera.deal(*footprints, image, stack)
        if self.geometry.psf is None:
            return stack[0, self.margin : -self.margin, :lanes].copy()
        total = aligned_zeros(stack.shape[1:])
        for layer, blur, axial in zip(stack, self.blurs, self._axial_blurs, strict=True):
            add_blurred(self._across_slices(layer, lanes, axial)[None], blur, total[None])
        return total[self.margin : -self.margin, :lanes].copy()

    def _spread(self, footprints: Footprints, values: Array, image: Array, stack: Array) -> None:
        lanes = values.shape[-1]
        detector = aligned_zeros(stack.shape[1:])
        detector[self.margin : -self.margin, :lanes] = values
        stack[:] = 0
        for layer, blur, axial in zip(stack, self.blurs, self._axial_blurs, strict=True):
            add_blurred(self._across_slices(detector, lanes, axial)[None], blur, layer[None])
        camera.collect(*footprints, image, stack)

    def _across_slices(self, plane: Array, lanes: int, taps: Array) -> Array:
        if not self.geometry.couples_slices:
            return plane
        blurred = aligned_zeros(plane.shape)
        add_lanes_blurred(plane, lanes, taps, blurred)
        return blurred


def _ladder(geometry: ParallelBeam) -> Array:
    """The layers' variances in bins squared, enough to bracket every pixel in every view."""
    if geometry.psf is None:
        return np.zeros(1)
    reach = geometry.grid.reach
    depths = np.array([geometry.radii.min() - reach, geometry.radii.max() + reach])
    low, high = geometry.psf.variance(depths) / geometry.sampling**2 + camera.LAYER_OFFSET
    steps = max(1, math.ceil(math.log(high / low, camera.LAYER_RATIO)))
    return np.asarray(low * camera.LAYER_RATIO ** np.arange(steps + 1) - camera.LAYER_OFFSET)
