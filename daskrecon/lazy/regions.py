"""Arrays that stay in their file or store until a task wants a part of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.lazy.dask_array import da, is_dask
from daskrecon.lazy.retrying import patiently


@dataclass(frozen=True)
class LazySource:
    """Every array that is read from a file or a store has one of these in its graph."""

    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, where: Any) -> Array:
        return patiently("the input", lambda: np.asarray(self.source[where]))


def lazy_array(
    source: Any, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...]
) -> "da.Array":
    """A dask array that indexes `source` on the workers; `source` is small and picklable."""
    sized, meta = LazySource(source, shape, np.dtype(dtype)), np.empty((0,) * len(shape), dtype)
    # A name of its own each time, or dask would hand back what a since changed file once held.
    lazy: da.Array = da.from_array(sized, chunks, name=False, meta=meta, fancy=False)
    return lazy


@dataclass(frozen=True)
class Region:
    """A box of a source. Unlike a dask array, it has no graph to cut, send and run."""

    source: LazySource
    box: tuple[range, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.box))

    @property
    def ndim(self) -> int:
        return len(self.box)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return len(self.box[0])

    def __getitem__(self, where: slice | tuple[slice, ...]) -> "Region":
        """By slices that run forwards."""
        parts = where if isinstance(where, tuple) else (where,)
        cut = tuple(span[part] for span, part in zip(self.box, parts, strict=False))
        return Region(self.source, cut + self.box[len(cut) :])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        where = tuple(slice(span.start, span.stop, span.step) for span in self.box)
        return np.asarray(self.source[where], dtype)


def windowed(values: Any) -> Any:
    """A `Window` on an array that comes straight from `lazy_array`; any other as it is."""
    if is_dask(values):
        key = f"original-{values.name}"
        source = values.dask.layers.get(key, {}).get(key)
        if isinstance(source, LazySource):
            return Region(source, tuple(map(range, values.shape)))
    return values


@dataclass(frozen=True)
class _Adapted:
    source: LazySource
    factor: float

    def __getitem__(self, where: tuple[Any, ...]) -> Array:
        own, extra = where[: self.source.ndim], where[self.source.ndim :]
        values = self.source[own] * np.float32(self.factor)
        return values[(..., *[None] * len(extra))][(..., *extra)]


def scaled(values: Any, factor: float = 1.0, shape: tuple[int, ...] | None = None) -> Any:
    """Times a factor, and with axes of length one added at the end. A file's array stays one that
    is read in any part without a graph."""
    shape, window = shape or values.shape, windowed(values)
    if not isinstance(window, Region):
        return (values if factor == 1 else values * np.float32(factor)).reshape(shape)
    chunks = values.chunksize + shape[values.ndim :]
    return lazy_array(_Adapted(window.source, factor), shape, np.float32, chunks)
