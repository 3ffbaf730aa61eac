"""The projector of converging lines, with attenuation and blur. It stores no matrix."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from daskrecon.arrays import Array, aligned_zeros, crop_lanes, pad_lanes, plain, round_up
from daskrecon.geometry.grid import Grid
from daskrecon.kernels.blur import add_blurred, add_lanes_blurred, add_mixed
from daskrecon.kernels.projection import converging
from daskrecon.kernels.projection.converging import BLOCK, Footprints, View
from daskrecon.kernels.vectors import width_of
from daskrecon.operators.base import Operator, Transform
from daskrecon.operators.columns import Columns, remembered
from daskrecon.scanners.converging.geometry import Converging, Focus
from daskrecon.scanners.converging.layout import Blurs, Layout, bands_of, layout_of


@functools.lru_cache(maxsize=4)
def _pixels(grid: Grid) -> tuple[Array, Array, Array]:
    rows, columns = np.nonzero(grid.support)
    return plain(grid.y[rows]), plain(grid.x[columns]), rows * grid.shape[1] + columns


class Sweep:
    """The working arrays of one call, and the kernels' calls."""

    def __init__(self, geometry: Converging, lanes: int, *, attenuated: bool = False) -> None:
        self.geometry, self._attenuated = geometry, attenuated
        self._directions, self._distances = geometry.directions, geometry.distances
        self._spacing = geometry.grid.spacing
        self._ys, self._xs, self._pixels = _pixels(geometry.grid)
        self.step = BLOCK if geometry.extent or lanes > BLOCK // 2 else BLOCK // 2
        self._width = width_of(self.step * (1 if round_up(lanes, self.step) % (2 * BLOCK) else 2))
        self.lanes, self.rows = lanes, geometry.extent.rows if geometry.extent else lanes
        self._room = np.empty((5, len(self._pixels)), np.float32)
        self._made: dict[Focus, tuple[Layout, Footprints, Array]] = {}

    def new_image(self) -> Array:
        return aligned_zeros((*self.geometry.grid.shape, round_up(self.lanes, self.step)))

    def layout(self, focus: Focus) -> Layout:
        if focus not in self._made:
            layout, count = layout_of(self.geometry, focus, self._attenuated), len(self._pixels)
            found = Footprints(
                np.arange(count, dtype=np.int32),
                np.empty(layout.layers + 1, np.int64),
                np.empty((layout.layers, 2), np.int64),
                np.empty(count, np.int32),
                np.empty((layout.taps, count), np.float32),
            )
            plane = aligned_zeros((layout.bins, round_up(self.lanes, self.step)))
            self._made[focus] = layout, found, plane
        return self._made[focus][0]

    def planes(self, focus: Focus, count: int = 1) -> Array:
        return aligned_zeros((count, self.layout(focus).bins, round_up(self.rows, self.step)))

    def place(self, view: int, focus: Focus, law: int, scale: float) -> Footprints:
        """The pixels' shadows, which last until the next call for that focus."""
        layout, found, curved = self.layout(focus), self._made[focus][1], self.geometry.is_curved
        seen = self._view(view, focus, scale)
        converging.place(self._ys, self._xs, seen, curved, law, layout.bins, self._room, found)
        return found

    def through(self, views: Array, image: Array, planes: Array, *, back: bool) -> None:
        """All at once, for a fan with neither blur nor attenuation. `planes` has one for each."""
        geometry, (focus,) = self.geometry, self.geometry.all_foci
        table = np.array([self._view(view, focus, geometry.bin_size) for view in views.tolist()])
        shadows = table, geometry.is_curved, converging.ALONG_LINES, self.layout(focus).taps
        converging.sweep_fan(
            image, self._pixels, self._ys, self._xs, *shadows, planes, back, self._width
        )

    def _view(self, view: int, focus: Focus, scale: float) -> View:
        geometry, layout = self.geometry, self.layout(focus)
        behind = focus.away - self._distances[view]
        foot = layout.margin + geometry.axis_bin + 0.5 + focus.across / geometry.bin_size
        lengths = focus.across, behind, focus.away / geometry.bin_size, foot, *self._spacing
        layers = (behind - layout.nearest) / layout.thickness, 1 / layout.thickness
        return View(
            *map(float, (*(each[view] for each in self._directions), *lengths, *layers, scale))
        )

    def project(self, image: Array, focus: Focus, planes: Array, way: str) -> None:
        _, found, plane = self._made[focus]
        bands = bands_of(self.geometry, focus, self._attenuated, way)
        converging.project(
            image, self._pixels, found, bands, plane, planes, way != "forward", self._width
        )

    def on_detector(self, focus: Focus, planes: Array) -> Array:
        margin = self.layout(focus).margin
        return planes[..., margin : margin + self.geometry.bins, : self.rows]


@functools.lru_cache(maxsize=64)
def slants(geometry: Converging, focus: Focus) -> tuple[Array, Array]:
    """(bin, row or 1): each line's slope along the bins, and along the rows."""
    across = (geometry.bin_positions - focus.across) / focus.away
    if (edges := geometry.axial_edges) is None:
        return np.tan(across)[:, None] if geometry.is_curved else across[:, None], np.zeros((1, 1))
    rows, _ = edges
    return across[:, None], ((rows[1:] + rows[:-1]) / 2 - focus.along)[None] / focus.away


@functools.lru_cache(maxsize=64)
def line_weights(geometry: Converging, focus: Focus) -> Array | None:
    """(bin, row): what the kernels leave out, since it depends on the line alone."""
    if geometry.extent is None:
        return None
    u, v = slants(geometry, focus)
    if (hole := focus.hole) is None:
        return plain(np.sqrt(1 + v**2 / (1 + u**2)))
    length, (a, b) = np.sqrt(1 + u**2 + v**2), np.tan(np.radians(hole.tilt))
    cosine = (1 + a * u + b * v) / length / np.sqrt(1 + a**2 + b**2)
    area = (hole.diameter / geometry.to_json()["hole_diameter"]) ** 2 if hole.diameter else 1
    return plain(area * cosine / length**2 * (cosine > np.cos(np.radians(hole.acceptance))))


class _Sight(NamedTuple):
    """What one focus of one view sees."""

    focus: Focus
    attenuation_factors: Array | None  # (layer, bin, row)


class ConvergingOperator(Operator):
    """`mu` (y, x, lane) attenuates each photon on its way to the detector."""

    geometry: Converging

    def __init__(self, geometry: Converging, mu: Array | None = None) -> None:
        super().__init__(geometry)
        self._mu = mu

    @property
    def lanes_needed(self) -> int:
        return super().lanes_needed if self._mu is None else self._mu.shape[-1]

    def forward(self, image: Array) -> Array:
        sweep, padded = self._start(image)
        sinogram = np.zeros((*self.sinogram_shape, sweep.rows), np.float32)
        for values, sights in zip(sinogram, self._sights(sweep), strict=True):
            for sight in sights:
                values += self._project(sweep, sight, padded)
        return sinogram

    def back(self, sinogram: Array) -> Array:
        extent = self.geometry.extent
        sweep = self._sweep(extent.slices if extent else sinogram.shape[-1])
        if sinogram.shape != (*self.sinogram_shape, sweep.rows):
            raise ValueError(f"a sinogram of shape {sinogram.shape} does not fit the projector")
        total = sweep.new_image()
        for values, sights in zip(sinogram, self._sights(sweep), strict=True):
            for sight in sights:
                self._spread(sweep, sight, values, total)
        return crop_lanes(total, sweep.lanes)

    def forward_back(self, image: Array, transform: Transform) -> Array:
        sweep, padded = self._start(image)
        total = sweep.new_image()
        for row, sights in enumerate(self._sights(sweep)):
            values = np.zeros((1, self.geometry.bins, sweep.rows), np.float32)
            for sight in sights:
                values += self._project(sweep, sight, padded)
            values = transform(slice(row, row + 1), values)[0]
            for sight in sights:
                self._spread(sweep, sight, values, total)
        return crop_lanes(total, sweep.lanes)

    def columns(self) -> Columns:
        if layout_of(self.geometry, self.geometry.all_foci[0], False).blurs:
            return super().columns()
        return remembered((self.geometry, self.views.tobytes()), lambda: Columns.of(self.entries()))

    def entries(self) -> "scipy.sparse.csr_array":
        """Of one slice of a fan without blur or attenuation."""
        geometry, sweep, parts = self.geometry, Sweep(self.geometry, 1), []
        (focus,), pixels = geometry.all_foci, _pixels(geometry.grid)[2]
        for view in self.views.tolist():
            found = sweep.place(view, focus, converging.ALONG_LINES, geometry.bin_size)
            first_bins, shares = found.first_bins, found.shares
            bins = first_bins + np.arange(len(shares))[:, None] - sweep.layout(focus).margin
            kept = (shares > 0) & (first_bins >= 0) & (bins >= 0) & (bins < geometry.bins)
            places = bins[kept], np.broadcast_to(pixels, bins.shape)[kept]
            shape = geometry.bins, geometry.grid.support.size
            parts.append(scipy.sparse.csr_array((shares[kept], places), shape))
        return scipy.sparse.vstack(parts, "csr")

    def _sweep(self, lanes: int) -> Sweep:
        if (self._mu is not None or self.geometry.extent) and lanes != self.lanes_needed:
            raise ValueError(f"an image of {lanes} slices does not fit the projector")
        return Sweep(self.geometry, lanes, attenuated=self._mu is not None)

    def _start(self, image: Array) -> tuple[Sweep, Array]:
        if image.shape[:-1] != self.geometry.grid.shape:
            raise ValueError(f"an image of shape {image.shape} does not fit the projector")
        sweep = self._sweep(image.shape[-1])
        return sweep, pad_lanes(image, sweep.step)

    def _sights(self, sweep: Sweep) -> Iterator[list[_Sight]]:
        geometry = self.geometry
        mu = None if self._mu is None else pad_lanes(self._mu, sweep.step)
        law, scale = converging.ALONG_LINES, geometry.bin_size
        if geometry.inverts:
            law = converging.INVERSE_SQUARE
            scale = (geometry.detector_distance - geometry.source_distance) ** 2
        for view in self.views.tolist():
            sights = []
            for focus in geometry.foci(view):
                factors = None if mu is None else self._attenuation_factors(sweep, view, focus, mu)
                # Attenuation has placed the pixels along lines, which suits all but a pinhole.
                if mu is None or geometry.inverts:
                    sweep.place(view, focus, law, scale)
                sights.append(_Sight(focus, factors))
            yield sights

    def _attenuation_factors(self, sweep: Sweep, view: int, focus: Focus, mu: Array) -> Array:
        """The map is projected layer by layer, and added up from the detector's side."""
        geometry, layout = self.geometry, sweep.layout(focus)
        sweep.place(view, focus, converging.ALONG_LINES, geometry.bin_size)
        sweep.project(mu, focus, own := sweep.planes(focus, layout.layers), "forward")
        u, v = slants(geometry, focus)
        gain = np.sqrt(1 + v**2 / (1 + u**2)) * path_gain(geometry)
        across = layout.margin, layout.bins - layout.margin - geometry.bins
        own *= plain(np.pad(gain, (across, (0, own.shape[2] - gain.shape[1])), "edge"))
        if geometry.inverts:
            own *= plain(focus.away / np.abs(layout.depths))[:, None, None]
        converging.survive(own.reshape(len(own), -1))
        return own

    def _project(self, sweep: Sweep, sight: _Sight, image: Array) -> Array:
        layout = sweep.layout(focus := sight.focus)
        is_layered = layout.blurs or sight.attenuation_factors is not None
        planes = sweep.planes(focus, layout.layers if is_layered else 1)
        sweep.project(image, focus, planes, "forward")
        if sight.attenuation_factors is not None:
            planes *= sight.attenuation_factors
        if layout.blurs:
            plane = _blurred(planes, layout.blurs, sweep.rows)
        else:
            plane = planes.sum(axis=0) if is_layered else planes[0]
        values, weights = sweep.on_detector(focus, plane), line_weights(self.geometry, focus)
        return values if weights is None else values * weights

    def _spread(self, sweep: Sweep, sight: _Sight, values: Array, image: Array) -> None:
        layout, planes = sweep.layout(focus := sight.focus), sweep.planes(focus)
        weights = line_weights(self.geometry, focus)
        sweep.on_detector(focus, planes)[0] = values if weights is None else values * weights
        if layout.blurs:
            planes = _unblurred(planes[0], layout.blurs, sweep.rows)
        if sight.attenuation_factors is not None:
            planes = planes * sight.attenuation_factors
        sweep.project(image, focus, planes, "back")


class FanOperator(ConvergingOperator):
    """Without blur or attenuation."""

    def forward(self, image: Array) -> Array:
        (sweep, padded), (focus,) = self._start(image), self.geometry.all_foci
        planes = sweep.planes(focus, len(self.views))
        sweep.through(self.views, padded, planes, back=False)
        return plain(sweep.on_detector(focus, planes))

    def back(self, sinogram: Array) -> Array:
        sweep, (focus,) = self._sweep(sinogram.shape[-1]), self.geometry.all_foci
        if sinogram.shape[:-1] != self.sinogram_shape:
            raise ValueError(f"a sinogram of shape {sinogram.shape} does not fit the projector")
        planes, total = sweep.planes(focus, len(self.views)), sweep.new_image()
        sweep.on_detector(focus, planes)[:] = sinogram
        sweep.through(self.views, total, planes, back=True)
        return crop_lanes(total, sweep.lanes)

    def forward_back(self, image: Array, transform: Transform) -> Array:
        return Operator.forward_back(self, image, transform)


def path_gain(geometry: Converging) -> float:
    """From the projection of attenuation to its line integrals."""
    gain = geometry.grid.pixel_area / geometry.bin_size / geometry.attenuation_length
    return gain * (geometry.voxel_size[0] / geometry.row_step)


def _blurred(planes: Array, blurs: Blurs, rows: int) -> Array:
    mixed = aligned_zeros((len(blurs.shares), *planes.shape[1:]))
    total = aligned_zeros(planes.shape[1:])
    add_mixed(planes.reshape(len(planes), -1), blurs.shares, mixed.reshape(len(mixed), -1))
    for plane, across, along in zip(mixed, blurs.across, blurs.along, strict=True):
        add_lanes_blurred(plane, rows, along, scratch := np.zeros_like(plane))
        add_blurred(scratch[None], across, total[None])
    return total


def _unblurred(view: Array, blurs: Blurs, rows: int) -> Array:
    mixed, planes = (aligned_zeros((count, *view.shape)) for count in blurs.shares.shape)
    for plane, across, along in zip(mixed, blurs.across, blurs.along, strict=True):
        add_lanes_blurred(view, rows, along, scratch := np.zeros_like(view))
        add_blurred(scratch[None], across, plane[None])
    add_mixed(mixed.reshape(len(mixed), -1), plain(blurs.shares.T), planes.reshape(len(planes), -1))
    return planes
