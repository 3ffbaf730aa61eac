"""DICOM images with their position: a series of slices, or one file of many frames."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.placement import PlacedImage
from daskrecon.errors import InputError, warn
from daskrecon.files.dicom.ct import ct_caveats, ct_units, without_padding
from daskrecon.files.dicom.frames import Moment, moments
from daskrecon.files.dicom.header import first, floats, quietly, term, terms, values_of
from daskrecon.files.dicom.pixels import Pixels, pixels_of
from daskrecon.files.dicom.scale import Scale, scale_of, value_caveats
from daskrecon.files.dicom.series import later_frames, read_series
from daskrecon.files.dicom.stacking import stacking_of
from daskrecon.files.limits import check_shape

_AXIAL = [1.0, 0.0, 0.0, 0.0, 1.0, 0.0]
_GROUPS = "PlanePosition", "PlaneOrientation", "PixelMeasures", "PixelValueTransformation"
_SIEMENS_DIVISOR = 0x00331038  # private; PyTomography divides an attenuation map by it


@dataclass(frozen=True)
class DicomImage(PlacedImage):
    series: str | None = None  # its UID
    positions: Array | None = None  # of the slices in the files, which may be uneven
    times: tuple[float, float] | None = None  # of a gate or time frame: its start and duration


class _Slice(NamedTuple):
    position: list[float]
    form: tuple[float, ...]  # the two directions, the two spacings, the rows and the columns
    scale: Scale
    units: str | None = None
    floating: bool = False  # its position is not known
    thickness: float = 0.0


class _Stored(NamedTuple):
    """A slice, and where it is kept."""

    slice: _Slice
    moment: Moment
    dataset: Any
    pixels: Pixels
    frame: int


def read(path: Path) -> PlacedImage:
    volumes = _volumes(path, read_series(path))
    if len(volumes) > 1:
        raise InputError(
            f"{path} should hold one volume, but has {len(volumes)} gates or time frames; give one "
            "of them, or their sum"
        )
    # CT numbers are interpolated like those of an even series; other values may be labels.
    return _image(path, volumes[0], smooth=volumes[0][0].slice.units == "hu")


def read_frames(path: Path) -> list[PlacedImage]:
    """Each gate or time frame, with the values as they are stored."""
    files = read_series(path)
    files |= later_frames(path, files[path]) if path in files else {}
    return [_image(path, each, smooth=False) for each in _volumes(path, files)]


def _volumes(path: Path, files: dict[Path, Any]) -> list[list[_Stored]]:
    stored: list[_Stored] = []
    caveats: list[str] = []
    for file, dataset in files.items():
        with quietly(file):
            if (modality := term(dataset, "Modality")) in ("SEG", "RTSTRUCT"):
                kind = "a segmentation" if modality == "SEG" else "a structure set"
                raise InputError(f"{file} should be an image, but is {kind}, for --rois")
            pixels = pixels_of(dataset, file)
            slices_of = _nuclear_slices if modality in ("NM", "") else _slices
            found = slices_of(dataset, pixels, caveats)
            for at, pair in enumerate(zip(found, moments(dataset, file, len(found)), strict=True)):
                stored.append(_Stored(*pair, dataset, pixels, at))
            caveats += value_caveats(dataset)
    slices = [each.slice for each in stored]
    if any(len(each.form) != 10 or len(each.position) != 3 for each in slices):
        raise InputError(f"{path} should give each slice's position, orientation and pixel spacing")
    alike = np.allclose([each.form for each in slices], slices[0].form, atol=1e-3)
    if not alike or len({each.units for each in slices}) > 1:
        raise InputError(
            f"the slices of {path} should have one size, orientation and unit, but differ; put "
            "each stack in a folder of its own"
        )
    check_shape(path, (len(slices), *pixels.shape[1:]), at_once=True)
    repeats = len({tuple(each.position) for each in slices}) < len(slices)
    volumes: dict[Any, list[_Stored]] = {}
    for each in stored:
        volumes.setdefault(each.moment.key if repeats else (), []).append(each)
    with quietly(path):
        declared = first(dataset, "NumberOfSlices") or first(dataset, "InConcatenationTotalNumber")
        held = min(map(len, volumes.values())) if "NumberOfSlices" in dataset else len(files)
        if (declared or 0) > held:
            caveats.append(f"{declared} slices or parts are declared, but some are missing")
    for caveat in dict.fromkeys(caveats):
        warn(f"in {path}, {caveat}")
    return [volumes[key] for key in sorted(volumes)]


def _image(path: Path, stored: list[_Stored], *, smooth: bool) -> DicomImage:
    form = np.array(stored[0].slice.form)
    normal = np.cross(form[:3], form[3:6])
    stored = sorted(stored, key=lambda each: float(each.slice.position @ normal))
    positions = np.array([each.slice.position for each in stored])
    thicknesses = np.array([each.slice.thickness for each in stored])
    stacking = stacking_of(path, positions, normal, thicknesses, form[6])
    size = int(form[8]), int(form[9])
    check_shape(path, (len(stacking.places), *size), at_once=True)
    values = np.empty((len(stored), *size), np.float32)
    files: dict[Path, dict[int, int]] = {}
    for at, each in enumerate(stored):
        files.setdefault(each.pixels.path, {})[each.frame] = at
    for places in files.values():
        for frame, held in stored[min(places.values())].pixels.read([*places]):
            values[places[frame]] = _values(held, stored[places[frame]].slice)
    affine, one = np.eye(4), stored[0]
    affine[:3] = np.transpose(
        [stacking.step, form[6] * form[3:6], form[7] * form[:3], stacking.start]
    )
    with quietly(path):
        frame_of_reference = first(one.dataset, "FrameOfReferenceUID")
        series = first(one.dataset, "SeriesInstanceUID")
    return DicomImage(
        stacking.evened(values, smooth=smooth),
        affine,
        one.slice.floating,
        one.slice.units,
        frame_of_reference,
        series=series,
        positions=positions,
        times=one.moment.times,
    )


def _values(stored: Array, of: _Slice) -> Array:
    values = of.scale.rescaled(stored)
    if of.scale.padding is None:
        return values
    padded = of.scale.padded(stored)
    return without_padding(values, padded) if of.units == "hu" else values * ~padded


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
            for name in _GROUPS
        )
        if rescaling is dataset and "RescaleSlope" not in dataset:
            mapped = (each for each in (own, shared) if "RealWorldValueMappingSequence" in each)
            rescaling = next(mapped, dataset)
        form = *floats(orientation, "ImageOrientationPatient"), *floats(measures, "PixelSpacing")
        scale = scale_of(rescaling, dataset, pixels.path)
        units = ct_units(rescaling) if is_ct else None
        corner = floats(position, "ImagePositionPatient")
        thickness = float(first(measures, "SliceThickness", 0))
        slices.append(_Slice(corner, (*form, *size), scale, units, thickness=thickness))
        caveats += ct_caveats(rescaling, dataset) if is_ct else ()
    return slices


def _nuclear_slices(dataset: Any, pixels: Pixels, caveats: list[str]) -> list[_Slice]:
    path, (frames, *size) = pixels.path, pixels.shape
    if terms(dataset, "ImageType")[2:3] not in (["RECON TOMO"], ["RECON GATED TOMO"]):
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
    scale = _nuclear_scale(dataset, path, caveats)
    is_ours = "DASKRECON" in term(dataset, "Manufacturer")
    mapping = first(dataset, "RealWorldValueMappingSequence", {})
    units = first(mapping, "LUTExplanation") if is_ours else None
    thickness = float(first(dataset, "SliceThickness", 0))
    return [
        _Slice((corner + (number - 1) * step).tolist(), form, scale, units, floating, thickness)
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
