"""The data file that a header names, and what its stored numbers stand for."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError, warn
from daskrecon.files.arrays.raw import RawArray
from daskrecon.files.base import Reading, files_in, first_bytes
from daskrecon.files.interfile.header import Header, is_interfile
from daskrecon.files.limits import MOST_PARTS, check_shape
from daskrecon.files.text import as_float

_KINDS = {"unsigned integer": "u", "signed integer": "i"}
_KINDS |= dict.fromkeys(["float", "short float", "long float"], "f")
_BLOCK_BYTES = 2048
_NAME = "name of data file", "name of data file [1]"
_OFFSET = "data offset in bytes", "data offset in bytes [1]"
_FACTORS = "image scaling factor [1]", "image scaling factor"
_SLOPE, _INTERCEPT = (
    (f"NUD/rescale {ours}", f"rescale {ours}", f"data rescale {other}", f"%image {ours}")
    for ours, other in (("slope", "slope"), ("intercept", "offset"))
)


class Scale(NamedTuple):
    slope: Any  # a number, or (slice, 1, 1)
    intercept: float

    def apply(self, values: Any) -> Any:
        if np.any(self.slope != 1):
            values = values * self.slope
        return values + np.float32(self.intercept) if self.intercept else values


def open_data(
    header: Header, shape: tuple[int, ...], reading: Reading, *, one_window: bool = False
) -> RawArray:
    """The data, checked against the file's size. If that is missing, `reading` is told.

    With `one_window`, the file may hold other energy windows, which have headers of their own.
    """
    check_shape(header.path, shape)
    for key in "data compression", "data encode":
        if not header.says(key) <= {"none"}:
            raise header.error(
                f"'{key}' should be none, but is {max(header.each(key))!r:.40}; export the data "
                "without it"
            )
    array = RawArray(data_file(header, reading), _dtype(header, reading), shape, _offset(header))
    if reading.missing:
        return array
    size, (frame, frames) = array.path.stat().st_size, header.frame
    if frames > 1:
        return _of_frame(header, array, size, frame, frames)
    # Some writers fill up the last block.
    if size in (array.end, -(-array.end // _BLOCK_BYTES) * _BLOCK_BYTES):
        return array
    part = array.end - array.offset
    even = size > array.end and size % part == array.offset % part == 0
    if one_window and even and header.all(*_OFFSET) and size // part <= MOST_PARTS:
        _name_the_part(header, array, size // part, reading)
        return array
    cause = "it is truncated, or" if size < array.end else "so"
    raise header.error(
        f"{' x '.join(map(str, shape))} values of {array.dtype.itemsize} bytes from offset "
        f"{array.offset} take {array.end} bytes, but {array.path.name} has {size}: {cause} the "
        "header's sizes are wrong"
    )


def _of_frame(header: Header, first: RawArray, size: int, frame: int, frames: int) -> RawArray:
    length = first.end - first.offset
    own, last = (
        header.whole(f"{_OFFSET[0]} [{at + 1}]", default=first.offset + at * length, least=0)
        for at in (frame, frames - 1)
    )
    if own + length > size or (own == last and not 0 <= size - last - length < _BLOCK_BYTES):
        raise header.error(
            f"{frames} frames of {length} bytes end at {last + length}, but {first.path.name} has "
            f"{size}: it is truncated, or the header's sizes are wrong"
        )
    return dataclasses.replace(first, offset=own)


def _name_the_part(header: Header, array: RawArray, parts: int, reading: Reading) -> None:
    """Too few views or bytes look the same, unless other headers account for the rest."""
    size, starts = array.end - array.offset, {array.offset}
    others = [path for path in files_in(header.path.parent) if path.suffix == header.path.suffix]
    for path in others[:MOST_PARTS]:
        with contextlib.suppress(InputError, OSError):
            other = Header(path) if is_interfile(first_bytes(path)) else header
            if other.text(*_NAME) == header.text(*_NAME):
                starts.add(_offset(other))
    what = f"{array.path.name} holds {parts} times these data; part {array.offset // size + 1}"
    if starts == set(range(0, parts * size, size)):
        reading.assumed.append(f"{what} is read, and the others have headers of their own")
    else:
        reading.doubt_values(
            f"{what} is read. Unless the others are energy windows whose headers are elsewhere, "
            "the header's sizes are wrong"
        )


def _offset(header: Header) -> int:
    blocks = header.whole("data starting block", default=0, least=0)
    return header.whole(*_OFFSET, default=_BLOCK_BYTES * blocks, least=0)


def _dtype(header: Header, reading: Reading) -> Any:
    number_format = header.choice("number format", tuple(_KINDS))
    usual_width = {"short float": 4, "long float": 8}.get(number_format)
    width = header.whole("number of bytes per pixel", default=usual_width)
    if width not in (widths := (4, 8) if _KINDS[number_format] == "f" else (1, 2, 4, 8)):
        raise header.error(
            f"'number of bytes per pixel' should be one of {widths} for {number_format}, but is "
            f"{width}"
        )
    big = header.choice("imagedata byte order", ("bigendian", "littleendian")) == "bigendian"
    if not header.all("imagedata byte order") and width > 1:
        reading.assumed.append("the byte order is not stated, so it is big-endian, the default")
    return np.dtype(f"{'>' if big else '<'}{_KINDS[number_format]}{width}")


def data_file(header: Header, reading: Reading) -> Path:
    name = header.text(*_NAME)
    found = header.path if name is None else header.beside(name)
    if found is None:
        reading.missing = f"the data file {name:.200} that {header.path} names is missing"
    return found or header.path


def read_scale(header: Header, slices: int | None = None) -> Scale:
    """An image may have a factor for each of its `slices`."""
    keys = _FACTORS
    if header.frame[0] and header.each(_FACTORS[1]) and not header.all(_FACTORS[1]):
        keys = (f"{_FACTORS[1]} [{header.frame[0] + 1}]",) * 2
    text = header.text(*keys) or ""
    lone = "{" not in text and text.count(",") == 1 and " " not in text and slices != 2
    factors = [header.number(*keys)] if lone else header.numbers(*keys)
    slope: Array = np.array(factors if len(set(factors)) > 1 else factors[:1] or [1.0])
    if len(slope) not in (1, slices):
        allowed = "one value" + f", or one for each of the {slices} slices" * bool(slices)
        raise header.error(
            f"'{_FACTORS[1]}' should have {allowed}, but has {len(slope)} that differ; export the "
            "data as floats"
        )
    # This one may name a unit instead.
    units = as_float((header.text("quantification units") or "").replace(",", "."))
    stated = header.number(*_SLOPE)
    if (slope == 1).all():
        slope = np.array([next((each for each in (stated, units) if each is not None), 1.0)])
    if slope.min() <= 0 or (stated not in (None, 1) and (slope != stated).any()):
        raise header.error(
            f"the data should have one positive scale, but have {slope.tolist()!s:.60}"
            + f" and the rescale slope {stated}" * (stated is not None)
            + "; correct the header"
        )
    if units not in (None, 1) and not np.allclose(slope, units or 0, rtol=1e-5, atol=0):
        warn(f"{header.path}: 'quantification units' is {units:g}, but another scale is used")
    each = slope.astype(np.float32).reshape(-1, 1, 1)
    return Scale(each if len(slope) > 1 else float(slope[0]), header.number(*_INTERCEPT) or 0.0)
