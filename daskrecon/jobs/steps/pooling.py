"""A coarse copy of a cylinder's scan, with few views, rings and bins, and no time of flight."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from daskrecon.arrays import Array, cut, divide, plain
from daskrecon.cluster.runner import Runner
from daskrecon.data.scan import Scan
from daskrecon.lazy.by_view import one_view
from daskrecon.models.layers import LAYERS
from daskrecon.plans.loading import slab_of
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.lines import mean_ends, row_depths
from daskrecon.scanners.cylinder.scanner import CylinderScanner

_VIEWS, _BINS, _RINGS = 48, 64, 12
_VIEWS_A_TASK = 4


class Pooled(NamedTuple):
    geometry: DetectorCylinder
    counts: Array
    efficiency: Array
    background: Array


class _Pooling:
    """Each line goes whole to the nearest coarse one."""

    def __init__(self, fine: DetectorCylinder) -> None:
        own = fine.unturned()
        first, second = np.moveaxis(mean_ends(own), -1, 0)
        normals = (second - first) / np.abs(second - first) * -1j
        places = (first * normals.conj()).real.mean(axis=0)
        angles = np.unwrap(np.angle(normals.mean(axis=1)))
        views = min(_VIEWS, len(angles))
        self.views = np.arange(len(angles)) * views // len(angles)
        size = max(2 * fine.sampling, fine.field_of_view / _BINS)
        half = min(round(np.abs(places).max() / size), math.ceil(fine.radius / size - 1) - 1)
        length = 2 * fine.ring_depths[-1] + fine.ring_spacing
        rings = int(np.clip(round(length / (2 * size)), 1, min(_RINGS, fine.rings)))
        self.geometry = DetectorCylinder(
            detectors=2 * max(views, 4),
            rings=rings,
            radius=fine.radius,
            ring_spacing=length / rings,
            bins=2 * half + 1,
            arc_corrected=True,
            bin_size=size,
            view_offset=np.degrees(np.mean(angles - np.pi * self.views / views)),
            feet_first=fine.feet_first,
            prone=fine.prone,
            axes=fine.axes,
            size=math.ceil(2 * fine.grid.reach / size),
            pixel_size=size,
            slices=rings,
            slice_size=length / rings,
        )
        middles, rises = row_depths(fine)
        ends = (((middles + side * rises / 2) / length + 0.5) * rings for side in (-1, 1))
        self.rows = self.geometry.ring_pairs[
            *(each.astype(int).clip(0, rings - 1) for each in ends)
        ]
        self.bins = np.rint(places / size).astype(int).clip(-half, half) + half
        self.shape = self.geometry.line_shape[1:]
        self._along, self._across = (
            scipy.sparse.csr_array(
                (np.ones(len(to), np.float32), (to, np.arange(len(to)))), (n, len(to))
            )
            for to, n in zip((self.rows, self.bins), self.shape, strict=True)
        )

    def added(self, lines: Array) -> Array:
        lines = np.broadcast_to(lines, (len(self.rows), len(self.bins)))
        return np.asarray((self._along @ lines) @ self._across.T)


def pooled(runner: Runner, scan: Scan) -> Pooled:
    pooling = _Pooling(scan.geometry.pet_3d)
    layers = {n: each for n, each in scan.layers.items() if LAYERS[n].space == "sinogram"}
    starts = np.searchsorted(pooling.views, np.arange(pooling.views[-1] + 2))
    spans = (
        range(starts[run.start], starts[run.stop]) for run in cut(0, len(starts) - 1, _VIEWS_A_TASK)
    )
    blocks = ((slab_of(runner, scan.holding(layers), range(scan.slices), span),) for span in spans)
    return Pooled(
        pooling.geometry, *np.concatenate(runner.map("pool-views", _pool, blocks), axis=1)
    )


def _pool(block: Scan) -> Array:
    geometry, layers, (own,) = block.geometry.pet_3d, block.layers, block.measurements
    pooling, views = _Pooling(geometry), range(len(layers["counts"]))
    into = pooling.views[own.first_view :][: len(views)]
    sums = np.zeros((3, into[-1] - into[0] + 1, *pooling.shape), np.float32)
    for at in views:
        counts, efficiency, background = sums[:, into[at] - into[0]]
        lines = line_efficiency(geometry, layers.get("efficiency"), at, own.first_view + at)
        efficiency += pooling.added(lines)
        if "background" in layers:
            background += pooling.added(
                _whole_lines(geometry, layers["background"], at) * (lines > 0)
            )
        if events := own.events:
            addresses, found = events.counted(own.first_view + at)
            row, index, _ = events.places(addresses)
            live = np.broadcast_to(lines, geometry.line_shape[1:])[row, index] > 0
            np.add.at(counts, (pooling.rows[row], pooling.bins[index]), found * live)
        else:
            counts += pooling.added(_whole_lines(geometry, layers["counts"], at) * (lines > 0))
    return sums


def _whole_lines(geometry: DetectorCylinder, values: Array, at: int) -> Array:
    view = one_view(values, at).clip(0)
    return view.mean(axis=-1) * np.float32(geometry.time_bins) if geometry.time_bins else view


def line_efficiency(geometry: DetectorCylinder, given: Array | None, at: int, view: int) -> Array:
    """(row, bin or 1), of the scanner's `view`, which is `given`'s `at`."""
    pairs = CylinderScanner(geometry).pairs(np.array([view]), counted=given is None)[0]
    pairs = pairs.reshape(len(pairs), -1).T
    if given is None:
        return pairs
    values = one_view(given, at)
    return pairs * (values.mean(axis=-1) if geometry.time_bins else values)


def coarsened(volume: Array, fine: DetectorCylinder, coarse: DetectorCylinder) -> Array:
    """The means over the coarse voxels. Along the axis, over the part that the volume covers."""
    shape = coarse.extent.slices, *coarse.grid.shape
    volume = np.broadcast_to(volume, (fine.extent.slices, *fine.grid.shape))
    for axis, (old, new) in enumerate(zip(fine.voxel_size, coarse.voxel_size, strict=True)):
        before = (np.arange(volume.shape[axis] + 1) - volume.shape[axis] / 2) * old
        after = (np.arange(shape[axis] + 1) - shape[axis] / 2) * new
        overlaps = (
            np.minimum(after[1:, None], before[1:]) - np.maximum(after[:-1, None], before[:-1])
        ).clip(0)
        shares = divide(overlaps, new if axis else overlaps.sum(axis=1, keepdims=True))
        volume = np.moveaxis(np.tensordot(plain(shares), volume, (1, axis)), 0, axis)
    return plain(volume)
