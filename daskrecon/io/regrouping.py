"""Lazy arrays that would be read whole for each slab, such as a file for each view."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten, istask

from daskrecon.arrays import Array
from daskrecon.errors import warn
from daskrecon.io.lazy import Window, lazy_array, windowed
from daskrecon.io.location import Location
from daskrecon.io.retrying import writing
from daskrecon.io.stores import StoredArray
from daskrecon.scans.layers import holds_futures, slab_chunks

# Up to this many bytes are simply held in memory; of what all slabs share, up to the second.
_HELD, _HELD_IF_SHARED = 1 << 28, 1 << 20
# The bytes that one task reads and deals out among the slabs.
_DEALT = 1 << 26
# Fewer tasks in common than this may be a flat field or a constant, which cost little.
_MANY_TASKS = 4


def regrouped(
    values: Any,
    axis: int,
    slab: int,
    compute: Callable[[Any], Any],
    scratch: Location | None,
    memory: int,
) -> Any:
    """`values`, read once into memory or into `scratch` if slabs would read it again and again.

    `compute` runs a dask collection, and `memory` is the limit of this process.
    """
    if not isinstance(values, da.Array) or holds_futures(values):
        return values
    if values.shape[axis] == 1:
        return compute(values) if values.nbytes <= _HELD_IF_SHARED else values
    rows = max(slab, slab_chunks(values.shape, axis)[axis])
    if values.shape[axis] <= 2 * rows:
        return values
    is_thick = values.chunksize[axis] > 2 * rows
    if is_thick and math.prod(values.chunksize) * values.dtype.itemsize > memory / 4:
        return values  # it cannot be read whole, so it is one that dask reads in parts
    common = _MANY_TASKS if is_thick else _tasks_in_common(values, axis)
    to_disk = is_thick and scratch is not None
    if common and values.nbytes <= min(_HELD if to_disk else memory, memory / 4):
        return compute(values)
    if scratch and is_thick:
        return _by_way_of(scratch, values, axis, compute)
    if common >= _MANY_TASKS:
        remedy = "pass out=" if is_thick else "leave its chunks as its files have them"
        warn(
            f"a lazy array of shape {values.shape} is too large to hold, and each slab will read "
            f"much of it again; {remedy}, so that it can be regrouped on disk"
        )
    return values


def on_disk_if_large(
    values: da.Array, axis: int, compute: Callable[[Any], Any], scratch: Location
) -> da.Array:
    """For one pass in slabs, in which dask would hold all of an array that comes by views."""
    is_thick = values.chunksize[axis] > 2 * slab_chunks(values.shape, axis)[axis]
    is_cut = math.prod(values.chunksize) * values.dtype.itemsize <= _HELD < values.nbytes
    if is_thick and is_cut and not holds_futures(values):
        return _by_way_of(scratch, values, axis, compute)
    return values


def _tasks_in_common(values: da.Array, axis: int) -> int:
    """To its first and its last slices, as when it has been rechunked or normalized."""
    if isinstance(windowed(values), Window):
        return 0
    first, last = (
        dict(part.dask.cull(set(flatten(part.__dask_keys__()))))
        for part in (values.blocks[(slice(None),) * axis + (end,)] for end in (0, -1))
    )
    return sum(istask(first[key]) for key in first.keys() & last.keys())


@dataclass(frozen=True)
class _AsWritten:
    """NaN is the input's own here, and the survey says where."""

    array: StoredArray

    def __getitem__(self, where: Any) -> Array:
        return self.array.read(where)


def _by_way_of(
    scratch: Location, values: da.Array, axis: int, compute: Callable[[Any], Any]
) -> da.Array:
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
