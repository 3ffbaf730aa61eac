"""The datasets of an HDF5 file, by names that any process can open again."""

import collections
import contextlib
import importlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.io.formats.base import parsing
from daskrecon.io.formats.limits import MOST_ITEMS, check_shape
from daskrecon.io.formats.raw import in_slabs

_ATTRIBUTES = ("units", "axes", "MATLAB_class")
_LONGEST_TEXT = 256


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")  # registers the detectors' compressors
    # Locks fail on many cluster file systems, and nothing here writes.
    with parsing(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        yield file


def _as_text(value: Any) -> str:
    parts = np.ravel(value).tolist()[:8]
    return ":".join(p.decode("latin-1") if isinstance(p, bytes) else str(p) for p in parts).strip()


@dataclass(frozen=True)
class Item:
    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    texts: dict[str, str]  # some attributes, and under "" the value if that is a short text

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    def text(self, attribute: str = "") -> str:
        return self.texts.get(attribute, "")

    def __getitem__(self, where: Any) -> Array:
        with _opened(self.path) as file:
            return np.asarray(file[self.name][where])

    def values(self) -> Array:
        self._check(at_once=True)
        return self[()]

    def load(self, slice_axis: int) -> Any:
        if len(self.shape) < 3:
            return self.values()
        self._check(at_once=False)
        return in_slabs(self, self.shape, self.dtype, slice_axis)

    def frames(self, indices: Sequence[int]) -> da.Array:
        """Some of the first axis, read as runs of neighbors."""
        self._check(at_once=False)
        runs = np.split(np.asarray(indices), np.flatnonzero(np.diff(indices) != 1) + 1)
        source = _Runs(self, [slice(int(run[0]), int(run[-1]) + 1) for run in runs])
        return in_slabs(source, (len(indices), *self.shape[1:]), self.dtype)

    def _check(self, *, at_once: bool) -> None:
        """HDF5 gives zeros, and no error, for whatever was never written or cannot be found."""
        import h5py

        check_shape(self.path, self.shape, at_once=at_once)
        where = f"{self.name} in {self.path}"
        with _opened(self.path) as file:
            dataset = file[self.name]
            if dataset.is_virtual:
                _check_sources(dataset, where)
            elif dataset.chunks:
                stored = dataset.id.get_num_chunks()
                counts = (-(-n // m) for n, m in zip(self.shape, dataset.chunks, strict=True))
                if stored < (wanted := math.prod(counts)):
                    raise InputError(
                        f"{where} should have {wanted} chunks, but only {stored} were written; "
                        "the scan was cut short, so save the part that is there"
                    )
            elif not dataset.external and dataset.id.get_storage_size() == 0:
                raise InputError(f"{where} was created, but never written")
            layout = dataset.id.get_create_plist()
            filters = [layout.get_filter(at)[0] for at in range(layout.get_nfilters())]
            if not all(map(h5py.h5z.filter_avail, filters)):
                raise InputError(f"{where} needs a compression plugin; pip install hdf5plugin")


def _check_sources(dataset: Any, where: str) -> None:
    own = Path(dataset.file.filename)
    for name, inner in {(each.file_name, each.dset_name) for each in dataset.virtual_sources()}:
        places = [own] if name == "." else [own.parent / name, own.parent / Path(name).name]
        if (found := next(filter(Path.is_file, places), None)) is None:
            raise InputError(f"{where} draws on {name}, which is missing; copy it along")
        with _opened(found) as file:
            if inner not in file:
                raise InputError(f"{where} draws on {inner} in {name}, which is not there")


@dataclass(frozen=True)
class _Runs:
    item: Item
    runs: list[slice]

    def __getitem__(self, where: tuple[Any, ...]) -> Array:
        with _opened(self.item.path) as file:
            dataset = file[self.item.name]
            return np.concatenate([dataset[(run, *where[1:])] for run in self.runs])[where[0]]


def list_items(path: Path, dangling: list[str] | None = None) -> dict[str, Item]:
    """Follows links, into other files too. Those that lead nowhere are added to `dangling`."""
    import h5py

    items: dict[str, Item] = {}
    with _opened(path) as file:
        groups: collections.deque[tuple[str, Any, Any]] = collections.deque([("", file, ())])
        visits = 0
        while groups:
            prefix, group, above = groups.popleft()
            for key in group:
                if (visits := visits + 1) > MOST_ITEMS:
                    raise InputError(f"{path} holds over {MOST_ITEMS:,} objects, the limit")
                name, found = f"{prefix}/{key}", group.get(key)
                if isinstance(found, h5py.Group) and found not in (*above, group):
                    groups.append((name, found, (*above, group)))
                elif isinstance(found, h5py.Dataset) and found.shape is not None:
                    items[name] = _item(path, name, found)
                elif found is None and dangling is not None:
                    dangling.append(name)
    return items


def _item(path: Path, name: str, dataset: Any) -> Item:
    texts = {key: _as_text(dataset.attrs[key]) for key in _ATTRIBUTES if key in dataset.attrs}
    is_text = dataset.dtype.kind in "SO" and dataset.dtype.itemsize <= _LONGEST_TEXT
    if is_text and dataset.size == 1 and name.endswith("/definition"):
        texts[""] = _as_text(dataset[()])
    dtype = np.dtype(dataset.dtype.str) if dataset.dtype.kind in "biuf" else np.dtype(object)
    return Item(path, name, dataset.shape, dtype, texts)
