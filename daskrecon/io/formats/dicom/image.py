"""DICOM images with their position: a series of slices, or one file of many frames."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.placement import PlacedImage
from daskrecon.errors import InputError
from daskrecon.io.formats.dicom.header import (
    FrameReader,
    dicom_files,
    first,
    floats,
    quietly,
    read_header,
    rescaling,
    shape_of,
    values_of,
)
from daskrecon.io.formats.limits import check_shape

_AXIAL = [1.0, 0.0, 0.0, 0.0, 1.0, 0.0]


class _Slice(NamedTuple):
    reader: FrameReader
    frame: int
    position: list[float]
    form: tuple[float, ...]  # the two directions, the two spacings, the rows and the columns


def read(path: Path) -> PlacedImage:
    headers = _series(path)
    slices, floating = [], False
    for file, dataset in headers.items():
        with quietly(file):
            if first(dataset, "Modality", "NM") == "NM":
                found, floating = _nuclear_slices(dataset, file)
            else:
                found = _slices(dataset, file)
            slices += found
    if any(len(each.form) != 10 or len(each.position) != 3 for each in slices):
        raise InputError(f"{path} should give each slice's position, orientation and pixel spacing")
    if not np.allclose([each.form for each in slices], slices[0].form, atol=1e-3):
        raise InputError(f"the slices of {path} should have one size and orientation, but differ")
    form = np.array(slices[0].form)
    shape = len(slices), int(form[8]), int(form[9])
    check_shape(path, shape, at_once=True)
    normal = np.cross(form[:3], form[3:6])
    slices.sort(key=lambda each: float(normal @ each.position))
    with quietly(path):
        thickness = float(first(dataset, "SliceThickness", 0) or form[6])
        units = "hu" if first(dataset, "Modality") == "CT" else None
        frame_of_reference = first(dataset, "FrameOfReferenceUID")
    affine = np.eye(4)
    step = _step(path, np.array([each.position for each in slices]), thickness * normal)
    affine[:3] = np.transpose([step, form[6] * form[3:6], form[7] * form[:3], slices[0].position])
    values = np.empty(shape, np.float32)
    for at, each in enumerate(slices):
        (values[at],) = each.reader([each.frame], slice(None))
    return PlacedImage(values, affine, floating, units, frame_of_reference)


def _series(path: Path) -> dict[Path, Any]:
    """A file with many frames alone; else all the files of its series, or of the folder's."""
    wanted = None
    if path.is_file():
        with quietly(path):
            dataset = read_header(path)
            wanted = first(dataset, "SeriesInstanceUID")
            if shape_of(dataset, path)[0] > 1 or wanted is None or dataset.Modality == "NM":
                return {path: dataset}
    series: dict[Any, dict[Path, Any]] = {}
    for file in dicom_files(path if path.is_dir() else path.parent):
        with quietly(file):
            dataset = read_header(file)
            is_image = not {"LOCALIZER", "TOMO"} & {*values_of(dataset, "ImageType")}
            if is_image and "Rows" in dataset:
                series.setdefault(first(dataset, "SeriesInstanceUID"), {})[file] = dataset
    found = [files for uid, files in series.items() if wanted in (None, uid)]
    if len(found) != 1:
        names = ", ".join(next(iter(files)).name for files in found) or "none"
        raise InputError(
            f"{path} should hold one series of slices, but has {len(found)}; name a file of the "
            f"one that you want: {names:.200}"
        )
    return found[0]


def _step(path: Path, positions: Array, lone: Array) -> Array:
    if len(positions) == 1:
        return lone
    steps = np.diff(positions, axis=0)
    step = steps.mean(axis=0)
    if not step.any() or np.abs(steps - step).max() > 0.02 * np.linalg.norm(step):
        gaps = np.linalg.norm(steps, axis=1)
        raise InputError(
            f"the slices of {path} should be evenly spaced, but are from {gaps.min():g} to "
            f"{gaps.max():g} mm apart; one may be missing, or there twice"
        )
    return step


def _slices(dataset: Any, path: Path) -> list[_Slice]:
    frames, *size = shape_of(dataset, path)
    shared = first(dataset, "SharedFunctionalGroupsSequence", {})
    groups = values_of(dataset, "PerFrameFunctionalGroupsSequence") or [{}]
    if len(groups) != frames or first(dataset, "Modality") == "SEG":
        raise InputError(f"{path} should be a stack of slices; export it as a series, or as NIfTI")
    slices = []
    for frame, own in enumerate(groups):
        position, orientation, measures, scale = (
            first(own, f"{name}Sequence") or first(shared, f"{name}Sequence") or dataset
            for name in (
                "PlanePosition",
                "PlaneOrientation",
                "PixelMeasures",
                "PixelValueTransformation",
            )
        )
        form = *floats(orientation, "ImageOrientationPatient"), *floats(measures, "PixelSpacing")
        reader = FrameReader.of(dataset, path, rescaling(scale))
        slices.append(
            _Slice(reader, frame, floats(position, "ImagePositionPatient"), (*form, *size))
        )
    return slices


def _nuclear_slices(dataset: Any, path: Path) -> tuple[list[_Slice], bool]:
    """And whether their position is unknown."""
    if values_of(dataset, "ImageType")[2:3] != ["RECON TOMO"]:
        raise InputError(f"{path} should hold an image of type RECON TOMO, but holds other NM data")
    frames, *size = shape_of(dataset, path)
    item = first(dataset, "DetectorInformationSequence", {})
    corner, directions = (
        floats(item, name) or floats(dataset, name)
        for name in ("ImagePositionPatient", "ImageOrientationPatient")
    )
    gap = first(dataset, "SpacingBetweenSlices") or first(dataset, "SliceThickness")
    order = values_of(dataset, "SliceVector") or list(range(1, frames + 1))
    if not gap or len(order) != frames:
        raise InputError(f"{path} should give the slices' spacing, and a number for each of them")
    floating = len(corner) != 3 or len(directions) != 6 or not any(directions)
    if floating:
        corner, directions, gap = [0.0] * 3, _AXIAL, -abs(gap)
    step = float(gap) * np.cross(directions[:3], directions[3:])
    form = *directions, *floats(dataset, "PixelSpacing"), *size
    reader = FrameReader.of(dataset, path, rescaling(dataset))
    return [
        _Slice(reader, frame, (corner + (number - 1) * step).tolist(), form)
        for frame, number in enumerate(order)
    ], floating
