"""The result or the study that a finished store holds."""

from collections.abc import Iterator, Mapping
from typing import Any

from daskrecon.data.images import Images
from daskrecon.data.result import Result
from daskrecon.data.study import Study
from daskrecon.stores.location import Location
from daskrecon.stores.results import ResultStore, Table
from daskrecon.stores.root import open_root

KINDS: dict[str, type[Images]] = {"result": Result, "replicates": Study}


def open_result(path: Any) -> Any:
    """The finished `Result` or `Study` in a store, at a path or an fsspec URL."""
    location = Location.of(path)
    return stored_result(ResultStore.open(location, open_root(location, *KINDS)))


class _Opened(Mapping[str, Any]):
    """A store's images as dask arrays, made when asked for: a command may never need dask.array."""

    def __init__(self, store: ResultStore) -> None:
        self._store, self._made = store, dict[str, Any]()
        for name in store.record.images:
            store.check_shape(name)

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            self._made[name] = self._store.lazy(name)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._store.record.images)

    def __len__(self) -> int:
        return len(self._store.record.images)


def stored_result(store: ResultStore, tables: Mapping[str, Table] | None = None) -> Any:
    images = _Opened(store)
    tables = store.tables() if tables is None else tables
    return KINDS[store.record.kind](store.record, images, tables, store.location)
