"""The SPECT projector: the attenuated Radon transform, with depth-dependent collimator blur."""

import math

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, plain
from daskrecon.kernels.blur import add_blurred, add_lanes_blurred
from daskrecon.kernels.projection import camera
from daskrecon.operators.columns import Columns
from daskrecon.operators.gaussian import gaussian_taps
from daskrecon.operators.layered import LayeredOperator
from daskrecon.operators.sparse import SparseOperator
from daskrecon.operators.strips import StripBlocks
from daskrecon.scanners.parallel.geometry import ParallelBeam


class CameraOperator(LayeredOperator):
    """Each layer has one blur. With neither `mu` nor blur, this equals the strip matrix."""

    geometry: ParallelBeam

    def __init__(self, geometry: ParallelBeam, mu: Array | None) -> None:
        self._ladder, self._radii = _ladder(geometry), geometry.radii
        self._blurs = [gaussian_taps(float(variance)) for variance in self._ladder]
        aspect = (geometry.sampling / geometry.voxel_size[0]) ** 2
        self._axial_blurs = [gaussian_taps(float(variance * aspect)) for variance in self._ladder]
        super().__init__(geometry, len(self._ladder), len(self._blurs[-1]) // 2, mu)

    def columns(self) -> Columns:
        """Those without attenuation, and each pixel's chance to reach the camera in each view."""
        geometry = self.geometry
        if not self._mu.size:
            return super().columns()
        bare = (
            CameraOperator(geometry, None)
            if geometry.psf
            else SparseOperator(geometry, StripBlocks(geometry))
        )
        return bare.restrict(self.views).columns()._replace(factors=self.chances())

    def _place(self, view: int, towards: Array) -> tuple[Array, Array]:
        layers, upper = np.zeros(len(towards), np.int32), np.zeros(len(towards), np.float32)
        if (psf := self.geometry.psf) is not None:
            variances = psf.variance(float(self._radii[view]) - towards) / self.geometry.sampling**2
            camera.place_in_layers(plain(variances), self._ladder, layers, upper)
        return layers, upper

    def _detect(self, stack: Array, lanes: int) -> Array:
        total, scratch = aligned_zeros((2, *stack.shape[1:]))
        for layer, blur, axial in zip(stack, self._blurs, self._axial_blurs, strict=True):
            add_blurred(self._across_slices(layer, lanes, axial, scratch)[None], blur, total[None])
        return total

    def _undetect(self, view: Array, lanes: int, stack: Array) -> None:
        scratch = aligned_zeros(view.shape)
        for layer, blur, axial in zip(stack, self._blurs, self._axial_blurs, strict=True):
            add_blurred(self._across_slices(view, lanes, axial, scratch)[None], blur, layer[None])

    def _across_slices(self, plane: Array, lanes: int, taps: Array, scratch: Array) -> Array:
        if not self.geometry.couples_slices:
            return plane
        scratch[:] = 0
        add_lanes_blurred(plane, lanes, taps, scratch)
        return scratch


def _ladder(geometry: ParallelBeam) -> Array:
    """The layers' variances in bins squared, enough to bracket every pixel in every view."""
    if geometry.psf is None:
        return np.zeros(1)
    reach = geometry.grid.reach
    depths = np.array([geometry.radii.min() - reach, geometry.radii.max() + reach])
    low, high = geometry.psf.variance(depths) / geometry.sampling**2 + camera.LAYER_OFFSET
    steps = max(1, math.ceil(math.log(high / low, camera.LAYER_RATIO)))
    return np.asarray(low * camera.LAYER_RATIO ** np.arange(steps + 1) - camera.LAYER_OFFSET)
