"""The result or the study that a finished store holds."""

from collections.abc import Mapping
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


def stored_result(store: ResultStore, tables: Mapping[str, Table] | None = None) -> Any:
    images = {name: store.lazy(name) for name in store.record.images}
    tables = store.tables() if tables is None else tables
    return KINDS[store.record.kind](store.record, images, tables, store.location)
