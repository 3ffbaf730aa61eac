"""Arrays in zarr that notice damage."""

import functools
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.lazy.arrays import slab_chunks, view_chunks
from daskrecon.lazy.dask_array import da
from daskrecon.lazy.regions import lazy_array
from daskrecon.lazy.retrying import OutageError, patiently
from daskrecon.stores.chunks import chunks_of
from daskrecon.stores.location import Location
from daskrecon.stores.root import Seal


def describe_array(
    shape: Sequence[int],
    chunks: Sequence[int],
    names: Sequence[str],
    *,
    dtype: str = "float32",
    compress: bool = False,
    attributes: dict[str, Any] | None = None,
) -> bytes:
    """An array's zarr.json."""
    files: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(files),
        shape=tuple(shape),
        chunks=tuple(max(1, length) for length in chunks),
        dtype=dtype,
        fill_value=np.nan if dtype.startswith("float") else 0,
        compressors=[ZstdCodec(level=1), Crc32cCodec()] if compress else [Crc32cCodec()],
        dimension_names=list(names),
        attributes=attributes,
    )
    return bytes(files["zarr.json"].to_bytes())


@functools.lru_cache(maxsize=32)
def _as_zarr(location: Location, description: bytes, read_only: bool, _process: int) -> Any:
    # Not by its URL, or zarr would take "::" in a folder's name for a chain of file systems.
    kind = LocalStore if location.is_local else FsspecStore.from_url
    store = kind(location.url, read_only=read_only)
    return zarr.Array.from_dict(StorePath(store), json.loads(description))


@dataclass(frozen=True)
class StoredArray:
    """A zarr array of finite floats. A chunk that is missing or corrupt is an error on reading.

    It carries its description, so that each task asks the storage for chunks alone.
    """

    location: Location
    description: bytes
    seal: Seal | None = None

    @classmethod
    def create(cls, location: Location, *layout: Any, **more: Any) -> Self:
        """With the arguments of `describe_array`. Chunks that are there already stay."""
        (location / "zarr.json").write(description := describe_array(*layout, **more))
        return cls(location, description)

    @classmethod
    def save(cls, location: Location, values: Array, names: Sequence[str], **more: Any) -> None:
        """Create it and write it whole: for small float64 tables."""
        layout = values.shape, values.shape, names
        cls.create(location, *layout, dtype="float64", attributes=more)[...] = values

    @classmethod
    def open(cls, location: Location, seal: Seal | None = None) -> Self:
        try:
            array = cls(location, (location / "zarr.json").read(), seal)
            array.as_zarr()
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError) as error:
            how = f"its description is missing or corrupt ({error})"
            raise cls(location, b"", seal)._damaged(how) from None
        return array

    def as_zarr(self, *, read_only: bool = True) -> Any:
        return _as_zarr(self.location, self.description, read_only, os.getpid())

    def __setitem__(self, where: Any, values: Array) -> None:
        patiently(self.location, lambda: self.as_zarr(read_only=False).__setitem__(where, values))

    def __getitem__(self, where: Any) -> Array:
        values = self.read(where)
        if values.size and np.isnan(values.min()):
            raise self._damaged("a chunk is missing, or holds NaN")
        if self.seal:
            self.seal.check()
        return values

    def read(self, where: Any) -> Array:
        """With NaN for a missing chunk."""
        try:
            return patiently(self.location, lambda: self._read(where))
        except OutageError:
            raise
        except FileNotFoundError:
            raise self._damaged("it is missing, or this machine cannot see it") from None
        except (ValueError, RuntimeError, IndexError, TypeError) as error:
            raise self._damaged(f"a chunk is corrupt ({str(error)[:60]})") from None

    def _read(self, where: Any) -> Array:
        chunks = chunks_of(self.description) if self.location.is_local else None
        if not chunks or (box := chunks.box(where)) is None:
            return np.asarray(self.as_zarr()[where])
        os.stat(self.location.url)
        return chunks.read(self.location.url, box)

    def lazy(self, slice_axis: int | None) -> "da.Array":
        array = self.as_zarr()
        chunks = array.shape if slice_axis is None else slab_chunks(array.shape, slice_axis)
        own, shape = array.chunks, array.shape
        if slice_axis and own[0] < shape[0] and own[1] == shape[1] > 1:
            chunks = view_chunks(array.shape)
        return lazy_array(self, array.shape, array.dtype, chunks)

    def _damaged(self, how: str) -> InputError:
        if self.seal and self.seal.location.exists():
            self.seal.check()
        return InputError(f"{self.location} is damaged: {how}; restore it, or make it again")
