"""Compressed DICOM frames: where each lies, and the size that it claims before it is decoded."""

import struct
from pathlib import Path

from daskrecon.errors import InputError

# The (offset, length) of each fragment of one frame.
Fragments = tuple[tuple[int, int], ...]

_ITEM, _END = b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0"
_JPEG, _JPEG_2000, _JP2 = b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP"
# The markers that start a frame in JPEG and in JPEG-LS.
_FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}


def find_frames(path: Path, offset: int, count: int, *, rle: bool) -> tuple[Fragments, ...]:
    """In one pass over the fragments; pydicom would make one for each frame."""
    fragments, opens = [], []
    with path.open("rb") as file:
        file.seek(offset)
        while (head := file.read(16))[:4] == _ITEM and len(head) >= 8:
            length = int.from_bytes(head[4:8], "little")
            fragments.append((offset + 8, length))
            opens.append(rle or head[8:].startswith((_JPEG, _JPEG_2000, _JP2)))
            offset = file.seek(offset + 8 + length)
    # The first item is a table of offsets.
    fragments, opens = fragments[1:], opens[1:]
    starts = [at for at, each in enumerate(opens) if each or not at or len(opens) == count]
    if head[:4] != _END or len(starts) != count:
        raise InputError(
            f"{path} should have {count} whole compressed frames, but has "
            f"{len(starts) if head[:4] == _END else 'no end to them'}: it is truncated, or its "
            "Number of Frames is wrong; copy or export it again"
        )
    return tuple(tuple(fragments[a:b]) for a, b in zip(starts, [*starts[1:], None], strict=True))


def claimed_shape(stream: bytes) -> tuple[int, int, int] | None:
    """(rows, columns, samples) by a JPEG stream's own header, which is what a decoder allocates."""
    if stream.startswith((_JPEG_2000, _JP2)):
        at = stream.index(_JPEG_2000)
        right, bottom, left, top = struct.unpack_from(">4I", stream, at + 8)
        return bottom - top, right - left, struct.unpack_from(">H", stream, at + 40)[0]
    at = 2 if stream.startswith(_JPEG) else len(stream)
    while stream[at : at + 1] == b"\xff":
        marker, length = struct.unpack_from(">BH", stream, at + 1)
        if marker in _FRAME_MARKERS:
            rows, columns, samples = struct.unpack_from(">HHB", stream, at + 5)
            return rows, columns, samples
        at += 1 if marker == 0xFF else 2 + length
    return None
