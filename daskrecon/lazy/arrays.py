"""NumPy and dask arrays alike: taking them in, chunking them, and computing them."""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.system import CPU_COUNT

from daskrecon.arrays import Array
from daskrecon.errors import InputError

_CHUNK_BYTES = 1 << 24
_CHUNK_SLICES = 16


def slab_chunks(shape: tuple[int, ...], slice_axis: int) -> tuple[int, ...]:
    """A power of two of whole slices, so that slabs read nothing that they do not use."""
    slice_bytes = 4 * int(np.prod(shape)) // max(1, shape[slice_axis])
    fitting = max(1, min(_CHUNK_SLICES, _CHUNK_BYTES // max(1, slice_bytes)))
    thickness = min(1 << fitting.bit_length() - 1, shape[slice_axis])
    return tuple(thickness if axis == slice_axis else size for axis, size in enumerate(shape))


def as_array(values: Any, name: str) -> Any:
    """A NumPy array, or a dask array if `values` is lazy; of real numbers either way."""
    if hasattr(values, "dims") and hasattr(values, "data"):
        values = values.data
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values; fill them, and set their efficiency to zero")
    if hasattr(values, "chunks") and not isinstance(values, da.Array):
        values = da.from_array(values, chunks=values.chunks or "auto", name=False)
    try:
        array = values if isinstance(values, da.Array) else np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} should be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        hint = "; to read a file, use open_scan" if array.dtype.kind in "UO" else ""
        raise InputError(f"{name} should hold real numbers, but holds {array.dtype}{hint}")
    if any(not length > 0 for length in array.shape):
        raise InputError(f"{name} should have a known size above zero, but is {array.shape}")
    return array


def holds_futures(values: Any) -> bool:
    """Whether `values` is a dask collection that rests on data persisted on a cluster."""
    distributed = sys.modules.get("distributed")
    return bool(distributed and dask.is_dask_collection(values) and distributed.futures_of(values))


def computed(values: Any) -> Array:
    """`values` in memory, worked out in this thread: it is usually a task's already."""
    if isinstance(values, da.Array):
        values = values.compute(scheduler=None if holds_futures(values) else dask.get)
    return np.asarray(values)


def on_threads(values: Any) -> Any:
    """As `computed`, on all cores. The threads that dask keeps are missing in a forked process."""
    if not dask.is_dask_collection(values):
        return values
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        return values.compute(scheduler=None if holds_futures(values) else pool)
