"""Folders of what can be made again, each bounded in size."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.folders import cache_folder, is_cache_entry
from daskrecon.stores.location import Location


def cache_limit() -> int:
    text = os.environ.get("DASKRECON_CACHE_SIZE", "4GB")
    from dask.utils import parse_bytes

    try:
        return int(parse_bytes(text))
    except ValueError:
        raise InputError(
            f"DASKRECON_CACHE_SIZE should be a size like 4GB, but is {text!r}"
        ) from None


def bytes_in(entry: Path) -> int:
    return sum(path.stat().st_size for path in (entry, *entry.rglob("*")) if path.is_file())


def evict(keep: Path, size_of: Callable[[Path], int] = bytes_in) -> None:
    """Remove those of its kind beside `keep` that have been unused for longest."""
    room = cache_limit()
    entries = filter(is_cache_entry, keep.parent.glob(f"*{keep.suffix}"))
    for entry in sorted(
        entries, key=lambda each: (each == keep, each.stat().st_mtime), reverse=True
    ):
        room -= size_of(entry)
        if room < 0 and entry != keep:
            with contextlib.suppress(OSError):
                Location.of(entry).remove(patience=0)


def cached_array(folder: str, key: str, make: Callable[[], Array]) -> Array:
    """Any trouble with the cache costs only the time to make it."""
    path = cache_folder(folder) / f"{key}.npz"
    with contextlib.suppress(OSError):
        if found := Location.of(path).read_arrays():
            os.utime(path)
            return found["values"]
    values = make()
    with contextlib.suppress(OSError):
        if values.nbytes <= cache_limit():
            Location.of(path).write_arrays({"values": values})
            evict(path)
    return values
