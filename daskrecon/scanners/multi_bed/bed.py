"""The slices of a long volume that one bed position sees, as a map of the image."""

import math
from typing import Any

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, plain, volume_from_lanes, volume_to_lanes
from daskrecon.geometry.base import Geometry
from daskrecon.operators.base import Operator, Transform
from daskrecon.operators.composed import Composed, ImageMap
from daskrecon.scanners.multi_bed.geometry import MultiBedGeometry


class Bed(ImageMap):
    """Its slices may lie between the volume's. With `blurred`, it has those beside its own too,
    from which a collimator lets counts in."""

    def __init__(self, geometry: MultiBedGeometry, part: int, *, blurred: bool = True) -> None:
        self.geometry, self.part, self.views = geometry, part, geometry.part_views[part]
        own, self.lanes = geometry.parts[part], geometry.extent.slices
        self.first_slice, self.peak, self.label = own.first_slice, own.peak, own.label
        reach = own.geometry.axial_blur_reach(geometry.grid.reach) if blurred else 0
        halo, first = math.ceil(reach / geometry.voxel_size[0]), math.floor(own.first_slice)
        stop, self._share = first + geometry.part_slices, np.float32(own.first_slice - first)
        self.slices = range(max(0, first - halo), min(geometry.extent.slices, stop + halo))
        self.rows = slice(first - self.slices.start, stop - self.slices.start) if halo else None

    @property
    def own_geometry(self) -> Geometry:
        """On the volume's grid."""
        own, grid = self.geometry.parts[self.part].geometry, self.geometry.grid
        return own.replace(size=grid.shape, pixel_size=grid.spacing, circle=grid.circle)

    @property
    def key(self) -> Any:
        return ["bed", self.first_slice, self.geometry.extent.slices]

    def forward(self, image: Array) -> Array:
        lanes = image[..., self.slices.start : self.slices.stop]
        if not self._share:
            return plain(lanes)
        following = image[..., np.minimum(np.array(self.slices) + 1, image.shape[-1] - 1)]
        return plain(lanes + self._share * (following - lanes))

    def adjoint(self, image: Array) -> Array:
        start, stop, slices = self.slices.start, self.slices.stop, self.geometry.extent.slices
        whole = aligned_zeros((*image.shape[:2], slices))
        if self._share:
            moved = self._share * image
            image = image - moved
            whole[..., start + 1 : stop] += moved[..., :-1]
            whole[..., min(stop, slices - 1)] += moved[..., -1]
        whole[..., start:stop] += image
        return whole

    def attenuation(self, mu: Array) -> Array:
        return self.geometry.parts[self.part].at_its_energy(self.forward(mu))

    def own_slices(self, volume: Array, *, attenuation: bool = False) -> Array:
        """Of an image (slice, y, x), without those beside."""
        bed = Bed(self.geometry, self.part, blurred=False)
        whole = np.broadcast_to(volume, (self.geometry.extent.slices, *volume.shape[1:]))
        return volume_from_lanes(
            (bed.attenuation if attenuation else bed.forward)(volume_to_lanes(whole))
        )

    def before(self, operator: Operator) -> Operator:
        return _OfBed(operator, self)


def beds_of(geometry: Geometry) -> list[Bed]:
    """None, unless it is that of joined scans."""
    if not isinstance(geometry, MultiBedGeometry):
        return []
    return [Bed(geometry, at) for at in range(len(geometry.parts))]


class _OfBed(Composed):
    """It numbers its views as the whole scan does, and has no rows for the slices beside."""

    map: Bed

    def __init__(self, inner: Operator, bed: Bed) -> None:
        super().__init__(inner, bed)
        grid = inner.geometry.grid
        self.geometry = bed.geometry.replace(size=grid.shape, pixel_size=grid.spacing)
        self.views = inner.views + bed.views.start

    def forward(self, image: Array) -> Array:
        return self._own(super().forward(image))

    def back(self, sinogram: Array) -> Array:
        return super().back(self._widened(sinogram))

    def forward_back(self, image: Array, transform: Transform) -> Array:
        return super().forward_back(
            image, lambda views, values: self._widened(transform(views, self._own(values)))
        )

    def _own(self, values: Array) -> Array:
        return values if self.map.rows is None else plain(values[..., self.map.rows])

    def _widened(self, values: Array) -> Array:
        if self.map.rows is None:
            return plain(values)
        wide = np.zeros((*values.shape[:-1], len(self.map.slices)), np.float32)
        wide[..., self.map.rows] = values
        return wide
