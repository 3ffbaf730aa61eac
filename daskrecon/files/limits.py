"""Bounds on what a file may claim, checked before anything is allocated."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from daskrecon.errors import InputError
from daskrecon.geometry.base import LARGEST_AXIS

LARGEST_HEADER = 4 << 20  # bytes
LARGEST_TEXT = 256 << 20  # bytes
LARGEST_GEOMETRY = 128 << 20  # bytes; the most crystals, with all digits and indented
MOST_VALUES = 1 << 40
MOST_VALUES_AT_ONCE = 1 << 30  # in a frame, or where a format can only be read whole
MOST_ITEMS = 100_000  # the arrays of a container
MOST_PARTS = 1024  # heads, energy windows and segments
MOST_PET_BINS = 1 << 13  # and planes in a segment
# Only a list may be longer than an axis of a scan, and the widest is one of events.
_WIDEST_LIST = 5
# A claim of up to this many times the file's size is cheaper to believe than to unpack twice.
_TRUSTED_RATIO = 8
_PIECE = 1 << 18  # bytes unpacked at a time while counting
# The most bytes that one packed byte can stand for.
MOST_INFLATION = {"none": 1, "rle": 64, "deflate": 1032, "lzw": 4096}
# Other codecs can pack a frame of one value into almost nothing. Up to this size it is believed,
# and a larger one may be packed as tightly as Zstandard can.
_TRUSTED_FRAME = 64 << 20  # bytes
_MOST_OTHER_INFLATION = 1 << 15


def check_shape(path: Path, shape: Sequence[int], *, at_once: bool = False) -> None:
    if min(shape, default=1) < 1:
        raise InputError(f"{path} should hold an array with values, but its shape is {shape}")
    count, longest = math.prod(shape), max(shape, default=1)
    stack, advice = len(shape) > 2, "if the file is not damaged, crop or bin it"
    if longest > LARGEST_AXIS and (stack or count > _WIDEST_LIST * longest):
        limit = f"{LARGEST_AXIS:,} on an axis"
    elif count > MOST_VALUES:
        limit = f"{MOST_VALUES:,} values"
    elif stack and math.prod(shape[-2:]) > MOST_VALUES_AT_ONCE:
        limit = f"{MOST_VALUES_AT_ONCE:,} values in a frame"
    elif at_once and count > MOST_VALUES_AT_ONCE:
        limit = f"{MOST_VALUES_AT_ONCE:,} values for one that is read whole"
        advice += ", or save it as .npy or HDF5, which are read in parts" * stack
    else:
        return
    raise InputError(
        f"{path} claims an array of shape {tuple(shape)!s:.80}, beyond the limit of {limit}; "
        f"{advice}"
    )


def check_items(path: Path, count: int) -> None:
    if count > MOST_ITEMS:
        raise InputError(
            f"{path} holds over {MOST_ITEMS:,} objects, the limit; save the scan in a file of its "
            "own"
        )


def check_text(path: Path, most: int = LARGEST_TEXT) -> None:
    if (size := path.stat().st_size) > most:
        raise InputError(
            f"{path} has {size:,} bytes, and the limit for such a text is {most:,}; save its "
            "numbers as .npy"
        )


def check_held(path: Path, claimed: int, held: int) -> None:
    if held < claimed:
        raise InputError(
            f"{path} claims {claimed:,} bytes, but holds {held:,}: it is truncated or damaged; "
            "copy or export it again"
        )


def check_packed(path: Path, claimed: int, packed: int, codec: str | None) -> None:
    """That `packed` bytes could hold a frame, whose decoder allocates what is claimed."""
    if codec in MOST_INFLATION:
        most = MOST_INFLATION[codec] * packed
    else:
        most = max(_MOST_OTHER_INFLATION * packed, _TRUSTED_FRAME)
    if claimed > most:
        raise InputError(
            f"a frame of {path} should have {claimed:,} bytes, but is stored in {packed:,}, which "
            f"are taken to hold {most:,} at most: it is truncated or damaged; copy it again, or "
            "export it uncompressed"
        )


def check_unpacked(path: Path, claimed: int, stream: Any) -> None:
    """That a compressed `stream` has as many bytes left, keeping none. It may be read from."""
    if claimed > _TRUSTED_RATIO * path.stat().st_size:
        held = 0
        while held < claimed and (piece := stream.read(min(_PIECE, claimed - held))):
            held += len(piece)
        check_held(path, claimed, held)
