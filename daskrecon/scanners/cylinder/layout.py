"""The tables that the kernels of `kernels/pet/cylinder.py` walk through."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from daskrecon.arrays import Array, plain, round_up
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.kernels.pet.cylinder import LANES, MOST_LANES, Bundles, Taps
from daskrecon.kernels.pet.cylinder_tof import Knots
from daskrecon.operators.gaussian import taps_of_fwhm
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.lines import mean_ends, row_depths

# With two knots to a deviation, sharing a point between them errs by 3% of the time kernel's peak.
_KNOTS_A_SIGMA = 2
# Of a time bin's greatest weight.
_NEGLIGIBLE = 1e-4
# Of a plane: rows that are this near to being shifts of one another are taken as such.
_SAME = 1e-3


class Layout(NamedTuple):
    lines: Array  # (view, bin, field), as `kernels.cylinder.line_of` reads them
    bundles: Bundles
    taps: Taps
    knots: Knots | None


@functools.lru_cache(maxsize=4)
def layout_of(geometry: DetectorCylinder) -> Layout:
    """Depths are counted in *planes*, half a ring's spacing apart."""
    spacing, (middles, rises) = geometry.ring_spacing / 2, row_depths(geometry)
    start = float(geometry.ring_depths[0])
    planes = math.ceil(-2 * start / spacing - _SAME) + 1
    bundles = _bundles((middles - start) / spacing, rises / spacing, planes, spacing)
    taps = _taps(geometry, start + spacing * np.arange(planes), bundles.half)
    return Layout(_lines(geometry), bundles, taps, _knots(geometry, float(np.abs(rises).max())))


def _lines(geometry: DetectorCylinder) -> Array:
    grid, (first, second) = geometry.grid, np.moveaxis(mean_ends(geometry), -1, 0)
    (height, width), (dy, dx) = grid.shape, grid.spacing
    # In pixels of the image with its border.
    middle, chord = (first + second) / 2, second - first
    x, y = middle.real / dx + (width + 1) / 2, middle.imag / dy + (height + 1) / 2
    run_x, run_y = chord.real / dx, chord.imag / dy
    by_x = np.abs(run_x) > np.abs(run_y)
    along, across = np.where(by_x, x, y), np.where(by_x, y, x)
    run, drift = np.where(by_x, run_x, run_y), np.where(by_x, run_y, run_x)
    steps, breadth = np.where(by_x, width, height), np.where(by_x, height, width)
    slope, length = drift / run, np.abs(chord)
    # Between the detectors, and within the support's circle.
    nearest = -(middle * chord.conj()).real / length**2
    inside = (grid.reach + max(dy, dx)) ** 2 - np.abs(middle + nearest * chord) ** 2
    half = np.sqrt(np.maximum(inside, 0)) / length
    ends = [along + run * np.clip(nearest + side * half, -0.5, 0.5) for side in (-1, 1)]
    low, high = np.maximum(np.minimum(*ends), 1), np.minimum(np.maximum(*ends), steps)
    # And where it has a pixel on either side, by more than float32 could be off.
    slant = np.where(np.abs(slope) > 1e-9, slope, 1e-9)
    sides = [along + (edge - across) / slant for edge in (1e-2, breadth + 1 - 1e-2)]
    low, high = np.maximum(low, np.minimum(*sides)), np.minimum(high, np.maximum(*sides))
    is_seen = (inside > 0) & (low <= high)
    start, stop = np.ceil(low) * is_seen, (np.floor(high) + 1) * is_seen
    fields = by_x, start, stop, across - along * slope, slope, -along / run, 1 / run, length
    return np.stack(fields, axis=-1)


def _bundles(middles: Array, rises: Array, planes: int, spacing: float) -> Bundles:
    """Rows of one rise that lie a whole ring apart, one after the other."""
    phases = np.round(middles % 2 / _SAME).astype(int) % round(2 / _SAME)
    runs: list[list[int]] = []
    for row in np.lexsort((middles, phases, np.round(rises / _SAME))).tolist():
        run = runs[-1] if runs else None
        follows = (
            run is not None
            and len(run) < MOST_LANES
            and abs(middles[row] - middles[run[-1]] - 2) < _SAME
            and abs(rises[row] - rises[run[0]]) < _SAME
            and (len(run) < 2 or row - run[-1] == run[1] - run[0])
        )
        if run and follows:
            run.append(row)
        else:
            runs.append([row])
    firsts, counts = np.array([run[0] for run in runs]), np.array([*map(len, runs)])
    strides = [run[1] - run[0] if len(run) > 1 else 1 for run in runs]
    widths = -(-counts // LANES) * LANES
    # A line may leave the rings by half a span, and the lanes that fill a vector go further.
    lowest = (middles[firsts] - np.abs(rises[firsts]) / 2).min() / 2 - 2
    highest = ((middles[firsts] + np.abs(rises[firsts]) / 2) / 2 + widths).max() + 2
    half = round_up((planes + 1) // 2, LANES)
    margin = round_up(math.ceil(max(-lowest, highest - half, 1)), LANES)
    rows = np.stack([firsts, strides, counts, np.cumsum(widths) - widths], axis=1)
    depths = plain(np.stack([middles[firsts] + 2 * margin, rises[firsts]], axis=1))
    steepest = float(np.abs(rises).max())
    return Bundles(
        rows.astype(np.int64), depths, half, margin, int(widths.sum()), spacing, steepest
    )


def _taps(geometry: DetectorCylinder, planes: Array, half: int) -> Taps:
    """From the slices to the planes, by a triangle as wide as the coarser of the two."""
    slices, thickness = geometry.extent.slices, geometry.voxel_size[0]
    depths = (np.arange(slices) - (slices - 1) / 2) * thickness * geometry.ring_direction
    width = max(thickness, geometry.ring_spacing / 2)
    # If the slices span the rings, the end ones stand for what little lies beyond their middles.
    spans_rings = abs(depths[0]) + thickness / 2 + _SAME >= geometry.ring_depths[-1]
    if spans_rings:
        planes = planes.clip(depths.min(), depths.max())
    weights = np.maximum(1 - np.abs(planes[:, None] - depths) / width, 0)
    # Thinner slices are averaged, with zeros beyond a shorter image.
    reach = math.ceil(width / thickness)
    steps = thickness * np.arange(-reach - 1, reach + 1)
    nearby = (planes - depths[0])[:, None] % thickness + steps
    whole = weights if spans_rings else np.maximum(1 - np.abs(nearby) / width, 0)
    weights = weights / whole.sum(axis=1, keepdims=True)
    # The body is taken to go on, mirrored, beyond the image.
    blur = taps_of_fwhm(geometry.psf_fwhm, thickness).astype(np.float64)
    weights = weights @ scipy.ndimage.correlate1d(np.eye(slices), blur, axis=0, mode="reflect")
    plane, source = np.nonzero(weights > 1e-6)
    return Taps(plane % 2 * half + plane // 2, source.copy(), plain(weights[plane, source]))


def _knots(geometry: DetectorCylinder, rise: float) -> Knots | None:
    if not geometry.along_fwhm:
        return None
    sigma = geometry.along_fwhm / FWHM_PER_SIGMA
    step, longest = sigma / _KNOTS_A_SIGMA, math.hypot(np.abs(mean_ends(geometry)).max(), rise / 2)
    half = math.ceil(longest / step) + 3
    places = np.arange(-half, half + 1) * step
    # Sharing between two knots adds a variance of step² / 6 on average.
    below = scipy.special.ndtr(
        (geometry.time_edges[:, None] - places) / math.sqrt(sigma**2 - step**2 / 6)
    )
    weights = np.diff(below, axis=0)
    felt = weights > _NEGLIGIBLE * weights.max()
    spans = np.stack([felt.argmax(axis=1), felt.argmax(axis=1) + felt.sum(axis=1)], axis=1)
    return Knots(plain(weights * felt), spans, step)
