"""NumPy's .npy: a bare array, with nothing about the scanner."""

import io
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.arrays.raw import RawArray, in_slabs, slabs
from daskrecon.files.base import Create, Format, Reading, Volume
from daskrecon.files.limits import check_shape
from daskrecon.files.list_mode.event_arrays import EventArrays, are_event_records, field_of
from daskrecon.files.options import ReadOptions

# NumPy reads as much as the header's length says, up to 4 GiB, before it refuses one this long.
_LONGEST_HEADER = 1 << 16


def read_header(file: Any, path: Path) -> RawArray:
    """The array that starts where `file` stands."""
    try:
        old = npy.read_magic(file) == (1, 0)
        stated = file.read(2 if old else 4)
        length = min(int.from_bytes(stated, "little"), _LONGEST_HEADER)
        text = io.BytesIO(stated + file.read(length))
        header = npy.read_array_header_1_0(text) if old else npy.read_array_header_2_0(text)
    except (ValueError, SyntaxError, TypeError, TokenError, RecursionError) as error:
        raise InputError(
            f"{path} has a damaged .npy header: {error!s:.80}; copy or save it again"
        ) from None
    shape, fortran, dtype = header
    return RawArray(path, dtype, shape, file.tell(), "F" if fortran else "C")


def _open(path: Path, *, events: bool = False) -> RawArray:
    with path.open("rb") as file:
        array = read_header(file, path)
    shape = array.shape
    if array.dtype.kind not in "biuf" and not (events and are_event_records(array.dtype)):
        hint = "; records are read with --events, and need the fields first and second"
        raise InputError(
            f"{path} should hold real numbers, but holds {array.dtype!s:.200}"
            + hint * bool(array.dtype.names)
        )
    check_shape(path, shape or (0,), at_once=len(shape) < 3 and not events)
    if (size := path.stat().st_size) != array.end:
        cause = "it is truncated; copy it again" if size < array.end else "save one array in it"
        raise InputError(
            f"{path} should have {array.end} bytes for shape {shape}, but has {size}: {cause}"
        )
    return array


def _read_scan(path: Path, options: ReadOptions) -> Reading:
    array = _open(path, events=bool(options.events))
    if names := array.dtype.names:
        columns = {name: field_of(array, name) for name in names}
        return Reading("NumPy", events=[EventArrays(columns)])
    if options.events:
        counts = in_slabs(array, array.shape, array.dtype)
    else:
        counts = array.lazy(options.slice_axis)
    return Reading("NumPy", counts, axes_known=False)


def _read_image(path: Path) -> Array:
    array = _open(path)
    return array.lazy(0) if len(array.shape) > 2 else array[:]


def _write(volume: Volume, path: Path, create: Create) -> None:
    shape = list(volume.values.shape)
    if volume.flat:
        del shape[-3]
    with create(path) as file:
        header = {"descr": np.dtype("<f4").str, "fortran_order": False, "shape": tuple(shape)}
        npy.write_array_header_1_0(file, header)
        for slab in slabs(volume.values):
            file.write(slab.data)


FORMAT: Format = Format(
    "NumPy .npy",
    lambda path, head: head.startswith(npy.MAGIC_PREFIX),
    _read_scan,
    _read_image,
    (".npy",),
    _write,
    holds_frames=True,
)
