"""The frames in TIFF files, as one lazy stack."""

import functools
import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.arrays.raw import Frames, RawArray, in_slabs
from daskrecon.files.base import Reading, parsing
from daskrecon.files.limits import check_packed, check_shape
from daskrecon.files.units import millimeters
from daskrecon.stores.input_files import note_input

_WHITE_IS_ZERO, _PALETTE = 0, 3
# By the Compression tag.
_CODECS = {1: "none", 5: "lzw", 8: "deflate", 32946: "deflate", 32773: "rle"}
# By the Orientation tag, what a viewer would do to a stored frame.
_ORIENTATIONS = {
    2: "mirrored from left to right",
    3: "turned by 180°",
    4: "mirrored from top to bottom",
    **dict.fromkeys(range(5, 9), "with rows and columns exchanged"),
}


class _Frame(NamedTuple):
    path: Path
    page: int
    # ImageJ's large stacks have one page, and the other frames lie behind its own.
    behind: int = 0


class Stack(NamedTuple):
    values: Any
    labels: list[str]  # the file of each frame, where there are several files
    pixel_size: float | None  # mm, as ImageJ states it


def _opened(path: Path) -> Any:
    import tifffile

    # Or each file of an OME series would open all the others.
    return tifffile.TiffFile(path, _multifile=False)


def _rows_at_once(page: Any) -> int:
    return 1 if page.is_final else int(page.shape[0] if page.is_tiled else page.rowsperstrip)


def _rows(page: Any, frame: _Frame, rows: slice) -> Array:
    """Reads no more of the frame than its layout demands."""
    if page.is_final:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        offset = page.dataoffsets[0] + frame.behind * page.nbytes
        return RawArray(frame.path, dtype, page.shape, offset)[rows].astype(page.dtype)
    wanted = np.arange(page.shape[0])[rows]
    if page.is_tiled or not len(wanted):
        return page.asarray(maxworkers=1)[rows]
    first, last = wanted.min() // page.rowsperstrip, wanted.max() // page.rowsperstrip
    file, strips = page.parent.filehandle, []
    for index in range(first, last + 1):
        file.seek(page.dataoffsets[index])
        strip = page.decode(file.read(page.databytecounts[index]), index)[0]
        strips.append(strip.reshape(-1, page.shape[1]))
    return np.concatenate(strips)[wanted - first * page.rowsperstrip]


def _read_frames(dtype: Any, frames: Sequence[_Frame], rows: slice) -> Iterator[Array]:
    for path, own in itertools.groupby(frames, lambda frame: frame.path):
        with parsing(path, "TIFF"), _opened(path) as file:
            yield from (_rows(file.pages[each.page], each, rows).astype(dtype) for each in own)


def _check_file(file: Any, path: Path) -> None:
    series = file.series[0]
    if len(series.shape) > 3 or "S" in series.axes:
        raise InputError(
            f"{path} should hold a stack of gray frames, but has the axes {series.axes} "
            f"of shape {series.shape}; save one channel, and not as color"
        )
    check_shape(path, series.shape)
    check_shape(path, series.shape[-2:], at_once=True)
    found = max(len(file.pages), series.size // series.keyframe.size)
    # The last page points at none. If it does, the reader gave up on a break in the chain.
    file.filehandle.seek(file.pages.next_page_offset)
    pointer = file.filehandle.read(file.tiff.offsetsize).ljust(file.tiff.offsetsize, b"\1")
    broken = struct.unpack(file.tiff.offsetformat, pointer)[0] and series.dataoffset is None
    if broken or (file.imagej_metadata or {}).get("images", 1) > found:
        raise InputError(f"{path} has fewer frames than it says; it is truncated")
    for each in file.series:
        if each.dataoffset is not None and each.dataoffset + each.nbytes > file.filehandle.size:
            end = each.dataoffset + each.nbytes
            raise InputError(f"{path} should have {end} bytes, but is truncated")


def _check_page(page: Any, path: Path) -> None:
    check_shape(path, page.shape, at_once=True)
    key, counts, size = page.keyframe, page.databytecounts, page.parent.filehandle.size
    # A strip or a tile without bytes stands for zeros.
    codec = _CODECS.get(key.compression) if all(counts) else None
    # A tile is decoded whole, even where it reaches beyond the frame.
    values = max(key.size, math.prod(key.chunks) * key.is_tiled)
    # Writers of plain frames are careless with the counts, which are then not needed.
    packed = size if key.is_final else min(sum(counts), size)
    check_packed(path, values * key.bitspersample // 8, packed, codec)


def _doubts(file: Any, page: Any) -> Iterator[str]:
    """The tags that ask for the values to be shown otherwise than they are stored."""
    if (orientation := int(page.tags.valueof("Orientation", 1))) in _ORIENTATIONS:
        yield f"the Orientation {orientation}, to be shown {_ORIENTATIONS[orientation]}"
    if page.photometric == _WHITE_IS_ZERO and "PhotometricInterpretation" in page.tags:
        yield "the PhotometricInterpretation WhiteIsZero, so its values may be inverted"
    if page.photometric == _PALETTE and not file.is_imagej:
        yield "a palette, so its values may be the numbers of colors"
    if "cf" in (metadata := file.imagej_metadata or {}):
        terms = [metadata[name] for name in ("c0", "c1") if name in metadata]
        yield f"an ImageJ calibration of its values, with the terms {terms}"


def _pixel_size(file: Any) -> float | None:
    factor = millimeters(str((file.imagej_metadata or {}).get("unit", "")))
    pixels, length = file.pages.first.tags.valueof("XResolution", (0, 0))
    return factor * length / pixels if factor and pixels and length else None


def read_stack(paths: Sequence[Path], slice_axis: int, reading: Reading) -> Stack:
    """Every frame of the files in turn. What is doubtful or left out is told to `reading`."""
    frames: list[_Frame] = []
    forms: dict[Any, str] = {}
    doubts: dict[str, str] = {}
    whole, previews, pixel_size, rows = None, 0, None, 1
    for path in map(note_input, paths):
        with parsing(path, "TIFF"), _opened(path) as file:
            _check_file(file, path)
            series, pixel_size = file.series[0], pixel_size or _pixel_size(file)
            lengths = {
                each.keyframe.offset: each.size // each.keyframe.size
                for each in file.series
                if each.is_truncated
            }
            in_series = len(series) == len(file.pages) or series.is_truncated
            if len(paths) == len(file.series) == 1 and series.dataoffset is not None and in_series:
                dtype = series.dtype.newbyteorder(file.byteorder)
                whole = RawArray(path, dtype, series.shape, series.dataoffset).lazy(slice_axis)
                doubts = dict.fromkeys(_doubts(file, series.keyframe), path.name)
                break
            for at, page in enumerate(file.pages):
                if page.keyframe.is_reduced:
                    previews += 1
                    continue
                count = lengths.get(page.offset, 1)
                _check_page(page, path)
                check_shape(path, (len(frames) + count, *page.shape))
                frames += [_Frame(path, at, behind) for behind in range(count)]
                rows = max(rows, _rows_at_once(page.keyframe))
                forms.setdefault((page.shape, page.dtype), path.name)
                doubts = dict.fromkeys(_doubts(file, page.keyframe), path.name) | doubts
    for doubt, name in doubts.items():
        reading.doubt_values(f"{name} has {doubt}; it is read as stored")
    if previews:
        reading.assumed.append(f"{previews} pages that are marked as previews are left out")
    if whole is not None:
        return Stack(whole, [], pixel_size)
    if len(forms) != 1:
        found = " and ".join(f"{shape} {dtype} in {name}" for (shape, dtype), name in forms.items())
        raise InputError(f"all frames should be alike, but there are {found or 'none':.300}")
    shape, dtype = next(iter(forms))
    source = Frames(functools.partial(_read_frames, dtype), frames)
    stack = in_slabs(source, (len(frames), *shape), dtype, slice_axis, (1, rows, shape[-1]))
    labels = [frame.path.name for frame in frames] if len(frames) == len(paths) else []
    return Stack(stack[0] if len(frames) == 1 else stack, labels, pixel_size)
