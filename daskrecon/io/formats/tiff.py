"""TIFF: a stack in one file, or a folder of frames in natural order."""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.io.formats.base import (
    Create,
    Format,
    Reading,
    Volume,
    files_in,
    first_bytes,
    parsing,
)
from daskrecon.io.formats.limits import check_shape
from daskrecon.io.formats.raw import Frames, RawArray, in_slabs, slabs
from daskrecon.io.options import ScanOptions

_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NUMBER = re.compile(r"(\d{1,18}(?:\.\d+)?)")
_ROLES = {"blank": r"flat|white|blank|(?<![a-z])(ob|io|i0|ff)(?![a-z])", "dark": r"dark|^d[cfi]\b"}


def _tiffs(folder: Path) -> list[Path]:
    """One that is named like a TIFF counts too: a damaged frame must not just go missing."""
    return [
        path
        for path in files_in(folder)
        if path.suffix.lower() in (".tif", ".tiff") or first_bytes(path, 4) in _MARKS
    ]


def _matches(path: Path, head: bytes) -> bool:
    return bool(_tiffs(path)) if path.is_dir() else head[:4] in _MARKS


def _rows(page: Any, path: Path, rows: slice) -> Array:
    """Reads no more of the frame than its layout demands."""
    if page.is_final:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        return RawArray(path, dtype, page.shape, page.dataoffsets[0])[rows].astype(page.dtype)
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


def _read_frames(dtype: Any, frames: Sequence[tuple[Path, int]], rows: slice) -> Iterator[Array]:
    import tifffile

    for path, pages in itertools.groupby(frames, lambda frame: frame[0]):
        with parsing(path, "TIFF"), tifffile.TiffFile(path) as file:
            yield from (_rows(file.pages[at], path, rows).astype(dtype) for _, at in pages)


def _stack(paths: Sequence[Path], slice_axis: int) -> Any:
    import tifffile

    frames = []
    forms: dict[Any, str] = {}
    for path in paths:
        with parsing(path, "TIFF"), tifffile.TiffFile(path) as file:
            series: Any = file.series[0]
            if len(series.shape) > 3 or "S" in series.axes:
                raise InputError(
                    f"{path} should hold a stack of gray frames, but has the axes {series.axes} "
                    f"of shape {series.shape}; save one channel, and not as color"
                )
            if (file.imagej_metadata or {}).get("images", 1) > max(
                len(file.pages), series.size // series.keyframe.size
            ):
                raise InputError(f"{path} has fewer frames than it says; it is truncated")
            check_shape(path, series.shape)
            check_shape(path, series.shape[-2:], at_once=True)
            if len(paths) == len(file.series) == 1 and series.dataoffset is not None:
                dtype = series.dtype.newbyteorder(file.byteorder)
                whole = RawArray(path, dtype, series.shape, series.dataoffset)
                if whole.end > path.stat().st_size:
                    raise InputError(f"{path} should have {whole.end} bytes, but is truncated")
                return whole.lazy(slice_axis)
            for at, page in enumerate(file.pages):
                if not getattr(page.keyframe, "is_reduced", False):
                    frames.append((path, at))
                    forms.setdefault((page.shape, page.dtype), path.name)
    if len(forms) != 1:
        found = " and ".join(f"{shape} {dtype} in {name}" for (shape, dtype), name in forms.items())
        raise InputError(f"all frames should be alike, but there are {found:.300}")
    (shape, dtype), source = (
        next(iter(forms)),
        functools.partial(_read_frames, next(iter(forms))[1]),
    )
    check_shape(paths[0], (len(frames), *shape))
    stack = in_slabs(Frames(source, frames), (len(frames), *shape), dtype, slice_axis)
    return stack[0] if len(frames) == 1 else stack


def _numbers(path: Path) -> list[float]:
    return [float(part) for part in _NUMBER.findall(path.stem)]


def _series(folder: Path) -> dict[str, list[Path]]:
    """The files by their names less the numbers, each in the order of its numbers."""
    series: dict[str, list[Path]] = {}
    for path in sorted(_tiffs(folder), key=_numbers):
        series.setdefault(_NUMBER.sub("#", path.stem.lower()), []).append(path)
    return series


def _only(folder: Path, series: dict[str, list[Path]]) -> list[Path]:
    if len(series) != 1:
        raise InputError(
            f"{folder} should hold one numbered series of frames, but holds "
            f"{', '.join(series):.200}; move the others away"
        )
    return next(iter(series.values()))


def _read_scan(path: Path, options: ScanOptions) -> Reading:
    reading, paths = Reading("TIFF", axes_known=False), [path]
    if path.is_dir():
        series = _series(path)
        for layer, pattern in _ROLES.items():
            names = [name for name in series if re.search(pattern, name.replace("_", " "))]
            if names and len(names) < len(series):
                frames = [each for name in names for each in series.pop(name)]
                reading.scan[layer] = _stack(frames, options.slice_axis)
                reading.assumed.append(f"the files {', '.join(names)} are taken as --{layer}")
        paths = _only(path, series)
        steps = np.diff([numbers[-1] for numbers in map(_numbers, paths) if numbers])
        if len(gaps := np.flatnonzero(steps > 1.5 * np.median(steps) if len(steps) else [])):
            reading.conflict(
                f"the numbering has a gap after {paths[gaps[0]].name}; if a frame is missing, give "
                "the angles as a list"
            )
    reading.counts = _stack(paths, options.slice_axis)
    return reading


def _read_image(path: Path) -> Array:
    return _stack(_only(path, _series(path)) if path.is_dir() else [path], 0)


def _write(volume: Volume, path: Path, create: Create) -> None:
    import tifffile

    depth, height, width = volume.geometry.voxel_size
    unit = "mm" if volume.geometry.in_mm else "pixel"
    with create(path) as file:
        tifffile.imwrite(
            file,
            (frame for slab in slabs(volume.values) for frame in slab),
            shape=volume.values.shape,
            dtype="<f4",
            imagej=True,
            resolution=(1 / width, 1 / height),
            metadata={"axes": "ZYX", "spacing": depth, "unit": unit, "Info": volume.units},
        )


FORMAT: Format = Format("TIFF", _matches, _read_scan, _read_image, (".tif", ".tiff"), _write)
