"""The datasets of an HDF5 file, by names that any process can open again."""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.files.arrays.raw import in_slabs
from daskrecon.files.hdf5.storage import NeverWrittenError, check_stored, link_target, opened
from daskrecon.files.limits import check_items, check_shape
from daskrecon.files.list_mode.event_arrays import are_event_records
from daskrecon.geometry.base import LARGEST_AXIS
from daskrecon.lazy.dask_array import da

_ATTRIBUTES = (
    *("units", "unit", "axes", "MATLAB_class", "transformation_type", "vector"),
    *("scale_factor", "scaling_factor", "add_offset", "offset"),
)
_LONGEST_TEXT = 256


def _as_text(value: Any) -> str:
    parts = np.ravel(value).tolist()[:8]
    return ":".join(map(_decoded, parts)).strip()


def _decoded(part: Any) -> str:
    """Files hold UTF-8 and Latin-1 alike, whatever they declare."""
    raw = part if isinstance(part, bytes) else str(part).encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


@dataclass(frozen=True)
class Item:
    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    texts: dict[str, str]  # some attributes, and under "" the value if that is a short text
    chunks: tuple[int, ...] = ()
    field: str = ""  # of a table of events

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def units(self) -> str:
        return self.text("units") or self.text("unit")

    def text(self, attribute: str = "") -> str:
        return self.texts.get(attribute, "")

    def __getitem__(self, where: Any) -> Array:
        with opened(self.path) as file:
            dataset = file[self.name]
            return np.asarray((dataset.fields(self.field) if self.field else dataset)[where])

    def values(self) -> Array:
        self._check(at_once=True)
        return self[()]

    def load(self, slice_axis: int) -> Any:
        if len(self.shape) < 3 and max(self.shape, default=1) <= LARGEST_AXIS:
            return self.values()
        self._check(at_once=False)
        return in_slabs(self, self.shape, self.dtype, slice_axis, self.chunks)

    def string(self) -> str:
        """The value, if it is one short text or number."""
        if math.prod(self.shape) != 1:
            return ""
        with opened(self.path) as file:
            dataset = file[self.name]
            return _as_text(dataset[()]) if dataset.dtype.itemsize <= _LONGEST_TEXT else ""

    def is_placeholder(self) -> bool:
        """Whether it has no frames, was never written, or starts and ends with frames of zeros."""
        if not self.numeric or len(self.shape) < 2:
            return False
        if 0 in self.shape:
            return True
        check_shape(self.path, self.shape[1:], at_once=True)
        try:
            self._check(at_once=False)
        except NeverWrittenError:
            return True
        return not (self[:1].any() or self[-1:].any())

    def frames(self, indices: Sequence[int]) -> "da.Array":
        """Some of the first axis, read as runs of neighbors."""
        self._check(at_once=False, frames=indices)
        source = _Runs(self, _as_runs(np.asarray(indices)))
        return in_slabs(source, (len(indices), *self.shape[1:]), self.dtype, 1, self.chunks)

    def _check(self, *, at_once: bool, frames: Sequence[int] | None = None) -> None:
        check_shape(self.path, self.shape, at_once=at_once)
        with opened(self.path) as file:
            check_stored(file[self.name], f"{self.name} in {self.path}", frames)


def _as_runs(indices: Array) -> list[slice]:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) if len(run) else slice(0) for run in runs]


@dataclass(frozen=True)
class _Runs:
    item: Item
    runs: list[slice]

    def __getitem__(self, where: tuple[Any, ...]) -> Array:
        indices = np.concatenate([np.arange(run.start, run.stop) for run in self.runs])[where[0]]
        with opened(self.item.path) as file:
            dataset = file[self.item.name]
            parts = [dataset[(run, *where[1:])] for run in _as_runs(np.atleast_1d(indices))]
        return np.concatenate(parts) if np.ndim(indices) else parts[0][0]


def list_items(path: Path, dangling: dict[str, str] | None = None) -> dict[str, Item]:
    """Follows links, into other files too. `dangling` gets the broken ones, with their aims."""
    import h5py

    items: dict[str, Item] = {}
    with opened(path) as file:
        groups: collections.deque[tuple[str, Any, Any]] = collections.deque([("", file, ())])
        visits = 0
        while groups:
            prefix, group, above = groups.popleft()
            for key in group:
                check_items(path, visits := visits + 1)
                name, found = f"{prefix}/{key}", group.get(key)
                if isinstance(found, h5py.Group) and found not in (*above, group):
                    groups.append((name, found, (*above, group)))
                elif isinstance(found, h5py.Dataset) and found.shape is not None:
                    items[name] = _item(path, name, found)
                    items |= _columns(items[name], found.dtype)
                elif found is None and dangling is not None:
                    dangling[name] = link_target(group, key)
    return items


def _columns(table: Item, dtype: np.dtype[Any]) -> dict[str, Item]:
    fields = dtype.names if dtype.names and are_event_records(dtype) else ()
    return {
        f"{table.name}/{field}": replace(table, dtype=np.dtype(dtype[field].str), field=field)
        for field in fields
    }


def _item(path: Path, name: str, dataset: Any) -> Item:
    texts = {key: _as_text(dataset.attrs[key]) for key in _ATTRIBUTES if key in dataset.attrs}
    is_text = dataset.dtype.kind in "SO" and dataset.dtype.itemsize <= _LONGEST_TEXT
    if is_text and dataset.size == 1 and name.endswith("/definition"):
        texts[""] = _as_text(dataset[()])
    dtype = np.dtype(dataset.dtype.str) if dataset.dtype.kind in "biuf" else np.dtype(object)
    return Item(path, name, dataset.shape, dtype, texts, dataset.chunks or ())
