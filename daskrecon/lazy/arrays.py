"""NumPy and dask arrays alike: taking them in, chunking them, and computing them."""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.lazy.dask_array import da, is_dask

_CHUNK_BYTES = 1 << 24
_CHUNK_SLICES = 16
# An ordered subset reads every few views, so small ones share a chunk only up to this size.
_VIEW_CHUNK_BYTES = 1 << 18

Chunking = Literal["slices", "views"]


def slab_chunks(shape: tuple[int, ...], slice_axis: int) -> tuple[int, ...]:
    """A power of two of whole slices, so that slabs read nothing that they do not use."""
    slice_bytes = 4 * int(np.prod(shape)) // max(1, shape[slice_axis])
    fitting = max(1, min(_CHUNK_SLICES, _CHUNK_BYTES // max(1, slice_bytes)))
    thickness = min(1 << fitting.bit_length() - 1, shape[slice_axis])
    return tuple(thickness if axis == slice_axis else size for axis, size in enumerate(shape))


def view_chunks(shape: tuple[int, ...], *, stored: bool = False) -> tuple[int, ...]:
    """Whole views: as many as make a task, or as few as make a file."""
    view_bytes = 4 * int(np.prod(shape[1:]))
    in_a_file = max(1, _VIEW_CHUNK_BYTES // view_bytes)
    files = 1 if stored else max(1, _CHUNK_BYTES // (in_a_file * view_bytes))
    return (min(in_a_file * files, shape[0]), *shape[1:])


def part_of(values: Any, axis: int, span: range) -> Any:
    part = values[(slice(None),) * axis + (slice(span.start, span.stop, span.step),)]
    # Culled, or every part would carry the graph of the whole.
    if not is_dask(part) or holds_futures(part):
        return part
    import dask

    return dask.optimize(part)[0]


def as_array(values: Any, name: str) -> Any:
    """A NumPy array, or a dask array if `values` is lazy; of real numbers either way."""
    if hasattr(values, "dims") and hasattr(values, "data"):
        values = values.data
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values; fill them, and set their efficiency to zero")
    if hasattr(values, "chunks") and not is_dask(values):
        values = da.from_array(values, chunks=values.chunks or "auto", name=False)
    try:
        array = values if is_dask(values) else np.asarray(values)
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
    return bool(distributed and is_dask(values) and distributed.futures_of(values))


def computed(values: Any) -> Array:
    """`values` in memory, worked out in this thread: it is usually a task's already."""
    if is_dask(values):
        import dask

        values = values.compute(scheduler=None if holds_futures(values) else dask.get)
    return np.asarray(values)


def on_threads(values: Any) -> Any:
    """As `computed`, on all cores. The threads that dask keeps are missing in a forked process."""
    if not hasattr(values, "__dask_graph__"):
        return values
    import dask
    from dask.system import CPU_COUNT

    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        return values.compute(scheduler=None if holds_futures(values) else pool)
