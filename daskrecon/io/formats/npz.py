"""NumPy's .npz. Arrays of objects are passed over, and never unpickled."""

import dataclasses
import functools
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.io.formats.base import Format, Variable, parsing
from daskrecon.io.formats.limits import check_held, check_items, check_shape, check_unpacked
from daskrecon.io.formats.npy import read_header
from daskrecon.io.formats.raw import RawArray

_NAME = "NumPy .npz"
_LOCAL_HEADER = struct.Struct("<26xHH")


def _load(member: zipfile.ZipInfo, array: RawArray, slice_axis: int) -> Any:
    path = array.path
    lazily = member.compress_type == zipfile.ZIP_STORED and len(array.shape) > 2
    check_shape(path, array.shape, at_once=not lazily)
    if member.file_size != array.end:
        raise InputError(
            f"{member.filename} in {path} should have {array.end} bytes for shape {array.shape}, "
            f"but has {member.file_size}; save it again"
        )
    with parsing(path, _NAME), path.open("rb") as file:
        if not lazily:
            with zipfile.ZipFile(file) as archive, archive.open(member) as stream:
                check_unpacked(path, array.end, stream)
                stream.seek(0)
                return np.lib.format.read_array(stream, allow_pickle=False)
        file.seek(member.header_offset)
        lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
        start = file.tell() + sum(lengths)
    check_held(path, start + array.end, path.stat().st_size)
    return dataclasses.replace(array, offset=start + array.offset).lazy(slice_axis)


def _variables(path: Path) -> dict[str, Variable]:
    found = {}
    with parsing(path, _NAME), zipfile.ZipFile(path) as archive:
        check_items(path, len(archive.infolist()))
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    array = read_header(stream, path)
                if array.dtype.kind in "biuf":
                    load = functools.partial(_load, member, array)
                    found[member.filename.removesuffix(".npy")] = Variable(array.shape, load)
    return found


FORMAT: Format = Format(_NAME, lambda path, head: head[:4] == b"PK\3\4", variables=_variables)
