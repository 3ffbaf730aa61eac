"""Folders of what can be made again: bounded in size, and private where it derives from a patient.

A folder may be the user's own, or be shared with others. So it is each entry that is private, and
whatever is not surely an entry of ours is left alone.
"""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.folders import cache_folder, is_cache_entry
from daskrecon.specs import digest
from daskrecon.stores.cache_locks import LOCK, Hold, claimed
from daskrecon.stores.location import Location
from daskrecon.stores.root import read_root

# How long an entry, and a draft of one, count as in use where no lock can tell.
_IDLE_ENTRY_SECONDS, _IDLE_DRAFT_SECONDS = 24 * 3600, 3600
_DRAFT_PREFIX, _DRAFT = ".daskrecon-", ".partial"


def _has_only(folder: Path, pattern: str) -> bool:
    return all(re.fullmatch(pattern, name) for name in os.listdir(folder))


def _is_sorted_list(path: Path) -> bool:
    if re.fullmatch(rf"\.\w{{8}}{_DRAFT}", path.name):  # an earlier release's draft
        return _has_only(path, r"\d+|store")
    if not is_cache_entry(path) or path.suffix != ".zarr":
        return False
    if root := read_root(Location.of(path)):
        return bool(root["kind"] == "list of events")
    return _has_only(path, f"views|delayed|{LOCK}")


def _is_matrix(path: Path) -> bool:
    if not is_cache_entry(path) or path.suffix != ".zarr":
        return False
    root = read_root(Location.of(path))
    return "disk_bytes" in root if root else _has_only(path, "blocks")


def _is_arrays(path: Path) -> bool:
    """Or the draft that `Location` makes of any file."""
    is_named = re.fullmatch(rf"[0-9a-f]{{24}}\.npz|\.[0-9a-f]{{32}}{_DRAFT}", path.name)
    return bool(is_named) and path.is_file()


def _is_kernels(path: Path) -> bool:
    is_named = re.fullmatch("[0-9a-f]{16}", path.name)
    return bool(is_named) and _has_only(path, rf".*(\.nbc|{_DRAFT})")


def _is_draft(path: Path) -> bool:
    return bool(re.fullmatch(rf"{_DRAFT_PREFIX}\w{{8}}{_DRAFT}", path.name))


class Kind(NamedTuple):
    is_entry: Callable[[Path], bool]
    is_private: bool


# By the names of their folders.
KINDS = {
    "events": Kind(_is_sorted_list, is_private=True),
    "sensitivities": Kind(_is_arrays, is_private=True),
    "curves": Kind(_is_arrays, is_private=True),  # their images show a patient's outline
    "matrices": Kind(_is_matrix, is_private=False),
    "kernels": Kind(_is_kernels, is_private=False),
}


def cache_limit() -> int:
    text = os.environ.get("DASKRECON_CACHE_SIZE", "4GB")
    from dask.utils import parse_bytes

    try:
        return int(parse_bytes(text))
    except ValueError:
        raise InputError(
            f"DASKRECON_CACHE_SIZE should be a size like 4GB, but is {text!r}"
        ) from None


def private_name(key: str) -> str:
    """Users who share a folder cannot read each other's entries, so each has names of their own."""
    return digest([key, os.getuid() if hasattr(os, "getuid") else None])


def bytes_in(entry: Path) -> int:
    size = 0
    # Another process may be filling or removing it.
    with contextlib.suppress(OSError):
        for path in entry, *entry.rglob("*"):
            with contextlib.suppress(OSError):
                size += path.stat().st_size * path.is_file()
    return size


def entries(folder: Path, kind: str) -> list[Path]:
    """Ours, with their drafts; first the one that has been unused for longest."""
    found = {}
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            with contextlib.suppress(OSError, InputError):
                if not path.is_symlink() and (_is_draft(path) or KINDS[kind].is_entry(path)):
                    found[path] = path.stat().st_mtime_ns
    return sorted(found, key=found.__getitem__)


def _claimed(entry: Path) -> contextlib.AbstractContextManager[bool]:
    if entry.suffix == _DRAFT:
        return claimed(entry, _IDLE_DRAFT_SECONDS, lockless_is_free=False)
    return claimed(entry, _IDLE_ENTRY_SECONDS, lockless_is_free=True)


def is_in_use(entry: Path) -> bool:
    with contextlib.suppress(OSError), _claimed(entry) as is_free:
        return not is_free
    return False


def _set_aside(entry: Path) -> Location:
    """In one step, so that nobody finds half an entry. If left there, it is cleared as a draft."""
    aside = entry.with_name(f"{_DRAFT_PREFIX}{os.urandom(4).hex()}{_DRAFT}")
    return Location.of(entry.rename(aside))


def remove_unused(entry: Path) -> bool:
    """Whether it was removed."""
    with contextlib.suppress(OSError):
        with _claimed(entry) as is_free:
            if not is_free:
                return False
            aside = _set_aside(entry)
        # Only now, since NFS cannot remove a folder in which a file is open.
        aside.remove(patience=0)
        return True
    return False


def tidy(folder: Path, kind: str) -> None:
    """Remove what killed processes left, and close what earlier releases left open to others."""
    for entry in entries(folder, kind):
        if entry.suffix == _DRAFT and remove_unused(entry):
            continue
        with contextlib.suppress(OSError):
            if KINDS[kind].is_private and (mode := entry.stat().st_mode) & 0o077:
                entry.chmod(mode & 0o700)


def tidy_cache() -> None:
    for kind in KINDS:
        tidy(cache_folder(kind), kind)


def make_room(
    kind: str,
    wanted: int = 0,
    keep: Path | None = None,
    size_of: Callable[[Path], int] = bytes_in,
) -> int:
    """Remove what has been unused for longest, until `wanted` more bytes fit both the limit and
    the disk. Gives the bytes that are then to spare, below zero if too much is in use."""
    folder = cache_folder(kind)
    sizes = {entry: size_of(entry) for entry in entries(folder, kind)}
    spare = min(cache_limit() - sum(sizes.values()), shutil.disk_usage(folder).free) - wanted
    for entry, size in sizes.items():
        if spare < 0 and entry != keep and remove_unused(entry):
            spare += size
    return spare


@contextlib.contextmanager
def drafted(folder: Path) -> Iterator[tuple[Path, Hold]]:
    """A new private folder that is in use. It is removed unless it has been published."""
    folder.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(_DRAFT, _DRAFT_PREFIX, folder))
    try:
        yield draft, Hold.on_new(draft)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def publish(draft: Path, entry: Path) -> None:
    """A damaged entry gives way. A whole one, which another process has made meanwhile, stays."""
    with contextlib.suppress(FileNotFoundError):
        if entry.exists() and read_root(Location.of(entry)) is None:
            _set_aside(entry).remove(patience=0)
    try:
        draft.rename(entry)
    except OSError:
        if not entry.exists():
            raise


def cached_arrays(
    kind: str, key: str, make: Callable[[], Mapping[str, Array]]
) -> Mapping[str, Array]:
    """Any trouble with the cache costs only the time to make them."""
    path = cache_folder(kind) / f"{private_name(key)}.npz"
    with contextlib.suppress(OSError):
        if found := Location.of(path).read_arrays():
            os.utime(path)
            return found
    arrays = make()
    with contextlib.suppress(OSError):
        if (size := sum(each.nbytes for each in arrays.values())) <= cache_limit():
            path.parent.mkdir(parents=True, exist_ok=True)
            make_room(kind, size)
            Location.of(path).write_arrays(arrays, private=True)
    return arrays


def cached_array(kind: str, key: str, make: Callable[[], Array]) -> Array:
    return cached_arrays(kind, key, lambda: {"values": make()})["values"]
