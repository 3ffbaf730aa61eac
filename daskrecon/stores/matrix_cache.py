"""Each machine's cache of system matrices, keyed by geometry and bounded in size."""

import contextlib
import os
import shutil
from pathlib import Path

from dask.utils import parse_bytes

from daskrecon.errors import InputError
from daskrecon.folders import cache_folder, is_cache_entry
from daskrecon.kernels.runs import Block
from daskrecon.operators.blocks import BlockSource, Wrapped
from daskrecon.stores.location import Location
from daskrecon.stores.matrices import OVERHEAD, StoredBlocks, create_blocks
from daskrecon.stores.root import read_root, write_root


def cache_limit() -> int:
    text = os.environ.get("DASKRECON_CACHE_SIZE", "4GB")
    try:
        return int(parse_bytes(text))
    except ValueError:
        raise InputError(
            f"DASKRECON_CACHE_SIZE should be a size like 4GB, but is {text!r}"
        ) from None


def disk_bytes(source: BlockSource) -> int:
    view_ranges, bands = source.partition.shape
    return view_ranges * bands * (source.largest_block + OVERHEAD) + 4096


class CachedBlocks(Wrapped):
    """Blocks go into the cache as they are first needed. They are pure functions of the key, and
    each is written whole, so any number of jobs may fill or empty the cache at once."""

    def block(self, view_range: int, band: int) -> Block:
        # Looked up here, because each worker's machine has its own cache.
        folder = cache_folder("matrices") / f"{self.key}.zarr"
        location = Location.of(folder)
        stored = StoredBlocks(location, self.partition, self.key, self.nbytes, self._origin)
        with contextlib.suppress(OSError):
            os.utime(folder)
        if (block := stored.read(view_range, band)) is not None:
            return block
        size = disk_bytes(self._origin)
        if size > cache_limit():
            return self._origin.block(view_range, band)
        with contextlib.suppress(OSError):
            write_root(location, "matrix", {"key": self.key, "disk_bytes": size})
            create_blocks(location, self._origin)
            _evict(folder)
        return stored.block(view_range, band)


def _evict(keep: Path) -> None:
    """Remove the matrices unused for longest. Each counts at its full size, filled or not."""
    room = cache_limit()
    folders = filter(is_cache_entry, keep.parent.glob("*.zarr"))
    for folder in sorted(folders, key=lambda f: (f == keep, f.stat().st_mtime), reverse=True):
        room -= _reserved(folder)
        if room < 0 and folder != keep:
            shutil.rmtree(folder, ignore_errors=True)


def _reserved(folder: Path) -> int:
    with contextlib.suppress(InputError, KeyError, TypeError, ValueError):
        return int((read_root(Location.of(folder)) or {})["disk_bytes"])
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
