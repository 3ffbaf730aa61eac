"""The projector of a cylinder: Joseph's, through the vertical plane of each view and bin."""

import math
from collections.abc import Iterator

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, cut, plain
from daskrecon.kernels.pet import cylinder, cylinder_events, cylinder_tof
from daskrecon.kernels.pet.cylinder_events import Events
from daskrecon.operators.base import Operator, Transform
from daskrecon.operators.events import EventOperator
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.layout import Layout, layout_of

# The views that share one sweep through the image, which is larger than any cache, hold this much.
_GROUP_BYTES = 1 << 23
_NO_KNOTS = cylinder_tof.Knots(np.zeros((0, 0), np.float32), np.zeros((0, 2), np.int64), 1.0)


class _OnColumns:
    """Between an image and the layout that the kernels walk through."""

    geometry: DetectorCylinder

    def _no_columns(self) -> Array:
        height, width = self.geometry.grid.shape
        return aligned_zeros((height + 2, width + 2, 2 * layout_of(self.geometry).bundles.half))

    def _columns(self, image: Array) -> Array:
        geometry, columns = self.geometry, self._no_columns()
        if image.shape != (*geometry.grid.shape, geometry.extent.slices):
            raise ValueError(f"an image of shape {image.shape} does not fit the cylinder")
        cylinder.to_columns(plain(image), geometry.grid.support, layout_of(geometry).taps, columns)
        return columns

    def _image(self, columns: Array) -> Array:
        geometry = self.geometry
        image = aligned_zeros((*geometry.grid.shape, geometry.extent.slices))
        cylinder.from_columns(columns, geometry.grid.support, layout_of(geometry).taps, image)
        return image


class CylinderOperator(_OnColumns, Operator):
    """It gives line integrals in mm. Of the resolution model, it has the blur along the axis."""

    geometry: DetectorCylinder

    def forward(self, image: Array) -> Array:
        layout, columns = layout_of(self.geometry), self._columns(image)
        sinogram = np.empty((*self.sinogram_shape, self.geometry.extent.rows), np.float32)
        for views, lines in self._groups(layout):
            _project(layout, columns, lines, sinogram[views], back=False)
        return sinogram

    def back(self, sinogram: Array) -> Array:
        if sinogram.shape != (*self.sinogram_shape, self.geometry.extent.rows):
            raise ValueError(f"a sinogram of shape {sinogram.shape} does not fit the cylinder")
        layout, sums = layout_of(self.geometry), self._no_columns()
        for views, lines in self._groups(layout):
            _project(layout, sums, lines, plain(sinogram[views]), back=True)
        return self._image(sums)

    def forward_back(self, image: Array, transform: Transform) -> Array:
        layout, columns, sums = layout_of(self.geometry), self._columns(image), self._no_columns()
        shape, room = (*self.sinogram_shape[1:], self.geometry.extent.rows), None
        for views, lines in self._groups(layout):
            count = len(self.views[views])
            room = np.empty((count, *shape), np.float32) if room is None else room[:count]
            _project(layout, columns, lines, room, back=False)
            _project(layout, sums, lines, plain(transform(views, room)), back=True)
        del columns, room
        return self._image(sums)

    def _groups(self, layout: Layout) -> Iterator[tuple[slice, Array]]:
        size = 4 * math.prod(self.sinogram_shape[1:]) * layout.bundles.packed
        for group in cut(0, len(self.views), max(1, _GROUP_BYTES // size)):
            views = slice(group.start, group.stop)
            yield views, layout.lines[self.views[views]].reshape(-1, layout.lines.shape[-1])


class CylinderEvents(_OnColumns, EventOperator):
    geometry: DetectorCylinder

    def forward(self, image: Array) -> Array:
        values = np.zeros((*self.sinogram_shape, 1), np.float32)
        self._trace(self._columns(image), values, back=False)
        return values

    def back(self, sinogram: Array) -> Array:
        if sinogram.shape != (*self.sinogram_shape, 1):
            raise ValueError(f"values of shape {sinogram.shape} do not fit the events")
        self._trace(sums := self._no_columns(), plain(sinogram), back=True)
        return self._image(sums)

    def _trace(self, columns: Array, values: Array, *, back: bool) -> None:
        (lines, bundles, _, knots), bins = layout_of(self.geometry), self.bins
        lanes = np.empty((self.geometry.extent.rows, 2), np.int64)
        for bundle, (row, stride, count, _) in enumerate(bundles.rows):
            own = np.arange(count)
            lanes[row + stride * own] = np.stack([0 * own + bundle, own], axis=1)
        events = Events(bins.view * np.int32(self.geometry.bins) + bins.bin, bins.time, bins.row)
        tables = lines.reshape(-1, lines.shape[-1]), bundles, knots or _NO_KNOTS, lanes
        cylinder_events.trace(columns, *tables, events, values.reshape(-1), back)


def _project(layout: Layout, columns: Array, lines: Array, sinogram: Array, *, back: bool) -> None:
    if layout.knots:
        timed = cylinder_tof.back if back else cylinder_tof.forward
        timed(columns, lines, layout.bundles, layout.knots, sinogram.reshape(-1))
    else:
        whole = cylinder.back if back else cylinder.forward
        packed = aligned_zeros((len(lines), layout.bundles.packed))
        whole(columns, lines, layout.bundles, packed, sinogram.reshape(-1))
