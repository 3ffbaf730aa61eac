"""The members of a zip file, unpacked as far as they are read and no further."""

import bz2
import io
import lzma
import struct
import zipfile
from typing import Any, BinaryIO

_LOCAL_HEADER = struct.Struct("<26xHH")
_LZMA_HEADER = struct.Struct("<4xBI")
_LEAST_DICTIONARY = 1 << 12  # bytes


def seek_member(file: BinaryIO, member: zipfile.ZipInfo) -> int:
    """Goes to where its stored bytes start, and gives that offset."""
    file.seek(member.header_offset)
    return file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), io.SEEK_CUR)


def open_member(archive: zipfile.ZipFile, file: BinaryIO, member: zipfile.ZipInfo) -> Any:
    """zipfile unpacks all the bzip2 or LZMA that it has read, and 4 KiB may hold gigabytes."""
    if member.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        return archive.open(member)
    size = file.seek(0, io.SEEK_END)
    seek_member(file, member)
    packed = file.read(min(member.compress_size, size))
    if member.compress_type == zipfile.ZIP_BZIP2:
        return bz2.BZ2File(io.BytesIO(packed))
    bits, dictionary = _LZMA_HEADER.unpack_from(packed)
    settings = {"id": lzma.FILTER_LZMA1, "lc": bits % 9, "lp": bits // 9 % 5, "pb": bits // 45}
    settings["dict_size"] = max(min(dictionary, member.file_size), _LEAST_DICTIONARY)
    body = io.BytesIO(packed[_LZMA_HEADER.size :])
    return lzma.LZMAFile(body, format=lzma.FORMAT_RAW, filters=[settings])
