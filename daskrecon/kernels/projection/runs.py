"""Projection with one block of a sparse matrix, applied to all lanes at once.

A block covers some image tiles and some views. Each (tile, view) *segment* is a list of *runs*;
a run is the pixels that feed the same two adjacent bins, with a weight for each. The two bins
stay in registers while the pixels, from a tile that fits the first-level cache, stream past. One
layout serves both directions, so the adjoint is exact.

In every kernel `image` is (y, x, lane) and `sinogram` is (row, bin, lane); `views` says which of
the block's views to use, and `rows` where each of them lies in `sinogram`. The lane kernels
handle the `width` lanes after the first `skip`.
"""

from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.vectors import (
    Width,
    add_to,
    barrier,
    item,
    lane,
    lane_count,
    load,
    store,
    width_of,
    zeros,
)

TILE = 16
_PAIR = width_of(2)


class Block(NamedTuple):
    tiles: Array  # (tile, 2) uint32: row and column of each tile's corner
    segments: Array  # (tile * view + 1,) uint32: first run of each segment
    run_bins: Array  # (run,) uint32: the first of each run's two bins
    run_starts: Array  # (run + 1,) uint32: first entry of each run
    weights: Array  # (entry, 2) float32
    pixels: Array  # (entry,) uint8: row * TILE + column within the tile


@helper
def _tile_buffer(lanes: int) -> Array:
    raw = np.empty(TILE * TILE * lanes + 16, np.float32)
    start = (-np.int64(raw.ctypes.data) % 64) // 4
    return raw[start : start + TILE * TILE * lanes]


@helper
def span(starts: Array, index: int) -> range:
    return range(np.int64(item(starts, index)), np.int64(item(starts, index + 1)))


@helper
def _corner(tiles: Array, tile: int) -> tuple[np.int64, np.int64]:
    return np.int64(tiles[tile, 0]), np.int64(tiles[tile, 1])


@kernel
def forward_lanes(
    block: Block, views: Array, rows: Array, image: Array, sinogram: Array, skip: int, width: Width
) -> None:
    """Add the block's projection of `image` to `sinogram`."""
    tiles, segments, run_bins, run_starts, weights, pixels = block
    lanes, (height, breadth, stride) = lane_count(width), image.shape
    local = _tile_buffer(lanes)
    for tile in range(len(tiles)):
        top, left = _corner(tiles, tile)
        for y in range(min(TILE, height - top)):
            for x in range(min(TILE, breadth - left)):
                source = ((top + y) * breadth + left + x) * stride + skip
                store(local, (y * TILE + x) * lanes, load(image, source, width))
        first_segment = tile * ((len(segments) - 1) // len(tiles))
        for view in range(len(views)):
            origin = rows[view] * sinogram.shape[1]
            # A run's second bin is usually the next one's first, so its sum stays in registers.
            second, waiting = zeros(width), -1
            for run in span(segments, first_segment + views[view]):
                target = (origin + item(run_bins, run)) * stride + skip
                if 0 <= waiting != target:
                    add_to(sinogram, waiting, second)
                    second = zeros(width)
                first, second, waiting = second, zeros(width), target + stride
                for entry in span(run_starts, run):
                    value = load(local, item(pixels, entry) * lanes, width)
                    first += item(weights, 2 * entry) * value
                    second += item(weights, 2 * entry + 1) * value
                    barrier()
                add_to(sinogram, target, first)
            if waiting >= 0:
                add_to(sinogram, waiting, second)


@kernel
def back_lanes(
    block: Block, views: Array, rows: Array, image: Array, sinogram: Array, skip: int, width: Width
) -> None:
    """Add the block's back projection of `sinogram` to `image`."""
    tiles, segments, run_bins, run_starts, weights, pixels = block
    lanes, (height, breadth, stride) = lane_count(width), image.shape
    local = _tile_buffer(lanes)
    for tile in range(len(tiles)):
        local[:] = 0
        first_segment = tile * ((len(segments) - 1) // len(tiles))
        for view in range(len(views)):
            origin = rows[view] * sinogram.shape[1]
            for run in span(segments, first_segment + views[view]):
                source = (origin + item(run_bins, run)) * stride + skip
                first, second = (
                    load(sinogram, source, width),
                    load(sinogram, source + stride, width),
                )
                for entry in span(run_starts, run):
                    place = item(pixels, entry) * lanes
                    value = load(local, place, width) + item(weights, 2 * entry) * first
                    store(local, place, value + item(weights, 2 * entry + 1) * second)
                    barrier()
        top, left = _corner(tiles, tile)
        for y in range(min(TILE, height - top)):
            for x in range(min(TILE, breadth - left)):
                target = ((top + y) * breadth + left + x) * stride + skip
                add_to(image, target, load(local, (y * TILE + x) * lanes, width))


@kernel
def forward_single(block: Block, views: Array, rows: Array, image: Array, sinogram: Array) -> None:
    """`forward_lanes` for one lane: here the two weights of an entry are the vector."""
    tiles, segments, run_bins, run_starts, weights, pixels = block
    height, breadth, _ = image.shape
    local = _tile_buffer(1)
    for tile in range(len(tiles)):
        top, left = _corner(tiles, tile)
        for y in range(min(TILE, height - top)):
            for x in range(min(TILE, breadth - left)):
                local[y * TILE + x] = image[top + y, left + x, 0]
        first_segment = tile * ((len(segments) - 1) // len(tiles))
        for view in range(len(views)):
            origin = rows[view] * sinogram.shape[1]
            for run in span(segments, first_segment + views[view]):
                total = zeros(_PAIR)
                for entry in span(run_starts, run):
                    total += item(local, item(pixels, entry)) * load(weights, 2 * entry, _PAIR)
                    barrier()
                add_to(sinogram, origin + item(run_bins, run), total)


@kernel
def back_single(block: Block, views: Array, rows: Array, image: Array, sinogram: Array) -> None:
    """`back_lanes` for one lane: each pixel keeps two sums, which meet at the end."""
    tiles, segments, run_bins, run_starts, weights, pixels = block
    height, breadth, _ = image.shape
    local = _tile_buffer(2)
    for tile in range(len(tiles)):
        local[:] = 0
        first_segment = tile * ((len(segments) - 1) // len(tiles))
        for view in range(len(views)):
            origin = rows[view] * sinogram.shape[1]
            for run in span(segments, first_segment + views[view]):
                pair = load(sinogram, origin + item(run_bins, run), _PAIR)
                for entry in span(run_starts, run):
                    add_to(local, 2 * item(pixels, entry), load(weights, 2 * entry, _PAIR) * pair)
                    barrier()
        top, left = _corner(tiles, tile)
        for y in range(min(TILE, height - top)):
            for x in range(min(TILE, breadth - left)):
                sums = load(local, 2 * (y * TILE + x), _PAIR)
                image[top + y, left + x, 0] += lane(sums, 0) + lane(sums, 1)
