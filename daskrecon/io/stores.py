"""What all stores share: a root that says what it is, and arrays that notice damage."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from daskrecon import __version__
from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.io.location import Location
from daskrecon.scans.layers import slab_chunks

FORMAT_VERSION = 1
WORK = "work"  # the group that holds the lease and the checkpoints while a job runs


def read_root(location: Location) -> dict[str, Any] | None:
    """The root's attributes, or None if no store of ours is there."""
    try:
        attributes = json.loads((location / "zarr.json").read())["attributes"]
        if attributes["software"] != "daskrecon":
            return None
        version, _ = attributes["format_version"], attributes["kind"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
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


def write_root(location: Location, kind: str, attributes: dict[str, Any]) -> None:
    stamp = {"software": "daskrecon", "kind": kind, "format_version": FORMAT_VERSION}
    write_group(location, attributes | stamp | {"software_version": __version__})


def check_target(location: Location, kind: str) -> dict[str, Any] | None:
    """The store of this kind that is there, if any. Anything else is never replaced."""
    attributes = read_root(location)
    if attributes is not None and attributes["kind"] == kind:
        return attributes
    names = location.names()
    only_a_lease = names == [WORK] and "writer" in (location / WORK).names()
    if attributes is None and not location.is_file() and (not names or only_a_lease):
        return None
    held = f"a {attributes['kind']}" if attributes else "something that is no daskrecon store"
    raise InputError(
        f"the output should be new or a {kind}, but {location} holds {held}, which is never "
        "overwritten; choose another output"
    )


@dataclass(frozen=True)
class StoredArray:
    """A zarr array of finite floats. A chunk that is missing or corrupt is an error on reading."""

    location: Location

    def create(
        self,
        shape: Sequence[int],
        chunks: Sequence[int],
        names: Sequence[str],
        *,
        dtype: str = "float32",
        compress: bool = False,
        attributes: dict[str, Any] | None = None,
    ) -> None:
        zarr.create_array(
            self.location.url,
            shape=tuple(shape),
            chunks=tuple(max(1, length) for length in chunks),
            dtype=dtype,
            fill_value=np.nan,
            compressors=[ZstdCodec(level=1), Crc32cCodec()] if compress else [Crc32cCodec()],
            dimension_names=list(names),
            attributes=attributes,
            overwrite=True,
        )

    def save(self, values: Array, names: Sequence[str], **attributes: Any) -> None:
        """Create it and write it whole: for small float64 tables."""
        self.create(values.shape, values.shape, names, dtype="float64", attributes=attributes)
        self[...] = values

    def open(self, mode: Any = "r") -> Any:
        try:
            return zarr.open_array(self.location.url, mode=mode, zarr_format=3)
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise self._damaged(f"its description is missing or corrupt ({error})") from None

    def __setitem__(self, where: Any, values: Array) -> None:
        self.open("r+")[where] = values

    def __getitem__(self, where: Any) -> Array:
        array = self.open()
        try:
            values = np.asarray(array[where])
        except (ValueError, RuntimeError, IndexError, TypeError) as error:
            raise self._damaged(f"a chunk is corrupt ({str(error)[:60]})") from None
        if np.isnan(values).any():
            raise self._damaged("a chunk is missing, or holds NaN")
        return values

    def lazy(self, slice_axis: int | None) -> da.Array:
        array = self.open()
        chunks = array.shape if slice_axis is None else slab_chunks(array.shape, slice_axis)
        return lazy_array(self, array.shape, array.dtype, chunks)

    def _damaged(self, how: str) -> InputError:
        return InputError(f"{self.location} is damaged: {how}; restore it, or make it again")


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
        return np.asarray(self.source[where])


def lazy_array(
    source: Any, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...]
) -> da.Array:
    """A dask array that indexes `source` on the workers; `source` is small and picklable."""
    sized, meta = LazySource(source, shape, np.dtype(dtype)), np.empty((0,) * len(shape), dtype)
    # A name of its own each time, or dask would hand back what a since changed file once held.
    lazy: da.Array = da.from_array(sized, chunks, name=False, meta=meta, fancy=False)
    return lazy
