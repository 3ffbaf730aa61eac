"""Projectors that store nothing: pixels are dealt into layers, which are blurred and mixed."""

import functools
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, crop_lanes, pad_lanes, plain, round_up
from daskrecon.geometry.grid import Grid
from daskrecon.geometry.rotating import Rotating
from daskrecon.kernels.projection import camera
from daskrecon.operators.base import Operator, Transform
from daskrecon.operators.strips import shadow_widths, view_table

_UNATTENUATED = np.zeros((0, 0, 0), np.float32)


# The views of a sweep have this many lanes in all, whose stacks then fit the second-level cache.
_LANES_A_SWEEP, _MOST_VIEWS = 384, 8


class _Lines(NamedTuple):
    """The pixels of the support, row by row or column by column."""

    starts: Array
    places: Array
    indices: tuple[Array, Array]
    y: Array
    x: Array

    @staticmethod
    @functools.lru_cache(4)
    def of(grid: Grid, by_rows: bool) -> "_Lines":
        support = grid.support if by_rows else grid.support.T
        lines, places = np.nonzero(support)
        rows, columns = (lines, places) if by_rows else (places, lines)
        starts = np.searchsorted(lines, np.arange(len(support) + 1))
        indices = rows.astype(np.float64), columns.astype(np.float64)
        return _Lines(
            starts, places.astype(np.int32), indices, plain(grid.y[rows]), plain(grid.x[columns])
        )


class Sweep(NamedTuple):
    """Views whose cameras lie on the same side of the grid."""

    positions: list[int]
    found: camera.Footprints
    by_rows: bool
    from_last: bool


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
        self._mu = _UNATTENUATED
        if mu is not None:
            self._mu = pad_lanes(mu / geometry.attenuation_length, camera.LANES)
        self._grid = geometry.grid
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
        for sweep in self._sweeps(padded.shape[-1]):
            for position, view in self._project(sweep, padded, lanes):
                sinogram[position] = view
        return sinogram

    def back(self, sinogram: Array) -> Array:
        if sinogram.shape[:-1] != self.sinogram_shape:
            raise ValueError(f"a sinogram of shape {sinogram.shape} does not fit the projector")
        lanes = sinogram.shape[-1]
        image = self._padded(aligned_zeros((*self._grid.shape, lanes)))
        for sweep in self._sweeps(image.shape[-1]):
            self._spread(sweep, [sinogram[position] for position in sweep.positions], image)
        return crop_lanes(image, lanes)

    def forward_back(self, image: Array, transform: Transform) -> Array:
        """Works out each view's footprints once for both directions."""
        lanes, padded = image.shape[-1], self._padded(image)
        total = aligned_zeros(padded.shape)
        for sweep in self._sweeps(padded.shape[-1]):
            views = self._project(sweep, padded, lanes)
            values = [transform(slice(at, at + 1), view.copy()[None])[0] for at, view in views]
            self._spread(sweep, values, total)
        return crop_lanes(total, lanes)

    def chances(self) -> Array:
        """(pixel, view, lane): to reach the detector."""
        found = np.empty((self._grid.support.size, len(self.views), self._lanes), np.float32)
        for sweep in self._sweeps(_LANES_A_SWEEP):
            image = aligned_zeros(self._mu.shape)
            self._run(sweep, image, self._stacks(sweep, image), camera.CHANCES)
            found[:, sweep.positions[0]] = image[..., : self._lanes].reshape(len(found), -1)
        return found

    def _sweeps(self, lanes: int) -> Iterator[Sweep]:
        """The views come in the same order whatever the lanes, and so do all sums."""
        cos, sin = (values[self.views] for values in self._directions)
        down, across = -cos / self._grid.spacing[0], -sin / self._grid.spacing[1]
        if not self._mu.size:
            down, across = np.full_like(cos, -1), 0 * sin
        by_rows = np.abs(down) >= np.abs(across)
        outward, sideways = np.where(by_rows, [down, across], [across, down])
        depths = np.hypot(cos * self._grid.spacing[0], sin * self._grid.spacing[1])
        rays = np.stack([1 / np.abs(outward), -sideways / np.abs(outward), depths], axis=1)
        sides, most = 2 * by_rows + (outward > 0), min(_MOST_VIEWS, max(1, _LANES_A_SWEEP // lanes))
        for side in np.unique(sides).tolist():
            members = np.flatnonzero(sides == side)
            for some in np.array_split(members, math.ceil(len(members) / most)):
                lines = _Lines.of(self._grid, side > 1)
                found = self._footprints(self.views[some], lines, rays[some])
                yield Sweep(some.tolist(), found, side > 1, side % 2 == 1)

    def _footprints(self, views: Array, lines: _Lines, rays: Array) -> camera.Footprints:
        shape = len(views), len(lines.places)
        first_bins, layers = np.empty((2, *shape), np.int32)
        shares = np.empty((shape[0], self._taps, shape[1]), np.float32)
        upper = np.empty(shape, np.float32)
        rows = self.geometry.bins + 2 * self.margin
        for at, view in enumerate(views.tolist()):
            cos, sin = (float(values[view]) for values in self._directions)
            camera.place_pixels(*lines.indices, self._table[view], rows, first_bins[at], shares[at])
            layers[at], upper[at] = self._place(view, -sin * lines.x - cos * lines.y)
        return camera.Footprints(
            lines.starts, lines.places, first_bins, shares, layers, upper, rays
        )

    def _stacks(self, sweep: Sweep, image: Array) -> Array:
        rows = self.geometry.bins + 2 * self.margin
        return aligned_zeros((len(sweep.positions), self._layer_count, rows, image.shape[-1]))

    def _run(self, sweep: Sweep, image: Array, stacks: Array, way: int) -> None:
        lanes, (lines, length) = image.shape[-1], self._grid.shape[:: 1 if sweep.by_rows else -1]
        room = aligned_zeros((3, length, lanes))
        sums = aligned_zeros((len(stacks), (length + 2 * lines + 4) * bool(self._mu.size), lanes))
        camera.sweep(image, self._mu, *sweep[1:], stacks, room, sums, way, camera.width_for(lanes))

    def _padded(self, image: Array) -> Array:
        fits = not self._mu.size or image.shape[-1] == self._lanes
        if image.shape[:-1] != self._grid.shape or not fits:
            raise ValueError(f"an image of shape {image.shape} does not fit the projector")
        return pad_lanes(image, camera.LANES)

    def _project(self, sweep: Sweep, image: Array, lanes: int) -> Iterator[tuple[int, Array]]:
        self._run(sweep, image, stacks := self._stacks(sweep, image), camera.FORWARD)
        for position, stack in zip(sweep.positions, stacks, strict=True):
            yield position, self._detect(stack, lanes)[self.margin : -self.margin, ..., :lanes]

    def _spread(self, sweep: Sweep, views: list[Array], image: Array) -> None:
        stacks, lanes = self._stacks(sweep, image), views[0].shape[-1]
        for values, stack in zip(views, stacks, strict=True):
            view = aligned_zeros((stack.shape[1], *values.shape[1:-1], stack.shape[2]))
            view[self.margin : -self.margin, ..., :lanes] = values
            self._undetect(view, lanes, stack)
        self._run(sweep, image, stacks, camera.BACK)
