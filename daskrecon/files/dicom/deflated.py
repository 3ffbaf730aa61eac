"""The deflated part of a DICOM file, inflated as far as it is read and no further."""

import os
import zlib
from pathlib import Path
from typing import BinaryIO

from daskrecon.errors import InputError
from daskrecon.files.limits import LARGEST_HEADER

_PIECE = 1 << 16  # bytes: small beside a frame, and large enough for zlib to run at speed
# Pixels make up most of a real file, so even a long header is a small multiple of it.
_HEADER_PER_FILE_BYTE = 8
_SHORTEST_ELEMENT = 8  # bytes: a tag, a type and a length
_PIXELS_GROUP = 0x7FE0  # elements come in the order of their tags


class Inflating:
    """Reads forwards from where `file` stands, and keeps nothing."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._zlib, self._at = file, zlib.decompressobj(-zlib.MAX_WBITS), 0

    def read(self, count: int) -> bytes:
        parts = []
        while count > 0 and not self._zlib.eof:
            packed = self._zlib.unconsumed_tail or self._file.read(_PIECE)
            parts.append(part := self._zlib.decompress(packed, count))
            count, self._at = count - len(part), self._at + len(part)
            if not packed and not part:
                break
        return b"".join(parts)

    def seek(self, place: int) -> None:
        while self.read(min(place - self._at, _PIECE)):
            pass

    def ends_at(self, place: int) -> bool:
        """Whether the pixels' element ends there. Deflate has no checksum, but damage moves it."""
        self.seek(place)
        reached, tag = self._at == place, self.read(_SHORTEST_ELEMENT)
        if len(tag) < _SHORTEST_ELEMENT:
            return reached and self._zlib.eof and not tag.strip(b"\0")
        return int.from_bytes(tag[:2], "little") >= _PIXELS_GROUP and tag[4:6].isalpha()


class InflatedHeader:
    """Keeps what it has read, since a parser steps back, up to a bound set by the file's size."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._source, self._path, self._kept, self._at = Inflating(file), path, bytearray(), 0
        self._most = LARGEST_HEADER + _HEADER_PER_FILE_BYTE * path.stat().st_size
        self.overflowed = False

    def read(self, count: int) -> bytes:
        end = self._at + count
        if end > self._most:
            self.overflowed = True
            raise self.refusal()
        if end > len(self._kept):
            self._kept += self._source.read(max(end - len(self._kept), _PIECE))
        part = bytes(self._kept[self._at : end])
        self._at += len(part)
        return part

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + self._at * (whence == os.SEEK_CUR)
        return self._at

    def tell(self) -> int:
        return self._at

    def refusal(self) -> InputError:
        return InputError(
            f"the header of {self._path} should inflate to {self._most:,} bytes at most, but is "
            "longer; export the file without deflating it"
        )
