"""NumPy's .npy: a bare array, with nothing about the scanner."""

from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.io.formats.base import Create, Format, Reading, Volume
from daskrecon.io.formats.limits import check_shape
from daskrecon.io.formats.raw import RawArray, slabs
from daskrecon.io.options import ScanOptions


def read_header(file: Any, path: Path) -> RawArray:
    """The array that starts where `file` stands."""
    try:
        old = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)
    except (ValueError, SyntaxError, TypeError, TokenError, RecursionError) as error:
        raise InputError(f"{path} has a damaged .npy header: {error!s:.80}") from None
    shape, fortran, dtype = header
    return RawArray(path, dtype, shape, file.tell(), "F" if fortran else "C")


def _open(path: Path) -> RawArray:
    with path.open("rb") as file:
        array = read_header(file, path)
    shape = array.shape
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path} should hold real numbers, but holds {array.dtype}")
    check_shape(path, shape or (0,))
    if (size := path.stat().st_size) != array.end:
        cause = "it is truncated; copy it again" if size < array.end else "save one array in it"
        raise InputError(
            f"{path} should have {array.end} bytes for shape {shape}, but has {size}: {cause}"
        )
    return array


def _read_scan(path: Path, options: ScanOptions) -> Reading:
    return Reading("NumPy", _open(path).lazy(options.slice_axis), axes_known=False)


def _read_image(path: Path) -> Array:
    array = _open(path)
    return array.lazy(0) if len(array.shape) == 3 else array[:]


def _write(volume: Volume, path: Path, create: Create) -> None:
    shape = volume.values.shape[1:] if volume.flat else volume.values.shape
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
)
