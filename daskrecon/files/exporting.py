"""Writing images in outside formats: whole or not at all, never over a file unasked or an input."""

import glob
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

from daskrecon.errors import InputError, warn
from daskrecon.files import nifti, output_format
from daskrecon.files.base import Volume, frame_path
from daskrecon.lazy.retrying import writing
from daskrecon.models.metadata import Frames
from daskrecon.stores.input_files import NO_INPUTS, InputFiles
from daskrecon.stores.location import Location


def is_store_name(location: Location) -> bool:
    return location.url.lower().endswith(".zarr")


def _paths(location: Location, names: Sequence[str]) -> list[Path]:
    """The first image gets the name asked for, and `std` of volume.nii goes to volume_std.nii."""
    _, suffix = output_format(location.url)
    stem = location.url.removesuffix(suffix)
    return [Path(location.url), *(Path(f"{stem}_{name}{suffix}") for name in names[1:])]


def _all_paths(location: Location, names: Sequence[str], frames: Frames | None) -> Iterator[Path]:
    """Of every file that an export writes."""
    found, suffix = output_format(location.url)
    for path in _paths(location, names):
        for at in range(frames.count if frames and not found.holds_frames else 1):
            yield (own := frame_path(path, suffix, at))
            yield from found.companions(own)
        if found is nifti.FORMAT and frames and frames.times:
            yield nifti.times_path(path)


def check_file(path: Path, overwrite: bool, inputs: InputFiles = NO_INPUTS) -> None:
    inputs.protect(path)
    if path.is_dir():
        raise InputError(f"the output {path} is a folder, which is never overwritten")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; pass --overwrite to replace it, or choose another name")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a folder that may be written to")


def check_export(
    location: Location,
    names: Sequence[str],
    frames: Frames | None,
    overwrite: bool,
    inputs: InputFiles,
) -> None:
    paths = list(_all_paths(location, names, frames))
    if not location.is_local:
        raise InputError(f"only .zarr can be written to a URL, but the output is {location}")
    # These first, or the advice would be an --overwrite that cannot help.
    for path in paths:
        inputs.protect(path)
    for path in paths:
        check_file(path, overwrite)


def export(
    volumes: Mapping[str, Volume], location: Location, overwrite: bool, inputs: InputFiles
) -> None:
    check_export(location, list(volumes), next(iter(volumes.values())).frames, overwrite, inputs)
    found, suffix = output_format(location.url)
    assert found.write is not None
    drafts: dict[Path, Path] = {}
    is_replaced = location.exists()

    def create(path: Path) -> BinaryIO:
        check_file(path, overwrite, inputs)
        path.parent.mkdir(parents=True, exist_ok=True)
        drafts[path] = path.with_name(f".{uuid.uuid4().hex}.partial")
        return drafts[path].open("w+b")

    try:
        with writing(location):
            for path, volume in zip(_paths(location, list(volumes)), volumes.values(), strict=True):
                if volume.frames is None or found.holds_frames:
                    found.write(volume, path, create)
                    continue
                for at in range(volume.frames.count):
                    own = volume._replace(values=volume.values[at], frames=None)
                    found.write(own, frame_path(path, suffix, at), create)
            # The one that was asked for goes last, and so shows that all are there.
            for path in sorted(drafts, key=lambda each: each == Path(location.url)):
                drafts[path].replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    if is_replaced:
        _name_leftovers(Path(location.url), suffix, set(drafts), inputs)


def _name_leftovers(path: Path, suffix: str, written: set[Path], inputs: InputFiles) -> None:
    """They may be the user's own by now, so they are not removed."""
    stem = path.name[: -len(suffix)]
    patterns = [f"_frame[0-9][0-9][0-9]{suffix}", f"_std{suffix}", *[".json"] * (".nii" in suffix)]
    found = {each for end in patterns for each in path.parent.glob(glob.escape(stem) + end)}
    if left := sorted(each.name for each in found - written if not inputs.find(each)):
        warn(f"{', '.join(left):.200} is from before, and does not belong to the new {path.name}")
