"""Reading our own arrays' chunks straight from a disk.

zarr spends 2 ms on each call, in one thread for the whole process.
"""

import functools
import itertools
import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import Zstd
from numcodecs.checksum32 import CRC32C

from daskrecon.arrays import Array

CHECKSUM = CRC32C(location="end")
_LITTLE = {"name": "bytes", "configuration": {"endian": "little"}}
_BY_SLASHES = {"name": "default", "configuration": {"separator": "/"}}


@dataclass(frozen=True)
class Chunks:
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype[Any]
    compressed: bool

    def read(self, folder: str, box: list[range]) -> Array:
        """With NaN for a missing chunk. A corrupt one raises ValueError or RuntimeError."""
        values = np.empty([len(span) for span in box], self.dtype)
        for parts in itertools.product(*map(_overlaps, box, self.chunk)):
            index, within, into = zip(*parts, strict=True)
            try:
                with open(f"{folder}/c/{'/'.join(map(str, index))}", "rb") as file:
                    content = CHECKSUM.decode(file.read())
            except FileNotFoundError:
                values[into] = np.nan
                continue
            if self.compressed:
                size = math.prod(self.chunk) * self.dtype.itemsize
                content = Zstd().decode(content, bytearray(size))
            values[into] = np.frombuffer(content, self.dtype).reshape(self.chunk)[within]
        return values

    def box(self, where: Any) -> list[range] | None:
        """None, unless `where` is made of slices that run forwards."""
        parts = list(where) if isinstance(where, tuple) else [where]
        at = next((at for at, part in enumerate(parts) if part is ...), len(parts))
        rest = parts[at + 1 :]
        parts = parts[:at] + [slice(None)] * (len(self.shape) - at - len(rest)) + rest
        if not all(isinstance(part, slice) and (part.step or 1) > 0 for part in parts):
            return None
        return [range(length)[part] for length, part in zip(self.shape, parts, strict=True)]


def _overlaps(span: range, length: int) -> list[tuple[int, slice, slice]]:
    """Each chunk along an axis that `span` meets: its number, that part of it, and of the span."""
    found, done = [], 0
    while rest := span[done:]:
        index, first = divmod(rest.start, length)
        count = len(range(rest.start, min(rest.stop, (index + 1) * length), rest.step))
        within = slice(first, first + (count - 1) * rest.step + 1, rest.step)
        found.append((index, within, slice(done, done + count)))
        done += count
    return found


@functools.lru_cache(maxsize=32)
def chunks_of(description: bytes) -> Chunks | None:
    """From an array's zarr.json; None if it is not laid out as we write it."""
    array = json.loads(description)
    codecs = [codec["name"] for codec in array["codecs"]]
    if (
        array["codecs"][0] != _LITTLE
        or codecs[1:] not in (["crc32c"], ["zstd", "crc32c"])
        or array["chunk_key_encoding"] != _BY_SLASHES
        or array["chunk_grid"]["name"] != "regular"
        or (array["data_type"], array["fill_value"]) not in (("float32", "NaN"), ("float64", "NaN"))
    ):
        return None
    chunk = array["chunk_grid"]["configuration"]["chunk_shape"]
    dtype = np.dtype(array["data_type"]).newbyteorder("<")
    return Chunks(tuple(array["shape"]), tuple(chunk), dtype, "zstd" in codecs)
