"""Regions that were drawn slice by slice, and the voxels that they hold on any grid.

A region stays a set of outlines until the grid is known. It is then cut by the grid's own lines,
so the work follows the part of it that is in view, at any tilt.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array

# The voxels whose centers a region holds stand for it, if their volume is this close to its own.
_CLOSE_VOLUME = 0.02
# A region of few voxels that fills whole slices may be further off, so that it keeps the voxels
# that other programs find in it.
_FEW_VOXELS, _ROUGH_VOLUME, _WHOLE_SLICES = 400, 0.2, 0.005
# Lines through each voxel to measure its coverage. A region too large for the fewest has so small
# a share of its voxels at the edge that the centers serve.
_FEWEST_LINES, _MOST_LINES = 4, 233
_CROSSINGS_AT_ONCE = 1 << 20
_GOLDEN = (5**0.5 - 1) / 2
# In voxels: it puts a center that lies on an outline to one side, whatever the rounding.
_NUDGE = np.array([1.1e-5, 1.7e-5, 2.3e-5])
_SAME_PLANE = 0.15  # mm


class Slab(NamedTuple):
    """The inside of some outlines in one plane, by the even-odd rule, with a thickness."""

    affine: Array  # from (mm along the normal, u, v, 1) to LPS
    edges: Array  # (edge, end, u and v), in any order
    # How far it reaches from its plane, in mm; NaN if the file does not tell.
    below: float
    above: float


class Region(NamedTuple):
    slabs: list[Slab]  # parallel, in order along their normal
    frame_of_reference: str | None = None
    series: str | None = None  # the UID of the one whose slices it was drawn on
    doubt: str | None = None  # about the slabs' thickness, unless that series settles it


class Regions(dict[str, Region]):
    """Those of one file, by name."""


class VoxelGrid(NamedTuple):
    affine: Array  # from an index to LPS
    shape: tuple[int, ...]
    frame_of_reference: str | None = None
    # If it is a DICOM series: its UID, and a point in each of its slices as they were acquired.
    series: str | None = None
    positions: Array | None = None


def with_thickness(region: Region, grid: VoxelGrid) -> Region:
    """With what the image tells of the slabs' thickness."""
    if not region.slabs:
        return region
    normal = region.slabs[0].affine[:3, 0]
    depths = np.array([each.affine[:3, 3] @ normal for each in region.slabs])
    reach, doubt = np.array([(each.below, each.above) for each in region.slabs]), region.doubt
    if (exact := _reach_in_series(region, grid, normal, depths)) is not None:
        reach, doubt = exact, None
    elif np.isnan(reach).any():
        thickness = np.linalg.norm(normal @ grid.affine[:3, :3])
        gaps = np.minimum(np.diff(depths, prepend=-np.inf, append=np.inf), thickness)
        reach = np.where(np.isnan(reach), np.column_stack([gaps[:-1], gaps[1:]]) / 2, reach)
        doubt = f"do not tell how thick their slices are, and get the image's {thickness:.3g} mm"
    slabs = [Slab(*each[:2], *own) for each, own in zip(region.slabs, reach, strict=True)]
    return region._replace(slabs=slabs, doubt=doubt)


def _reach_in_series(region: Region, grid: VoxelGrid, normal: Array, depths: Array) -> Array | None:
    if not region.series or region.series != grid.series or grid.positions is None:
        return None
    if len(slices := np.sort(grid.positions @ normal)) < 2:
        return None
    walls = slice_walls(slices)
    at = np.searchsorted(walls[1:-1], depths)
    if np.abs(slices[at] - depths).max() > _SAME_PLANE or not np.diff(at).all():
        return None
    return np.column_stack([depths - walls[at], walls[at + 1] - depths])


def slice_walls(depths: Array) -> Array:
    """Halfway between slices, and as far beyond the first and the last."""
    padded = np.pad(depths, 1, "reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


class _Prism(NamedTuple):
    """A slab in the terms of a grid's lines, which run along its last axis."""

    mapping: Array  # from an index to (depth, across the lines, along them in voxels)
    edges: Array  # (edge, end, across and along)
    depths: tuple[float, float]
    low: Array  # the box of voxels that it may touch
    high: Array

    @property
    def work(self) -> float:
        """About how many lines there are in the box, and crossings on them."""
        across = self.edges[..., 0]
        crossings = np.ptp(across, axis=1).sum() / (np.ptp(across) or 1)
        return float(np.prod((self.high - self.low)[:2]) * (1 + crossings))


def voxels_of(region: Region, grid: VoxelGrid) -> Array:
    """The sorted flat indices of the voxels whose centers the region holds.

    If those miss its volume, as where its slices are not the grid's, then of those that it
    covers most, as many as make up that volume.
    """
    if not region.slabs:
        return np.zeros(0, int)
    steps = grid.affine[:3, :3]
    # The lines run along the axis that lies most nearly in the slabs' planes.
    cosines = region.slabs[0].affine[:3, 0] @ steps / np.linalg.norm(steps, axis=0)
    order = np.argsort(-np.abs(cosines), kind="stable")
    affine, shape = grid.affine[:, [*order, 3]], np.array(grid.shape)[order]
    strides = np.array([grid.shape[1] * grid.shape[2], grid.shape[2], 1])[order]
    prisms = [_prism(each, affine, shape) for each in region.slabs]
    prisms = [each for each in prisms if (each.high > each.low).all()]
    kind = np.min_scalar_type(-shape.prod())
    parts = [np.zeros(0, kind)]
    for lines, starts, stops in _runs(prisms, np.zeros((1, 2))):
        run, along = _ranges(np.ceil(starts).astype(int), np.ceil(stops).astype(int))
        parts.append(((lines @ strides[:2])[run] + along * strides[2]).astype(kind))
    voxels = np.concatenate(parts)
    count = min(int(_CROSSINGS_AT_ONCE / (sum(each.work for each in prisms) or 1)), _MOST_LINES)
    if count >= _FEWEST_LINES:
        # A lattice in which no two lines lie at the same depth.
        spread = np.arange(count) + 0.5
        offsets = np.column_stack([spread / count, spread * _GOLDEN % 1]) - 0.5
        volume = sum((stops - starts).sum() for _, starts, stops in _runs(prisms, offsets)) / count
        is_rough = volume < _FEW_VOXELS and _fills_slices(prisms, offsets)
        slack = _ROUGH_VOLUME if is_rough else _CLOSE_VOLUME
        if abs(len(voxels) - volume) > max(slack * volume, 0.5):
            voxels = (_most_covered(prisms, offsets, round(volume)) @ strides).astype(kind)
    voxels.sort()
    return voxels


def _fills_slices(prisms: list[_Prism], offsets: Array) -> bool:
    """Whether as many centers are inside, on average, at any depth within the grid's slices."""
    centered, moved = (
        sum((np.ceil(stops) - np.ceil(starts)).sum() for _, starts, stops in _runs(prisms, each))
        for each in (np.zeros((1, 2)), offsets * (1, 0))
    )
    return bool(abs(moved / len(offsets) - centered) < _WHOLE_SLICES * centered)


def _prism(slab: Slab, affine: Array, shape: Array) -> _Prism:
    mapping = np.linalg.solve(slab.affine, affine)
    u, v = np.moveaxis(slab.edges.astype(float), -1, 0)
    depths = -slab.below, slab.above
    corners = np.meshgrid(depths, (u.min(), u.max()), (v.min(), v.max()), 1)
    places = np.linalg.solve(mapping, np.reshape(corners, (4, -1)))[:3]
    low = np.clip(np.floor(places.min(axis=1) + 0.5), 0, shape).astype(int)
    high = np.clip(np.ceil(places.max(axis=1) + 0.5), 0, shape).astype(int)
    du, dv = mapping[1:3, 2] / (mapping[1:3, 2] @ mapping[1:3, 2])
    # No matrix product, which may round a vertex differently in its two edges.
    edges = np.stack([dv * u - du * v, du * u + dv * v], axis=-1)
    mapping = np.array([[1, 0, 0, 0], [0, dv, -du, 0], [0, du, dv, 0]]) @ mapping
    mapping[:, 3] += mapping[:, :3] @ _NUDGE
    return _Prism(mapping, edges, depths, low, high)


def _ranges(starts: Array, stops: Array) -> tuple[Array, Array]:
    """The members of all these ranges: which range each is in, and its value."""
    lengths = stops - starts
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (stops - lengths.cumsum())[owners]


def _runs(prisms: list[_Prism], offsets: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The stretches within the prisms, of lines at these offsets from the voxels' centers: the
    first two indices of each, and where on the third it starts and stops."""
    for mapping, edges, depths, low, high in prisms:
        voxels = np.indices(tuple((high - low)[:2])).reshape(2, -1).T + low[:2]
        places = (voxels[:, None] + offsets).reshape(-1, 2)
        depth, across, along = mapping[:, :2] @ places.T + mapping[:, 3:]
        ends = np.subtract.outer(depths, depth) / (mapping[0, 2] or 1e-30)
        enters = np.maximum(ends.min(axis=0), low[2] - 0.5)
        leaves = np.minimum(ends.max(axis=0), high[2] - 0.5)
        lines = np.flatnonzero(enters < leaves)
        lines = lines[np.argsort(across[lines])]
        for line, starts, stops in _chords(edges, across[lines]):
            own = lines[line]
            starts = np.maximum(starts - along[own], enters[own])
            stops = np.minimum(stops - along[own], leaves[own])
            kept = starts < stops
            yield voxels[own[kept] // len(offsets)], starts[kept], stops[kept]


def _chords(edges: Array, across: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Where parallel lines, in order of `across`, are inside: which line, from where, to where."""
    spans = np.sort(np.searchsorted(across, edges[..., 0]), axis=1)
    parts = -(-int(np.ptp(spans, axis=1).sum()) // _CROSSINGS_AT_ONCE)
    cuts = np.linspace(0, len(across), parts + 1).astype(int)
    for first, last in itertools.pairwise(cuts):
        edge, line = _ranges(*spans.clip(first, last).T)
        (x0, y0), (x1, y1) = edges[edge].transpose(1, 2, 0)
        crossings = y0 + (across[line] - x0) / (x1 - x0) * (y1 - y0)
        order = np.lexsort((crossings, line))
        yield line[order[::2]], crossings[order[::2]], crossings[order[1::2]]


def _most_covered(prisms: list[_Prism], offsets: Array, count: int) -> Array:
    """(voxel, index). Of those that are covered alike, the ones far from an outline come first."""
    import scipy.ndimage

    # Without the planes between pieces that lie far apart, but for a margin.
    axes = [
        np.unique(np.concatenate([np.arange(p.low[axis] - 1, p.high[axis] + 2) for p in prisms]))
        for axis in range(3)
    ]
    changes = np.zeros([*map(len, axes)])
    for lines, starts, stops in _runs(prisms, offsets):
        rows = [np.searchsorted(axes[axis], lines[:, axis]) for axis in range(2)]
        for sign, ends in (1, starts), (-1, stops):
            voxel, before = np.divmod(ends + 0.5, 1)
            at = np.searchsorted(axes[2], voxel)
            np.add.at(changes, (*rows, at), sign * (1 - before))
            np.add.at(changes, (*rows, at + 1), sign * before)
    coverage = (changes.cumsum(axis=2) / len(offsets)).round(4)
    inside = np.array([scipy.ndimage.distance_transform_edt(each > 0) for each in coverage])
    touched = np.nonzero(coverage > 0)
    best = np.lexsort((-inside[touched], -coverage[touched]))[:count]
    return np.column_stack([axis[at[best]] for axis, at in zip(axes, touched, strict=True)])
