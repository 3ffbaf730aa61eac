"""Each machine's cache of system matrices, keyed by geometry and bounded in size."""

import contextlib
import os
from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.folders import cache_folder
from daskrecon.kernels.projection.runs import Block
from daskrecon.operators.blocks import BlockSource, Wrapped
from daskrecon.stores.caches import bytes_in, cache_limit, make_room
from daskrecon.stores.location import Location
from daskrecon.stores.matrices import OVERHEAD, StoredBlocks, create_blocks
from daskrecon.stores.root import read_root, write_root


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
            make_room("matrices", keep=folder, size_of=_reserved)
        return stored.block(view_range, band)


def _reserved(folder: Path) -> int:
    """A matrix counts at its full size, filled or not."""
    with contextlib.suppress(InputError, KeyError, TypeError, ValueError):
        return int((read_root(Location.of(folder)) or {})["disk_bytes"])
    return bytes_in(folder)
