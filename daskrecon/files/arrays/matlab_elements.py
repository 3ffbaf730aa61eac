"""What the variables of a MATLAB file before 7.3 claim. SciPy allocates that without a check."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.limits import check_held, check_items, check_shape, check_unpacked

_FIRST_ELEMENT = 128  # bytes of text, version and byte order come before it
_COMPRESSED = 15  # an element's type
_NUMERIC = range(6, 16)  # the classes from double to uint64
_STRUCTURE, _DEEPEST = 2, 8
_OPAQUE = 17  # the class of objects, which have neither shape nor name in the usual place
_COMPLEX = 0x800  # a flag beside the class
_LONGEST_PREAMBLE = 4096  # bytes; 32 axes and a name of 63 letters take under 300
_WIDEST_VALUE = 8  # bytes
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_TYPES = _INTEGERS | {7: "f4", 9: "f8"}  # by an element's type


class Matrix(NamedTuple):
    name: str
    shape: tuple[int, ...]
    flags: int
    element: tuple[int, int, bool]  # where it starts, its bytes, and whether they are compressed
    values: tuple[int, int]  # where they start in the unpacked element, and their bytes
    dtype: str | None = None  # of a structure's member, which is read from there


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

    def skip(self, count: int) -> None:
        while count > 0 and (piece := self.read(min(count, 1 << 20))):
            count -= len(piece)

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
    found = (_matrix(file, element, order) for order, element in _elements(path, file))
    return [matrix for matrix in found if matrix]


def _elements(path: Path, file: BinaryIO) -> Iterator[tuple[str, tuple[int, int, bool]]]:
    file.seek(0)
    order, count = "<" if file.read(_FIRST_ELEMENT).endswith(b"IM") else ">", 0
    while tag := file.read(8):
        check_items(path, count := count + 1)
        (kind, size), start = struct.unpack(f"{order}II", tag), file.tell()
        yield order, (start, size, kind == _COMPRESSED)
        file.seek(start + size)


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


class _Walk:
    """Through one variable, in order, for the numeric members of a single structure."""

    def __init__(
        self, path: Path, file: BinaryIO, element: tuple[int, int, bool], order: str
    ) -> None:
        self._path, self._element, self._order = path, element, order
        self._source, self._at, self._seen = _Element(file, *element), 0, 0

    def members(self) -> Iterator[Matrix]:
        self._go(8 * self._element[2])
        yield from self._members(None, 0)

    def _members(self, name: str | None, depth: int) -> Iterator[Matrix]:
        check_items(self._path, self._seen)
        self._seen += 1
        (flags,) = struct.unpack_from(f"{self._order}I", self._small())
        if flags & 0xFF not in (_STRUCTURE, *_NUMERIC) or depth > _DEEPEST:
            return
        sizes, own = self._small(), self._small()
        shape = struct.unpack(f"{self._order}{len(sizes) // 4}i", sizes)
        name = name or own.decode("latin-1")
        if flags & 0xFF != _STRUCTURE:
            kind, size = self._tag()
            if depth and size and kind in _TYPES:
                start = self._at - 4 * (self._packed is not None)
                dtype = self._order + _TYPES[kind]
                yield Matrix(name, shape, flags, self._element, (start, size), dtype)
            return
        (length,), names = struct.unpack(f"{self._order}i", self._small()), self._small()
        for at in range(0, len(names) * (math.prod(shape) == 1), max(1, length)):
            size = self._tag()[1]
            end, field = self._at + size, names[at : at + length].split(b"\0")[0].decode("latin-1")
            yield from self._members(f"{name}/{field}", depth + 1) if size else ()
            self._go(end)

    def _tag(self) -> tuple[int, int]:
        tag, self._at = self._source.read(8), self._at + 8
        kind, size = struct.unpack(f"{self._order}II", tag)
        self._packed = tag[4:] if kind >> 16 else None
        return (kind & 0xFFFF, kind >> 16) if kind >> 16 else (kind, size)

    def _small(self) -> bytes:
        size = self._tag()[1]
        if self._packed is not None:
            return self._packed[:size]
        content = self._source.read(min(size, 1 << 20))
        end, self._at = self._at + -(-size // 8) * 8, self._at + len(content)
        self._go(end)
        return content

    def _go(self, place: int) -> None:
        self._source.skip(place - self._at)
        self._at = max(place, self._at)


def list_members(path: Path, file: BinaryIO) -> list[Matrix]:
    """The numeric members of the structures, as STRUCTURE/FIELD. Call within `parsing`."""
    return [
        each
        for order, element in _elements(path, file)
        for each in _Walk(path, file, element, order).members()
    ]


def read_member(path: Path, file: BinaryIO, matrix: Matrix) -> Array:
    check_matrix(path, file, matrix)
    (source := _Element(file, *matrix.element)).skip(matrix.values[0])
    values = np.frombuffer(source.read(matrix.values[1]), matrix.dtype)
    return values.reshape(matrix.shape, order="F")
