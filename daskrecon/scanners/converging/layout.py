"""The tables that the kernels of `kernels/projection/converging.py` walk through, for one focus."""

import functools
import math
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, plain, round_up
from daskrecon.kernels.projection.converging import BINS_AT_ONCE, BLOCK, Bands
from daskrecon.operators.gaussian import gaussian_taps
from daskrecon.scanners.converging.geometry import Converging, Focus

NO_BANDS = Bands(np.zeros(0, np.int64), np.zeros(1, np.int64), np.zeros((0, BLOCK), np.float32))
# Of a slice: how far a layer's outermost pixel may land from its place, on the outermost row.
_ASTRAY = 0.25
_MOST_LAYERS = 1024
# The variances of the blurs that layers are shared among, plus so many bins squared, rise by this.
_OFFSET, _RATIO = 0.3, 1.3


class Blurs(NamedTuple):
    shares: Array  # (blur, layer)
    across: list[Array]  # the taps of each
    along: list[Array]


class Layout(NamedTuple):
    nearest: float  # where the first layer begins, from the focus towards the detector
    thickness: float
    layers: int
    taps: int
    margin: int  # bins on each side of the detector
    bins: int  # with those
    blurs: Blurs | None

    @property
    def depths(self) -> Array:
        return self.nearest + (np.arange(self.layers) + 0.5) * self.thickness


@functools.lru_cache(maxsize=64)
def layout_of(geometry: Converging, focus: Focus, attenuated: bool) -> Layout:
    """A slab has that of its whole volume."""
    grid, behind = geometry.grid, focus.away - geometry.distances
    low, high = behind.min() - grid.reach, behind.max() + grid.reach
    pixel, is_blurred = min(grid.spacing), geometry.blur(focus, np.array([low])) is not None
    thickness = high - low
    if rows := geometry.row_reach(focus):
        thickness = max(
            2 * _ASTRAY * geometry.voxel_size[0] * focus.away / rows, pixel * is_blurred
        )
    if attenuated or is_blurred:
        thickness = min(thickness, pixel * (1 if attenuated else 4))
    layers = min(math.ceil((high - low) / thickness - 1e-9), _MOST_LAYERS)
    nearest, ends = min(abs(low), abs(high)), np.abs(geometry.bin_positions - focus.across).max()
    slope = min(ends / focus.away + 0.1, (grid.reach + abs(focus.across)) / nearest)
    widest = (
        focus.away / nearest * math.hypot(1, slope) * math.hypot(*grid.spacing) / geometry.bin_size
    )
    taps = round_up(math.ceil(widest) + 1, 3)
    layout = Layout(low, (high - low) / layers, layers, taps, 0, 0, None)
    blurs = _blurs(geometry, focus, layout.depths)
    margin = taps + (max(map(len, blurs.across)) // 2 if blurs else 0)
    return layout._replace(
        margin=margin, bins=round_up(geometry.bins + 2 * margin, BINS_AT_ONCE), blurs=blurs
    )


def _blurs(geometry: Converging, focus: Focus, depths: Array) -> Blurs | None:
    if (variances := geometry.blur(focus, depths)) is None:
        return None
    across, along = variances[0] / geometry.bin_size**2, variances[1] / geometry.row_step**2
    steps = np.floor(np.log((across + _OFFSET) / (across.min() + _OFFSET)) / math.log(_RATIO))
    chosen = np.unique([0, *np.flatnonzero(np.diff(steps)), len(depths) - 1])
    shares = [np.interp(np.arange(len(depths)), chosen, each) for each in np.eye(len(chosen))]
    taps = ([gaussian_taps(float(each)) for each in own[chosen]] for own in (across, along))
    return Blurs(plain(shares), *taps)


@functools.lru_cache(maxsize=32)
def bands_of(geometry: Converging, focus: Focus, attenuated: bool, way: str) -> Bands:
    """`way` is "forward", "back", or "mean": each slice gets the mean of the rows in its shadow."""
    if (edges := geometry.axial_edges) is None:
        return NO_BANDS
    rows, slices, parts = edges[0] - focus.along, edges[1] - focus.along, []
    if way == "mean":
        rows[[0, -1]] = -1e30, 1e30
    elif not geometry.inverts:
        slices[[0, -1]] = -1e30, 1e30
    for depth in layout_of(geometry, focus, attenuated).depths:
        scale = focus.away / depth
        # A pinhole shares a voxel's counts among the rows; elsewhere each row crosses all of it.
        unit = geometry.voxel_size[0] * (abs(scale) if geometry.inverts or way == "mean" else 1)
        ends = (slices * scale, rows) if way == "forward" else (rows, slices * scale)
        first, count, overlaps = _overlaps(*ends)
        parts.append((first, count, overlaps / unit))
    firsts, counts, weights = map(np.concatenate, zip(*parts, strict=True))
    return Bands(firsts, np.cumsum([0, *counts]), plain(weights))


def _overlaps(source: Array, target: Array) -> tuple[Array, Array, Array]:
    """Of cells with these edges, which may rise or fall, for each block of the target's."""
    (low, high), ends = np.sort([source[:-1], source[1:]], 0), np.sort([target[:-1], target[1:]], 0)
    # The cells that fill the last block are empty.
    empty = np.full((2, -ends.shape[1] % BLOCK), np.clip(ends[0, -1], -1e29, 1e29))
    starts, stops = np.hstack([ends, empty]).reshape(2, -1, BLOCK)
    touches = (high > starts.min(axis=1, keepdims=True)) & (low < stops.max(axis=1, keepdims=True))
    block, cell = np.nonzero(touches)
    overlaps = np.minimum(high[cell, None], stops[block]) - np.maximum(
        low[cell, None], starts[block]
    )
    return touches.argmax(axis=1), touches.sum(axis=1), overlaps.clip(0)
