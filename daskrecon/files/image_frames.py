"""The gates or time frames of an image in any format, as volumes on one grid."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.corrections.placement import PlacedImage
from daskrecon.errors import InputError, warn
from daskrecon.files import dicom, find_format, nifti, tiff
from daskrecon.files.base import frame_files, parsing
from daskrecon.files.units import millimeters

_LONGEST_UNIT = 24  # characters; other programs keep whole headers where we keep the unit


class BareImage(PlacedImage):
    """An array (slice, y, x), placed as a scan with no origin is. Unknown sizes are NaN."""


def image_frames(path: Path, read: Callable[[Path], Any]) -> list[PlacedImage]:
    """`read` gives one file's array or image."""
    found = find_format(path)
    if found is nifti.FORMAT:
        frames = nifti.read_frames(path)
    elif found is dicom.FORMAT:
        frames = dicom.image.read_frames(path)
    else:
        is_split = found and found.write and not found.holds_frames
        frames = []
        for file in path, *(_own_frames(path) if is_split else ()):
            image = read(file)
            is_tiff = found is tiff.FORMAT and file.is_file()
            about = _imagej(file) if is_tiff else ()
            frames += [image] if isinstance(image, PlacedImage) else _bare(file, image, *about)
    for at, each in enumerate(frames):
        is_there = np.allclose(each.affine, frames[0].affine, atol=0.01, equal_nan=True)
        if each.values.shape != frames[0].values.shape or not is_there:
            raise InputError(
                f"the frames of {path} should lie on one grid, but frame {at} has another than the "
                "first; see whether a slice is missing, or a file is of another image"
            )
    return frames


def _own_frames(path: Path) -> list[Path]:
    """Frames are written in order, so an older one was left by an image that was replaced."""
    files = frame_files(path)
    for at, file in enumerate(files):
        if file.stat().st_mtime_ns < path.stat().st_mtime_ns:
            warn(
                f"{file.name} is older than {path.name}, so it and any later frames are left out "
                "as those of an earlier image; if they are this one's, touch them"
            )
            return files[:at]
    return files


def _bare(
    path: Path, values: Any, steps: tuple[float, ...] = (np.nan,) * 3, units: str | None = None
) -> list[PlacedImage]:
    if not 2 <= values.ndim <= 4:
        raise InputError(
            f"{path} should hold an image (slice, y, x), one slice or frames of that, but has "
            f"shape {values.shape}"
        )
    values = values[(None,) * (4 - values.ndim)]
    (depth, height, width), (y, x) = steps, -(np.array(values.shape[2:]) - 1) / 2 * steps[1:]
    affine = np.array([[0, 0, width, x], [0, height, 0, y], [-depth, 0, 0, 0], [0, 0, 0, 1]])
    return [BareImage(each, affine, floating=True, units=units) for each in values]


def _imagej(path: Path) -> tuple[tuple[float, ...], str | None]:
    """The voxels' size in mm, and their unit."""
    import tifffile

    with parsing(path, "TIFF"), tifffile.TiffFile(path) as file:
        about, tags = file.imagej_metadata or {}, file.pages.first.tags
        ratios = (tags.valueof(f"{axis}Resolution", (0, 0)) for axis in "YX")
        steps = [float(about.get("spacing", 0)), *(n and length / n for n, length in ratios)]
    factor, info = millimeters(str(about.get("unit", ""))) or 0, str(about.get("Info", ""))
    sizes = tuple(abs(factor * each) or np.nan for each in steps)
    return sizes, info if 0 < len(info) <= _LONGEST_UNIT else None
