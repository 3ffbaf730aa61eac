"""A segmentation's frames, which may have one bit a pixel. pydicom decodes few of those."""

import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.dicom.compressed import find_frames
from daskrecon.files.dicom.deflated import Inflating
from daskrecon.files.dicom.header import first
from daskrecon.files.dicom.pixels import Pixels, pixels_of
from daskrecon.files.limits import check_held, check_shape

_RLE, _DEFLATED_FRAMES = "1.2.840.10008.1.2.5", "1.2.840.10008.1.2.8.1"
_RLE_HEADER = 64  # bytes
# Bits are packed so tightly that a small file could claim frames of a gigabyte.
_MOST_PIXELS = 1 << 24


def read_frames(dataset: Any, path: Path) -> Iterator[Array]:
    syntax, bits = dataset.file_meta.TransferSyntaxUID, int(dataset.BitsAllocated)
    count, size = int(first(dataset, "NumberOfFrames", 1)), (dataset.Rows, dataset.Columns)
    check_shape(path, size)
    if (pixels := math.prod(size)) > _MOST_PIXELS:
        raise InputError(
            f"a frame of {path} should have up to {_MOST_PIXELS:,} pixels, but claims {size}; "
            "crop or bin it"
        )
    if not dataset.pixel_element or (bits > 1 and syntax != _DEFLATED_FRAMES):
        yield from (values for _, values in pixels_of(dataset, path).read(range(count)))
    elif syntax in (_RLE, _DEFLATED_FRAMES):
        fragments = find_frames(path, dataset.pixel_element.offset, count, rle=True)
        with path.open("rb") as file:
            for ((offset, length),) in fragments:
                file.seek(offset)
                data, wanted = file.read(length), -(-pixels * bits // 8)
                if syntax == _RLE:
                    data = _unpacked(data[_RLE_HEADER:], pixels)
                else:
                    data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, wanted)
                check_held(path, wanted, len(data))
                # Some writers give each pixel a byte before they count the runs.
                if bits > 1 or len(data) >= pixels > wanted + 1:
                    yield np.frombuffer(data, f"<u{-(-bits // 8)}", pixels).reshape(size)
                else:
                    yield _bits(data)[:pixels].reshape(size)
    elif syntax.is_compressed:
        yield from _decoded(dataset, path, (count, *size))
    else:
        yield from _plain(dataset, path, count, size)


def _bits(data: bytes) -> Array:
    return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")


def _unpacked(data: bytes, most: int) -> bytes:
    """PackBits: a code below 128 copies bytes, and one above repeats the next."""
    out, at = bytearray(), 0
    while at < len(data) and len(out) < most:
        code, at = data[at], at + 1
        if code < 128:
            out += data[at : at + code + 1]
            at += code + 1
        elif code > 128:
            out += data[at : at + 1] * (257 - code)
            at += 1
    return bytes(out)


def _decoded(dataset: Any, path: Path, shape: tuple[int, int, int]) -> Iterator[Array]:
    from pydicom.pixels import as_pixel_options, get_decoder

    syntax, element = dataset.file_meta.TransferSyntaxUID, dataset.pixel_element
    if not get_decoder(syntax).is_available:
        raise InputError(f"{path} is compressed as {syntax.name}; pip install 'pylibjpeg[all]'")
    # JPEG 2000 gives each bit a byte.
    options = as_pixel_options(dataset, number_of_frames=1, bits_allocated=8)
    options.pop("extended_offsets", None)
    fragments = find_frames(path, element.offset, shape[0], rle=False)
    pixels = Pixels(path, path.stat().st_size, shape, syntax, element, options, fragments)
    return (values for _, values in pixels.read(range(shape[0])))


def _plain(dataset: Any, path: Path, count: int, size: tuple[int, int]) -> Iterator[Array]:
    """A frame starts at the bit after the last one's, which may be within a byte."""
    syntax, element = dataset.file_meta.TransferSyntaxUID, dataset.pixel_element
    pixels = math.prod(size)
    check_held(path, -(-count * pixels // 8), element.length)
    is_swapped = element.vr == "OW" and not syntax.is_little_endian
    with path.open("rb") as file:
        file.seek(element.body)
        source = Inflating(file) if syntax.is_deflated else file
        source.seek(element.offset)
        bits = np.zeros(0, np.uint8)
        for _ in range(count):
            data = source.read(wanted := -(-(pixels - len(bits)) // 16) * 2)
            check_held(path, wanted, len(data))
            data = np.frombuffer(data, "u2").byteswap().tobytes() if is_swapped else data
            frame, bits = np.split(np.concatenate([bits, _bits(data)]), [pixels])
            yield frame.reshape(size)
