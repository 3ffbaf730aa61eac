"""NumPy's .npz. Arrays of objects are passed over, and never unpickled."""

import bz2
import dataclasses
import functools
import io
import lzma
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.arrays.npy import read_header
from daskrecon.files.arrays.raw import RawArray
from daskrecon.files.base import Format, Variable, parsing
from daskrecon.files.limits import check_held, check_items, check_shape, check_unpacked
from daskrecon.files.list_mode.event_arrays import are_event_records, field_of
from daskrecon.geometry.base import LARGEST_AXIS

_NAME = "NumPy .npz"
_LOCAL_HEADER = struct.Struct("<26xHH")
_LZMA_HEADER = struct.Struct("<4xBI")
_LEAST_DICTIONARY = 1 << 12  # bytes


def _seek_member(file: BinaryIO, member: zipfile.ZipInfo) -> int:
    """Goes to where its stored bytes start, and gives that offset."""
    file.seek(member.header_offset)
    return file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), io.SEEK_CUR)


def _open_member(archive: zipfile.ZipFile, file: BinaryIO, member: zipfile.ZipInfo) -> Any:
    """zipfile unpacks all the bzip2 or LZMA that it has read, and 4 KiB may hold gigabytes."""
    if member.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        return archive.open(member)
    size = file.seek(0, io.SEEK_END)
    _seek_member(file, member)
    packed = file.read(min(member.compress_size, size))
    if member.compress_type == zipfile.ZIP_BZIP2:
        return bz2.BZ2File(io.BytesIO(packed))
    bits, dictionary = _LZMA_HEADER.unpack_from(packed)
    settings = {"id": lzma.FILTER_LZMA1, "lc": bits % 9, "lp": bits // 9 % 5, "pb": bits // 45}
    settings["dict_size"] = max(min(dictionary, member.file_size), _LEAST_DICTIONARY)
    body = io.BytesIO(packed[_LZMA_HEADER.size :])
    return lzma.LZMAFile(body, format=lzma.FORMAT_RAW, filters=[settings])


def _read_whole(stream: Any, member: zipfile.ZipInfo, array: RawArray) -> Array:
    check_unpacked(array.path, array.end, stream)
    stream.seek(0)
    header = stream.read(array.offset)
    stream.seek(0)
    values: Array = np.lib.format.read_array(stream, allow_pickle=False)
    # The other methods' streams check themselves.
    unchecked = member.compress_type == zipfile.ZIP_LZMA
    if unchecked and zlib.crc32(values.ravel("K").data, zlib.crc32(header)) != member.CRC:
        raise zipfile.BadZipFile(f"the checksum of {member.filename} is wrong")
    return values


def _open(member: zipfile.ZipInfo, array: RawArray) -> RawArray | Array:
    """The values; or where they lie in the file, if they can be read in parts."""
    path = array.path
    is_large = len(array.shape) > 2 or max(array.shape, default=1) > LARGEST_AXIS
    lazily = member.compress_type == zipfile.ZIP_STORED and is_large
    check_shape(path, array.shape, at_once=not lazily)
    if member.file_size != array.end:
        raise InputError(
            f"{member.filename} in {path} should have {array.end} bytes for shape {array.shape}, "
            f"but has {member.file_size}; save it again"
        )
    with parsing(path, _NAME), path.open("rb") as file:
        if not lazily:
            with zipfile.ZipFile(file) as archive, _open_member(archive, file, member) as stream:
                return _read_whole(stream, member, array)
        start = _seek_member(file, member)
    check_held(path, start + array.end, path.stat().st_size)
    return dataclasses.replace(array, offset=start + array.offset)


def _load(member: zipfile.ZipInfo, array: RawArray, slice_axis: int) -> Any:
    found = _open(member, array)
    return found.lazy(slice_axis) if isinstance(found, RawArray) else found


def _columns(name: str, member: zipfile.ZipInfo, array: RawArray) -> dict[str, Variable]:
    opened = functools.cache(lambda: _open(member, array))

    def column(field: str) -> Variable:
        return Variable(array.shape, lambda slice_axis: field_of(opened(), field))

    return {f"{name}/{field}": column(field) for field in array.dtype.names or ()}


def _variables(path: Path) -> dict[str, Variable]:
    found = {}
    with parsing(path, _NAME), path.open("rb") as file, zipfile.ZipFile(file) as archive:
        check_items(path, len(archive.infolist()))
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with _open_member(archive, file, member) as stream:
                    array = read_header(stream, path)
                name = member.filename.removesuffix(".npy")
                if array.dtype.kind in "biuf":
                    found[name] = Variable(array.shape, functools.partial(_load, member, array))
                elif are_event_records(array.dtype):
                    found |= _columns(name, member, array)
    return found


FORMAT: Format = Format(_NAME, lambda path, head: head[:4] == b"PK\3\4", variables=_variables)
