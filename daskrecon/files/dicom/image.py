"""DICOM images with their position: a series of slices, or one file of many frames."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.placement import PlacedImage
from daskrecon.errors import InputError, warn
from daskrecon.files.dicom.ct import ct_caveats, ct_units, without_padding
from daskrecon.files.dicom.header import first, floats, quietly, term, terms, values_of
from daskrecon.files.dicom.pixels import Pixels, pixels_of
from daskrecon.files.dicom.scale import Scale, scale_of, value_caveats
from daskrecon.files.dicom.series import read_series
from daskrecon.files.limits import check_shape

_AXIAL = [1.0, 0.0, 0.0, 0.0, 1.0, 0.0]
_MOST_UNEVEN = 0.02  # of a step: positions are rounded
_MOST_ADRIFT = 1.0  # steps: small differences may not add up to a whole slice
_SIEMENS_DIVISOR = 0x00331038  # private; PyTomography divides an attenuation map by it


class _Slice(NamedTuple):
    position: list[float]
    form: tuple[float, ...]  # the two directions, the two spacings, the rows and the columns
    scale: Scale
    units: str | None = None
    floating: bool = False  # its position is not known


def read(path: Path) -> PlacedImage:
    files: list[tuple[Pixels, list[_Slice]]] = []
    caveats: list[str] = []
    for file, dataset in read_series(path).items():
        with quietly(file):
            if term(dataset, "Modality") == "SEG":
                raise InputError(f"{file} should be an image, but is a segmentation, for --rois")
            pixels = pixels_of(dataset, file)
            find = _nuclear_slices if term(dataset, "Modality") in ("NM", "") else _slices
            files.append((pixels, find(dataset, pixels, caveats)))
            caveats += value_caveats(dataset)
    slices = [each for _, found in files for each in found]
    if any(len(each.form) != 10 or len(each.position) != 3 for each in slices):
        raise InputError(f"{path} should give each slice's position, orientation and pixel spacing")
    alike = np.allclose([each.form for each in slices], slices[0].form, atol=1e-3)
    if not alike or len({each.units for each in slices}) > 1:
        raise InputError(
            f"the slices of {path} should have one size, orientation and unit, but differ; put "
            "each stack in a folder of its own"
        )
    form = np.array(slices[0].form)
    shape = len(slices), int(form[8]), int(form[9])
    check_shape(path, shape, at_once=True)
    normal, positions = np.cross(form[:3], form[3:6]), np.array([each.position for each in slices])
    order = np.argsort(positions @ normal, kind="stable")
    with quietly(path):
        thickness = float(first(dataset, "SliceThickness", 0) or form[6])
        frame_of_reference = first(dataset, "FrameOfReferenceUID")
        declared = first(dataset, "NumberOfSlices") or first(dataset, "InConcatenationTotalNumber")
        if (declared or 0) > (len(slices) if "NumberOfSlices" in dataset else len(files)):
            caveats.append(f"{declared} slices or parts are declared, but some are missing")
    affine = np.eye(4)
    step = _step(path, positions[order], thickness * normal)
    affine[:3] = np.transpose([step, form[6] * form[3:6], form[7] * form[:3], positions[order[0]]])
    values, places = np.empty(shape, np.float32), iter(np.argsort(order))
    for pixels, found in files:
        for frame, stored in pixels.read(range(len(found))):
            values[next(places)] = _values(stored, found[frame])
    for caveat in dict.fromkeys(caveats):
        warn(f"in {path}, {caveat}")
    return PlacedImage(values, affine, slices[0].floating, slices[0].units, frame_of_reference)


def _values(stored: Array, of: _Slice) -> Array:
    values = of.scale.rescaled(stored)
    if of.scale.padding is None:
        return values
    padded = of.scale.padded(stored)
    return without_padding(values, padded) if of.units == "hu" else values * ~padded


def _step(path: Path, positions: Array, lone: Array) -> Array:
    if len(positions) == 1:
        return lone
    steps = np.diff(positions, axis=0)
    step = steps.mean(axis=0)
    uneven, adrift = (np.abs(each).max() for each in (steps - step, (steps - step).cumsum(axis=0)))
    length = np.linalg.norm(step)
    if not length or uneven > _MOST_UNEVEN * length or adrift > _MOST_ADRIFT * length:
        gaps = np.linalg.norm(steps, axis=1)
        raise InputError(
            f"the slices of {path} should be evenly spaced, but are from {gaps.min():g} to "
            f"{gaps.max():g} mm apart; one may be missing, or there twice"
        )
    return step


def _slices(dataset: Any, pixels: Pixels, caveats: list[str]) -> list[_Slice]:
    frames, *size = pixels.shape
    shared = first(dataset, "SharedFunctionalGroupsSequence", {})
    groups = values_of(dataset, "PerFrameFunctionalGroupsSequence") or [{}]
    if len(groups) != frames:
        raise InputError(
            f"{pixels.path} should be a stack of slices; export it as a series, or as NIfTI"
        )
    slices, is_ct = [], term(dataset, "Modality") == "CT"
    for own in groups:
        position, orientation, measures, rescaling = (
            first(own, f"{name}Sequence") or first(shared, f"{name}Sequence") or dataset
            for name in (
                "PlanePosition",
                "PlaneOrientation",
                "PixelMeasures",
                "PixelValueTransformation",
            )
        )
        if rescaling is dataset and "RescaleSlope" not in dataset:
            mapped = (each for each in (own, shared) if "RealWorldValueMappingSequence" in each)
            rescaling = next(mapped, dataset)
        form = *floats(orientation, "ImageOrientationPatient"), *floats(measures, "PixelSpacing")
        scale = scale_of(rescaling, dataset, pixels.path)
        units = ct_units(rescaling) if is_ct else None
        slices.append(
            _Slice(floats(position, "ImagePositionPatient"), (*form, *size), scale, units)
        )
        caveats += ct_caveats(rescaling, dataset) if is_ct else ()
    return slices


def _nuclear_slices(dataset: Any, pixels: Pixels, caveats: list[str]) -> list[_Slice]:
    path, (frames, *size) = pixels.path, pixels.shape
    if terms(dataset, "ImageType")[2:3] != ["RECON TOMO"]:
        raise InputError(f"{path} should hold an image of type RECON TOMO, but holds other NM data")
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
    elif frames == 1:
        # The position is this slice's own, whatever its number in the series.
        order = [1]
    elif not first(dataset, "SpacingBetweenSlices"):
        caveats.append(
            "there is no Spacing Between Slices, whose sign says which way they run; they are "
            "stacked along their normal by Slice Thickness, so check head and foot"
        )
    step = float(gap) * np.cross(directions[:3], directions[3:])
    form = *directions, *floats(dataset, "PixelSpacing"), *size
    scale, is_ours = (
        _nuclear_scale(dataset, path, caveats),
        "DASKRECON" in term(dataset, "Manufacturer"),
    )
    mapping = first(dataset, "RealWorldValueMappingSequence", {})
    units = first(mapping, "LUTExplanation") if is_ours else None
    return [
        _Slice((corner + (number - 1) * step).tolist(), form, scale, units, floating)
        for number in order
    ]


def _nuclear_scale(dataset: Any, path: Path, caveats: list[str]) -> Scale:
    scale = scale_of(dataset, dataset, path)
    if scale.slope == 1 and "SIEMENS" in term(dataset, "Manufacturer"):
        divisor = getattr(dataset.get(_SIEMENS_DIVISOR), "value", None)
        if isinstance(divisor, int | float) and 0 < divisor != 1:
            caveats.append(f"the values are divided by {divisor:g}, from Siemens' (0033,1038)")
            return scale._replace(slope=1 / divisor)
    return scale
