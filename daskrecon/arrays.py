"""Array types, and the conversion between the public layout and the lanes-last one."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]

CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Float32 zeros that start on a cache line, so that no vector load straddles two."""
    size = 4 * math.prod(shape)
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(np.float32).reshape(shape)


def plain(values: ArrayLike) -> Array:
    """Native, contiguous, writable float32: the only kind of array that kernels are given."""
    return np.require(values, np.float32, ["C", "W", "A", "E"])


def volume_to_lanes(volume: ArrayLike) -> Array:
    """(slice, y, x) to (y, x, lane), a row at a time: all at once would thrash the cache."""
    slices = np.asarray(volume)
    lanes = np.empty((*slices.shape[1:], len(slices)), np.float32)
    for row in range(len(lanes)):
        lanes[row] = np.moveaxis(np.ascontiguousarray(slices[:, row]), 0, -1)
    return lanes


def volume_from_lanes(lanes: Array) -> Array:
    volume = np.empty((lanes.shape[-1], *lanes.shape[:-1]), lanes.dtype)
    for row in range(len(lanes)):
        volume[:, row] = np.moveaxis(lanes[row], -1, 0)
    return volume


def sinogram_to_lanes(sinogram: ArrayLike) -> Array:
    """(view, slice, bin, ...) to (view, bin, ..., lane)."""
    return plain(np.moveaxis(np.asarray(sinogram), 1, -1))


def sinogram_from_lanes(lanes: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(lanes, -1, 1))


def pad_lanes(values: Array, multiple: int) -> Array:
    """`values` with lanes of zeros added up to a multiple; no copy if none are needed."""
    lanes = values.shape[-1]
    if lanes % multiple == 0:
        return plain(values)
    padded = aligned_zeros((*values.shape[:-1], round_up(lanes, multiple)))
    padded[..., :lanes] = values
    return padded


def crop_lanes(values: Array, lanes: int) -> Array:
    return np.ascontiguousarray(values[..., :lanes])


def lane_sums(values: Array) -> Array:
    """The float64 sum of each lane."""
    return np.add.reduce(values.reshape(-1, values.shape[-1]), axis=0, dtype=np.float64)


def divide(top: ArrayLike, bottom: ArrayLike) -> Array:
    """`top / bottom` where `bottom` is positive, and zero elsewhere."""
    top, bottom = np.broadcast_arrays(top, bottom)
    zeros = np.zeros(top.shape, np.result_type(top, bottom, np.float32))
    return np.divide(top, bottom, out=zeros, where=bottom > 0)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def cut(start: int, stop: int, length: int) -> list[range]:
    """Consecutive ranges of `length`; the last may be shorter."""
    return [range(first, min(first + length, stop)) for first in range(start, stop, length)]


def typical_value(image: Array) -> float:
    """The median of the image weighted by itself, which ignores the air around an object."""
    values = np.sort(image[image > 0], axis=None).astype(np.float64)
    return float(values[np.searchsorted(np.cumsum(values), values.sum() / 2)])
