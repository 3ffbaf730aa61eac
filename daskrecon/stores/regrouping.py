"""Lazy arrays that would be read whole for each slab, such as a file for each view."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.core import istask
from dask.optimization import cull

from daskrecon.arrays import Array
from daskrecon.errors import warn
from daskrecon.lazy.arrays import holds_futures, slab_chunks
from daskrecon.lazy.dask_array import da, is_dask
from daskrecon.lazy.regions import Region, lazy_array, windowed
from daskrecon.lazy.retrying import writing
from daskrecon.stores.arrays import StoredArray
from daskrecon.stores.location import Location

# Up to this many bytes are simply held in memory, even where they could go to disk.
_HELD = 1 << 28
# Up to this many of a file that all slabs share travel with their tasks.
_SENT = 1 << 20
# The bytes that one task reads and deals out among the slabs.
_DEALT = 1 << 26


def regrouped(
    values: Any,
    axis: int,
    slab: int,
    compute: Callable[[Any], Any],
    scratch: Location | None,
    memory: int,
) -> Any:
    """`values`, read once into memory or into `scratch` if slabs would read it again and again.

    `compute` runs a dask collection, and `memory` is what is free here and on each worker.
    """
    if not is_dask(values) or holds_futures(values):
        return values
    room, is_file = memory / 4, isinstance(windowed(values), Region)
    if values.shape[axis] == 1:
        return compute(values) if values.nbytes <= (_SENT if is_file else room) else values
    rows = max(slab, slab_chunks(values.shape, axis)[axis])
    if values.shape[axis] <= 2 * rows:
        return values
    if is_thick := values.chunksize[axis] > 2 * rows:
        if _chunk_bytes(values.chunksize, values.dtype) > room:
            return values  # it cannot be read whole, so it is one that dask reads in parts
        if scratch and values.nbytes > min(_HELD, room):
            return _by_way_of(scratch, values, axis, compute)
    elif is_file or not _shares_work(values, axis):
        return values
    if values.nbytes <= room:
        return compute(values)
    remedy = "pass out=" if is_thick else "leave its chunks as its files have them"
    warn(
        f"a lazy array of shape {values.shape} is too large to hold, and each slab will read much "
        f"of it again; {remedy}, so that it can be regrouped on disk"
    )
    return values


def _chunk_bytes(chunk: Sequence[int], dtype: Any) -> int:
    return int(math.prod(chunk) * np.dtype(dtype).itemsize)


def on_disk_if_large(
    values: "da.Array", axis: int, compute: Callable[[Any], Any], scratch: Location
) -> "da.Array":
    """For one pass in slabs, in which dask would hold all of an array that comes by views."""
    is_thick = values.chunksize[axis] > 2 * slab_chunks(values.shape, axis)[axis]
    is_cut = _chunk_bytes(values.chunksize, values.dtype) <= _HELD < values.nbytes
    if is_thick and is_cut and not holds_futures(values):
        return _by_way_of(scratch, values, axis, compute)
    return values


def _shares_work(values: "da.Array", axis: int) -> bool:
    """Whether neighboring chunks both rest on far larger ones, as when it has been rechunked."""
    graph, layers = dict(values.dask), values.dask.layers
    first, second = (
        cull(graph, [(values.name, *(at * (each == axis) for each in range(values.ndim)))])[0]
        for at in (0, 1)
    )
    common: Counter[Any] = Counter()
    for key in first.keys() & second.keys():
        made = getattr(layers.get(key[0]), "collection_annotations", None) or {}
        if istask(first[key]) and "chunksize" in made:
            common[key[0]] += _chunk_bytes(made["chunksize"], made["dtype"])
    return max(common.values(), default=0) > 2 * _chunk_bytes(values.chunksize, values.dtype)


@dataclass(frozen=True)
class _AsWritten:
    """NaN is the input's own here, and the survey says where."""

    array: StoredArray

    def __getitem__(self, where: Any) -> Array:
        return self.array.read(where)


def _by_way_of(
    scratch: Location, values: "da.Array", axis: int, compute: Callable[[Any], Any]
) -> "da.Array":
    wanted, other = slab_chunks(values.shape, axis), int(axis == 0)
    along = values.chunksize[other]
    block = 4 * values.size // values.shape[other] * along * values.chunksize[axis]
    chunks = list(wanted)
    chunks[other] = min(values.shape[other], along * max(1, _DEALT * values.shape[axis] // block))
    with writing(scratch):
        scratch.remove()
        array: Any = StoredArray.create(scratch, values.shape, chunks, "abcd"[: values.ndim])
        dealt = values.rechunk(tuple(chunks), method="tasks", threshold=math.inf)
        compute(da.store(dealt, array, lock=False, compute=False))
    return lazy_array(_AsWritten(array), values.shape, np.float32, wanted)
