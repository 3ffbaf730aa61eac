"""The files that make up one DICOM image, and a word about any that are left out."""

from pathlib import Path
from typing import Any

from daskrecon.errors import InputError, warn
from daskrecon.files.base import files_in, frame_files
from daskrecon.files.dicom.header import dicom_files, first, quietly, read_header, terms

_NO_SLICES = {"LOCALIZER", "TOMO"}  # Image Types


def read_series(path: Path) -> dict[Path, Any]:
    """A whole volume's file alone; else the headers of its series, or of the folder's."""
    wanted, folder = None, path if path.is_dir() else path.parent
    if path.is_file():
        with quietly(path):
            dataset = read_header(path)
            wanted = first(dataset, "SeriesInstanceUID")
            if _is_whole(dataset) or not dataset.pixel_element:
                return {path: dataset}
        if wanted is None:
            if any(file != path for file in dicom_files(folder)):
                warn(f"{path} names no series and is read alone; give its folder for all slices")
            return {path: dataset}
    series: dict[Any, dict[Path, Any]] = {}
    # The series of each file, where it can be told.
    owners: dict[Path, Any] = {}
    for file in dicom_files(folder):
        with quietly(file):
            dataset = read_header(file)
            owners[file] = first(dataset, "SeriesInstanceUID")
            is_slice = "Rows" in dataset and _NO_SLICES.isdisjoint(terms(dataset, "ImageType"))
            if is_slice and not (wanted and _is_whole(dataset)):
                series.setdefault(owners[file], {})[file] = dataset
    found = [uid for uid in series if wanted in (None, uid)]
    if len(found) != 1:
        names = ", ".join(next(iter(series[uid])).name for uid in found) or "none"
        raise InputError(
            f"{path} should hold one series of slices, but has {len(found)}; name a file of the "
            f"one that you want: {names:.200}"
        )
    files = series[found[0]]
    # A file too damaged to be told as DICOM still has a name like its fellows'.
    suffixes = {_suffix(file) for file in files}
    if left_out := [
        file.name
        for file in files_in(folder)
        if file not in files and file.name != "DICOMDIR"
        if (owners[file] in (None, *found) if file in owners else _suffix(file) in suffixes)
    ]:
        warn(
            f"{len(left_out)} of the files in {folder} are no slices of the series (localizers, "
            f"other data or damaged files), and are left out: {', '.join(left_out):.200}"
        )
    return files


def later_frames(path: Path, dataset: Any) -> dict[Path, Any]:
    """The headers of the files that we write beside the first time frame's."""
    found: dict[Path, Any] = {}
    for file in frame_files(path):
        with quietly(file):
            header = read_header(file)
            if header.get("SeriesInstanceUID") == dataset.get("SeriesInstanceUID"):
                found[file] = header
    return found


def _is_whole(dataset: Any) -> bool:
    return int(first(dataset, "NumberOfFrames", 1)) > 1 and "ConcatenationUID" not in dataset


def _suffix(file: Path) -> str:
    """Files are often named by a UID, whose last number is no suffix."""
    return file.suffix.lower() if file.suffix[1:].isalpha() else ""
