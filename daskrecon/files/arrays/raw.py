"""Arrays that lie uncompressed in a file, read and written a slab at a time."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from daskrecon.arrays import Array, cut
from daskrecon.errors import InputError
from daskrecon.files.base import unseen
from daskrecon.geometry.base import LARGEST_AXIS
from daskrecon.lazy.arrays import computed, slab_chunks
from daskrecon.lazy.dask_array import da
from daskrecon.lazy.regions import lazy_array, windowed
from daskrecon.process import PROCESS

# Planes of up to this many bytes are read whole and many at once: a seek for each costs more.
_SMALL_PLANE = 1 << 12
_BLOCK = 1 << 20  # bytes of such planes in one read


@dataclass(frozen=True)
class RawArray:
    path: Path
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    offset: int = 0
    order: Literal["C", "F"] = "C"

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, where: Any) -> Array:
        try:
            if os.path.getsize(self.path) < self.end:
                raise InputError(f"{self.path} has become shorter since it was opened")
            # Not a memory map, whose pages would count against a worker's memory limit.
            with self.path.open("rb", buffering=0) as file:
                return self._read(file, where if isinstance(where, tuple) else (where,))
        except OSError as error:
            raise unseen(self.path, error) from None

    def _read(self, file: Any, where: tuple[Any, ...]) -> Array:
        where = (*where, *[slice(None)] * (len(self.shape) - len(where)))
        shape = self.shape
        if self.order == "F":
            shape, where = shape[::-1], where[::-1]
        # Ranges, since an index array for a long list would be larger than the list.
        outer = _span(shape[0], where[0])
        inner = _span(shape[1], where[1]) if len(shape) > 1 else range(1)
        row_bytes = math.prod(shape[2:]) * self.dtype.itemsize
        plane_bytes = math.prod(shape[1:]) * self.dtype.itemsize
        kept = np.broadcast_to(0, shape[1:])[where[1:]].shape
        planes = np.empty((len(outer), *kept), self.dtype)
        if planes.size and plane_bytes <= _SMALL_PLANE and outer.step == 1:
            for span in cut(0, len(outer), _BLOCK // plane_bytes):
                block = np.empty((len(span), *shape[1:]), self.dtype)
                file.seek(self.offset + outer[span.start] * plane_bytes)
                _fill(file, block)
                planes[span.start : span.stop] = block[(slice(None), *where[1:])]
        elif planes.size:
            low, high = sorted((inner[0], inner[-1]))
            plane = np.empty((high + 1 - low, *shape[2:]), self.dtype)
            for index, position in enumerate(outer):
                file.seek(self.offset + position * plane_bytes + low * row_bytes)
                _fill(file, plane)
                planes[index] = plane[:: inner.step][(slice(None), *where[2:])].reshape(kept)
        values = planes if isinstance(where[0], slice) else planes[0]
        return values.T if self.order == "F" else values

    def lazy(self, slice_axis: int = 1) -> Any:
        return of_raw(self, self.shape, self.dtype, slice_axis)


def of_raw(source: Any, shape: tuple[int, ...], dtype: Any, slice_axis: int = 1) -> Any:
    if math.prod(shape) * np.dtype(dtype).itemsize <= PROCESS.eager_bytes:
        return source[tuple(map(slice, shape))]
    return in_slabs(source, shape, dtype, slice_axis)


def in_slabs(
    source: Any, shape: tuple[int, ...], dtype: Any, slice_axis: int = 1, unit: Sequence[int] = ()
) -> "da.Array":
    """A lazy array whose chunks are whole slices, each read by indexing `source` with slices.

    `unit` is the shape of what the file can only decode whole. Where that is thicker than a slab,
    the chunks follow it, so that a job can see what a slab costs. A long list is cut too.
    """
    if len(shape) < 3:
        return lazy_array(source, shape, dtype, tuple(min(n, LARGEST_AXIS) for n in shape))
    chunks = list(slab_chunks(shape, slice_axis))
    if unit and min(unit[slice_axis], shape[slice_axis]) > 2 * chunks[slice_axis]:
        wanted, other = math.prod(chunks), int(slice_axis == 0)
        chunks[slice_axis], chunks[other] = min(unit[slice_axis], shape[slice_axis]), unit[other]
        chunks[other] = min(shape[other], unit[other] * max(1, wanted // math.prod(chunks)))
    return lazy_array(source, shape, dtype, tuple(chunks))


def read_part(values: Any, where: tuple[slice, ...]) -> Array:
    """`values[where]`, in memory. dask would read each slab that it touches whole."""
    return computed(windowed(values)[where])


@dataclass(frozen=True)
class Frames:
    """A stack of 2-D frames. `read` gets some of `frames` and a slice of rows, and yields them."""

    read: Callable[[Sequence[Any], slice], Iterable[Array]]
    frames: Sequence[Any]

    def __getitem__(self, where: tuple[Any, ...]) -> Array:
        # Some releases of dask fold a later index into the read, so whole numbers may turn up.
        spans = [part if isinstance(part, slice) else slice(part, part + 1) for part in where]
        frames, rows, columns = spans
        values = np.stack([frame[:, columns] for frame in self.read(self.frames[frames], rows)])
        return values[tuple(slice(None) if isinstance(part, slice) else 0 for part in where)]


def _span(length: int, part: Any) -> range:
    if isinstance(part, slice):
        return range(length)[part]
    position = range(length)[int(part)]
    return range(position, position + 1)


def _fill(file: Any, values: Array) -> None:
    rest = values.reshape(-1).view(np.uint8)
    while len(rest):
        count = file.readinto(rest)
        if not count:
            raise InputError(f"{file.name} has become shorter since it was opened")
        rest = rest[count:]


def slabs(volume: Any) -> Iterator[Array]:
    """(slice, y, x) in pieces of little-endian float32, so that no more than one is in memory.

    Frames come one after the other.
    """
    if volume.ndim > 3:
        for at in range(len(volume)):
            yield from slabs(volume[at])
        return
    for span in cut(0, len(volume), slab_chunks(volume.shape, 0)[0]):
        yield np.ascontiguousarray(computed(volume[span.start : span.stop]), "<f4")
