"""Interfile 3.3 SPECT projections."""

import math
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.geometry.base import LARGEST_AXIS
from daskrecon.io.formats.base import Format, Reading
from daskrecon.io.formats.interfile_header import Header, is_interfile, normalized
from daskrecon.io.formats.raw import RawArray
from daskrecon.io.options import ScanOptions

_KINDS = {"unsigned integer": "u", "signed integer": "i"}
_KINDS |= dict.fromkeys(["float", "short float", "long float"], "f")
_BLOCK_BYTES = 2048


def _read_scan(path: Path, options: ScanOptions) -> Reading:
    header = Header(path)
    _refuse_other_studies(header)
    shape = (
        header.whole("number of projections"),
        header.whole("matrix size [2]"),
        header.whole("matrix size [1]"),
    )
    if max(shape) > LARGEST_AXIS:
        raise header.error(f"no axis may be longer than {LARGEST_AXIS}, but the shape is {shape}")
    reading = Reading("Interfile SPECT", None)
    _attach_counts(header, shape, reading)
    if options.angles is None:
        reading.geometry["angles"] = _angles(header, shape[0], reading.assumed)
    reading.geometry |= {
        "bin_size": header.number("scaling factor (mm/pixel) [1]"),
        "slice_size": header.number("scaling factor (mm/pixel) [2]"),
    }
    if any(radii := header.numbers("radii") or header.numbers("radius")):
        reading.geometry["radius"] = radii
    low, high = (
        header.number(f"energy window {side} level [1]", f"energy window {side} level")
        for side in ("lower", "upper")
    )
    reading.window = (low, high) if low is not None and high is not None else None
    return reading


def _refuse_other_studies(header: Header) -> None:
    kind = header.text("type of data") or "tomographic"
    status = header.text("process status") or "acquired"
    if normalized(kind) != "tomographic" or normalized(status) != "acquired":
        raise header.error(f"expected acquired SPECT projections, but found {status} {kind} data")
    for key in "number of detector heads", "number of energy windows", "number of time frames":
        if (count := header.whole(key, default=1)) > 1:
            raise header.error(f"'{key}' should be 1, but is {count}; export one at a time")


def _attach_counts(header: Header, shape: tuple[int, ...], reading: Reading) -> None:
    number_format = header.choice("number format", tuple(_KINDS))
    usual_width = {"short float": 4, "long float": 8}.get(number_format)
    width = header.whole("number of bytes per pixel", default=usual_width)
    if width not in ((4, 8) if _KINDS[number_format] == "f" else (1, 2, 4, 8)):
        raise header.error(f"there is no {number_format} of {width} bytes")
    big = header.choice("imagedata byte order", ("bigendian", "littleendian")) == "bigendian"
    if not header.all("imagedata byte order") and width > 1:
        reading.assumed.append("the byte order is not stated, so it is big-endian, the default")
    dtype: Any = np.dtype(f"{'>' if big else '<'}{_KINDS[number_format]}{width}")
    blocks = header.whole("data starting block", default=0, least=0)
    keys = "data offset in bytes", "data offset in bytes [1]"
    offset = header.whole(*keys, default=_BLOCK_BYTES * blocks, least=0)
    name = header.text("name of data file")
    data = header.path if name is None else header.path.parent / name
    array = RawArray(data, dtype, shape, offset)
    if not data.is_file():
        reading.missing = f"the data file {data} that {header.path.name} names is missing"
        reading.counts = da.empty(shape, dtype=dtype, chunks=-1)
        return
    size = data.stat().st_size
    # Some writers fill up the last block.
    if size not in (array.end, math.ceil(array.end / _BLOCK_BYTES) * _BLOCK_BYTES):
        cause = "it is truncated, or" if size < array.end else "so"
        raise header.error(
            f"{' x '.join(map(str, shape))} values of {width} bytes from offset {offset} take "
            f"{array.end} bytes, but {data.name} has {size}: {cause} the header's sizes are wrong"
        )
    reading.counts = array.lazy()


def _angles(header: Header, views: int, assumed: list[str]) -> Any:
    extent = header.number("extent of rotation")
    if extent is None or extent <= 0:
        raise header.error(
            f"'extent of rotation' should be positive, but is {extent}; pass --angles START:STOP"
        )
    start = header.number("start angle") or 0.0
    program = " ".join(
        header.all("program author", "program version", "originating system")
    ).lower()
    writers = " ".join(header.all("conversion program", "program author")).lower()
    if header.all("program author", "program version") and (
        "simind" in program or "ljungberg" in program
    ):
        first, sense = start, "SIMIND's"
    elif "medcon" in writers or header.path.suffix.lower() == ".h33":
        first, sense = -start, "the standard's"
    else:
        first, sense = start - 180, "STIR's"
    assumed.append(
        f"start angle {start:g} is taken in {sense} sense, so the first view is at "
        f"{first + 0.0:g}°; --angles overrides it"
    )
    step = (
        extent
        / views
        * (1 if header.choice("direction of rotation", ("cw", "ccw")) == "ccw" else -1)
    )
    return first + step * np.arange(views)


FORMAT: Format = Format("Interfile", lambda path, head: is_interfile(head), _read_scan)
