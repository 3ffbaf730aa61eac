"""A system matrix in zarr: the array `blocks` (view range, band, byte), one chunk for each block.

A chunk starts with six little-endian uint64, the byte lengths of the parts of a `Block`, and
those parts follow in order, each padded to a multiple of eight bytes.
"""

import contextlib
import json

import numpy as np

from daskrecon.arrays import Array, round_up
from daskrecon.errors import InputError
from daskrecon.kernels.projection.runs import Block
from daskrecon.lazy.retrying import OutageError
from daskrecon.operators.blocks import BlockSource, Partition, is_sound
from daskrecon.stores.arrays import StoredArray
from daskrecon.stores.chunks import CHECKSUM
from daskrecon.stores.location import Location
from daskrecon.stores.root import Seal

_TYPES = ("<u4", "<u4", "<u4", "<u4", "<f4", "u1")
_HEADER = 8 * len(_TYPES)
OVERHEAD = 2 * _HEADER


def _pack(block: Block, capacity: int) -> Array:
    chunk, start = np.zeros(capacity, np.uint8), _HEADER
    chunk[:_HEADER].view("<u8")[:] = [part.nbytes for part in block]
    for part, kind in zip(block, _TYPES, strict=True):
        chunk[start : start + part.nbytes].view(kind)[:] = part.ravel()
        start += round_up(part.nbytes, 8)
    return chunk


def _unpack(chunk: Array) -> Block:
    parts, start = [], _HEADER
    for length, kind in zip(chunk[:_HEADER].view("<u8").tolist(), _TYPES, strict=True):
        parts.append(chunk[start : start + length].view(kind).copy())
        start += round_up(length, 8)
    block = Block(*parts)
    return block._replace(tiles=block.tiles.reshape(-1, 2), weights=block.weights.reshape(-1, 2))


def create_blocks(location: Location, source: BlockSource) -> None:
    """The empty array. Two jobs may do this at once, since neither removes anything."""
    capacity = source.largest_block + OVERHEAD
    layout = (*source.partition.shape, capacity), (1, 1, capacity), ["view_range", "band", "byte"]
    StoredArray.create(location / "blocks", *layout, dtype="uint8")


class StoredBlocks(BlockSource):
    """Reads blocks. One that is missing or damaged is made again by `origin`, if there is one."""

    def __init__(
        self,
        location: Location,
        partition: Partition,
        key: str,
        nbytes: int,
        origin: BlockSource | None,
        seal: Seal | None = None,
    ) -> None:
        self.location, self.partition, self.key = location, partition, key
        self._nbytes, self._origin, self._seal = nbytes, origin, seal

    @property
    def nbytes(self) -> int:
        return self._nbytes

    def block(self, view_range: int, band: int) -> Block:
        block = self.read(view_range, band)
        if self._seal and not self._is_sealed(self._seal):
            assert self._origin is not None
            return self._origin.block(view_range, band)
        if block is not None:
            return block
        if self._origin is None:
            raise InputError(
                f"block ({view_range}, {band}) of the matrix at {self.location} is missing or "
                "corrupt; store the matrix again, with overwrite=True"
            )
        block = self._origin.block(view_range, band)
        # A full, read-only or vanished store costs only the time to build the block again.
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            self.write(view_range, band, block)
        return block

    def _is_sealed(self, seal: Seal) -> bool:
        """Another matrix may have taken this one's place."""
        try:
            seal.check()
        except (InputError, OSError):
            if self._origin is None:
                raise
            return False
        return True

    def read(self, view_range: int, band: int) -> Block | None:
        try:
            block = _unpack(
                np.frombuffer(CHECKSUM.decode(self._chunk(view_range, band).read()), np.uint8)
            )
        except (OSError, ValueError, RuntimeError) as error:
            if isinstance(error, OutageError) and self._origin is None:
                raise
            return None
        return block if is_sound(block, self.partition, view_range, band) else None

    def write(self, view_range: int, band: int, block: Block) -> None:
        length = json.loads((self.location / "blocks" / "zarr.json").read())["shape"][2]
        self._chunk(view_range, band).write(memoryview(CHECKSUM.encode(_pack(block, length))))

    def _chunk(self, view_range: int, band: int) -> Location:
        # Directly: zarr's general path copies a chunk several times, and takes four times as long.
        return self.location / f"blocks/c/{view_range}/{band}/0"
