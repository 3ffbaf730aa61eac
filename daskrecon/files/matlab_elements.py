"""What the variables of a MATLAB file before 7.3 claim. SciPy allocates that without a check."""

import math
import struct
import zlib
from pathlib import Path
from typing import BinaryIO, NamedTuple

from daskrecon.errors import InputError
from daskrecon.files.limits import check_held, check_items, check_shape, check_unpacked

_FIRST_ELEMENT = 128  # bytes of text, version and byte order come before it
_COMPRESSED = 15  # an element's type
_NUMERIC = range(6, 16)  # the classes from double to uint64
_OPAQUE = 17  # the class of objects, which have neither shape nor name in the usual place
_COMPLEX = 0x800  # a flag beside the class
_LONGEST_PREAMBLE = 4096  # bytes; 32 axes and a name of 63 letters take under 300
_WIDEST_VALUE = 8  # bytes


class Matrix(NamedTuple):
    name: str
    shape: tuple[int, ...]
    flags: int
    element: tuple[int, int, bool]  # where it starts, its bytes, and whether they are compressed
    values: tuple[int, int]  # where they start in the unpacked element, and their bytes


class _Element:
    """The bytes of one variable, unpacked as they are read."""

    def __init__(self, file: BinaryIO, start: int, size: int, packed: bool) -> None:
        file.seek(start)
        self._file, self._left = file, size
        self._unpacker = zlib.decompressobj() if packed else None

    def read(self, count: int) -> bytes:
        if self._unpacker is None:
            return self._raw(count)
        found = b""
        while len(found) < count and not self._unpacker.eof:
            packed = self._unpacker.unconsumed_tail or self._raw(count)
            found += self._unpacker.decompress(packed, count - len(found))
            if not packed:
                break
        return found

    def _raw(self, count: int) -> bytes:
        piece = self._file.read(min(count, self._left))
        self._left -= len(piece)
        return piece


def _part(preamble: bytes, at: int, order: str) -> tuple[int, int, int]:
    """Where the content of the part at `at` starts, its bytes, and where the next part does."""
    kind, size = struct.unpack_from(f"{order}II", preamble, at)
    if kind >> 16:  # up to four bytes share their tag's place
        return at + 4, kind >> 16, at + 8
    return at + 8, size, at + 8 + -(-size // 8) * 8


def _matrix(file: BinaryIO, element: tuple[int, int, bool], order: str) -> Matrix | None:
    preamble = _Element(file, *element).read(_LONGEST_PREAMBLE)
    at = 8 * element[2]  # a compressed element has a tag of its own inside
    (flags,) = struct.unpack_from(f"{order}I", preamble, at + 8)
    if flags & 0xFF == _OPAQUE:
        return None
    start, size, at = _part(preamble, at + 16, order)
    shape = struct.unpack_from(f"{order}{size // 4}i", preamble, start)
    start, size, at = _part(preamble, at, order)
    (name,) = struct.unpack_from(f"{size}s", preamble, start)
    if flags & 0xFF not in _NUMERIC or not name:
        return None
    return Matrix(name.decode("latin-1"), shape, flags, element, _part(preamble, at, order)[:2])


def list_matrices(path: Path, file: BinaryIO) -> list[Matrix]:
    """The numeric variables. Call within `parsing`."""
    order = "<" if file.read(_FIRST_ELEMENT).endswith(b"IM") else ">"
    found: list[Matrix | None] = []
    while tag := file.read(8):
        check_items(path, len(found) + 1)
        (kind, size), start = struct.unpack(f"{order}II", tag), file.tell()
        found.append(_matrix(file, (start, size, kind == _COMPRESSED), order))
        file.seek(start + size)
    return [matrix for matrix in found if matrix]


def check_matrix(path: Path, file: BinaryIO, matrix: Matrix) -> None:
    check_shape(path, matrix.shape, at_once=True)
    (start, _, packed), (offset, size) = matrix.element, matrix.values
    if matrix.flags & _COMPLEX:
        raise InputError(f"{matrix.name} in {path} should be real, but is complex; save one part")
    if not 1 <= size / math.prod(matrix.shape) <= _WIDEST_VALUE:
        raise InputError(
            f"{matrix.name} in {path} has {size:,} bytes, which do not make its shape "
            f"{matrix.shape}: it is damaged; copy or export it again"
        )
    if packed:
        check_unpacked(path, offset + size, _Element(file, *matrix.element))
    else:
        check_held(path, start + offset + size, path.stat().st_size)
