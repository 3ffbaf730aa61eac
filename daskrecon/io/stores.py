"""What all stores share: a root that says what it is, and arrays that notice damage."""

import functools
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from daskrecon import __version__
from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.io.chunks import chunks_of
from daskrecon.io.lazy import lazy_array
from daskrecon.io.location import Location
from daskrecon.io.retrying import OutageError, patiently
from daskrecon.scans.layers import slab_chunks
from daskrecon.specs import digest

FORMAT_VERSION = 1
WORK = "work"  # the group that holds the lease, the checkpoints and a draft while a job runs
# The attributes that tell one store's content from that of another at the same place.
_IDENTITY = "complete", "specification", "fingerprint", "method", "replicates", "key", "stamp"


def read_root(location: Location) -> dict[str, Any] | None:
    """The root's attributes, or None if no store of ours is there."""
    try:
        attributes = json.loads((location / "zarr.json").read())["attributes"]
        if attributes["software"] != "daskrecon":
            return None
        version, _ = attributes["format_version"], attributes["kind"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    except OutageError:
        raise
    except OSError as error:
        raise InputError(f"{location} cannot be read: {error}") from None
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format_version {version}, and this daskrecon {__version__} reads up "
            f"to {FORMAT_VERSION}; upgrade daskrecon"
        )
    return dict(attributes)


def open_root(location: Location, *kinds: str) -> dict[str, Any]:
    """The attributes of a finished store of one of these kinds."""
    attributes = read_root(location)
    if attributes is None or attributes["kind"] not in kinds:
        found = "is no daskrecon store" if location.exists() else "does not exist"
        found = f"holds a {attributes['kind']}" if attributes else found
        raise InputError(f"expected a {' or '.join(kinds)}, but {location} {found}")
    if not attributes.get("complete"):
        raise InputError(
            f"the {attributes['kind']} at {location} is unfinished; run the command that started "
            "it again"
        )
    return attributes


def write_group(location: Location, attributes: dict[str, Any] | None = None) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    (location / "zarr.json").write(json.dumps(group, indent=1, allow_nan=False).encode())


def write_root(location: Location, kind: str, attributes: dict[str, Any]) -> dict[str, Any]:
    """Gives the attributes as they will be read."""
    stamp = {"software": "daskrecon", "kind": kind, "format_version": FORMAT_VERSION}
    write_group(location, root := attributes | stamp | {"software_version": __version__})
    return dict(json.loads(json.dumps(root)))


@dataclass(frozen=True)
class Seal:
    """What a store held when it was opened. It is marked unfinished before it is replaced, so
    values that were read before an unbroken seal was seen are its own."""

    location: Location
    identity: str

    @classmethod
    def of(cls, location: Location, root: dict[str, Any]) -> Self:
        return cls(location, digest([root.get(name) for name in _IDENTITY]))

    def check(self) -> None:
        if self != Seal.of(self.location, read_root(self.location) or {}):
            raise InputError(
                f"{self.location} has been replaced or removed since it was opened; open it again"
            )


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

    def lazy(self, slice_axis: int | None) -> da.Array:
        array = self.as_zarr()
        chunks = array.shape if slice_axis is None else slab_chunks(array.shape, slice_axis)
        return lazy_array(self, array.shape, array.dtype, chunks)

    def _damaged(self, how: str) -> InputError:
        if self.seal and self.seal.location.exists():
            self.seal.check()
        return InputError(f"{self.location} is damaged: {how}; restore it, or make it again")
