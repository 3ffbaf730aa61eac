"""Regions from a DICOM segmentation or an RT structure set."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.placement import NamedMasks, PlacedImage
from daskrecon.errors import InputError, warn
from daskrecon.files.base import needed
from daskrecon.files.dicom.header import dicom_files, first, quietly, read_header, term, values_of
from daskrecon.files.limits import MOST_PARTS, check_shape

# In mm: contours are filled on pixels of this size, and lie in one plane within that.
_PIXEL, _FLAT = 0.5, 0.1
_CLOSED = "CLOSED_PLANAR", "CLOSEDPLANAR_XOR"


def read_regions(path: Path) -> NamedMasks | None:
    """None for an ordinary image. Of a folder, its one file of regions."""
    found = []
    for file in dicom_files(path) if path.is_dir() else [path]:
        with quietly(file):
            if term(dataset := read_header(file), "Modality") in ("SEG", "RTSTRUCT"):
                found.append((file, dataset))
    if len(found) > 1:
        raise InputError(f"{path} holds {len(found)} files of regions; name one of them")
    if not found:
        return None
    (file, dataset), masks = found[0], NamedMasks()
    with quietly(file):
        read = _segments if term(dataset, "Modality") == "SEG" else _structures
        for number, name, mask in read(file, dataset):
            masks[f"{name} ({number})" if name in masks else name or str(number)] = mask
    if not masks:
        raise InputError(f"{file} should hold regions, but has no segment or closed contour")
    return masks


def _segments(path: Path, header: Any) -> Iterator[tuple[int, str, PlacedImage]]:
    check_shape(path, (int(header.NumberOfFrames), header.Rows, header.Columns), at_once=True)
    segmentation = needed("highdicom", "seg", path).seg.segread(path)
    for number in segmentation.segment_numbers[:MOST_PARTS]:
        check_shape(
            path,
            segmentation.get_volume_geometry(allow_missing_positions=True).spatial_shape,
            at_once=True,
        )
        volume = segmentation.get_volume(segment_numbers=[number], allow_missing_positions=True)
        name = str(segmentation.get_segment_description(number).segment_label)
        yield number, name, _cropped(volume.array[..., 0] >= 0.5, volume.affine)


def _cropped(mask: Array, affine: Array) -> PlacedImage:
    """So that many regions take little memory."""
    where = np.argwhere(mask) if mask.any() else np.zeros((1, 3), int)
    low, high, affine = where.min(axis=0), where.max(axis=0) + 1, affine.copy()
    affine[:, 3] = affine @ [*low, 1]
    return PlacedImage(mask[*map(slice, low, high)].copy(), affine)


def _structures(path: Path, dataset: Any) -> Iterator[tuple[int, str, PlacedImage]]:
    names = {
        int(each.ROINumber): str(first(each, "ROIName", ""))
        for each in values_of(dataset, "StructureSetROISequence")
    }
    outlines = {
        int(item.ReferencedROINumber): [
            np.array(each.ContourData, float).reshape(-1, 3)
            for each in values_of(item, "ContourSequence")
            if term(each, "ContourGeometricType") in _CLOSED
            and len(values_of(each, "ContourData")) >= 9
        ]
        for item in values_of(dataset, "ROIContourSequence")
    }
    if open_ones := [names.get(number, number) for number, own in outlines.items() if not own]:
        warn(f"{open_ones!s:.200} in {path} have no closed contour, and are left out")
    if contours := [each for own in outlines.values() for each in own]:
        axes, thickness = _planes(path, contours)
        for number, own in outlines.items():
            if own:
                yield number, names.get(number, ""), _filled(path, own, axes, thickness)


def _planes(path: Path, contours: list[Array]) -> tuple[Array, float]:
    """The directions across the contours and within them, and the step between their planes."""
    areas = [
        np.cross(each - each[0], np.roll(each, -1, 0) - each[0]).sum(axis=0) for each in contours
    ]
    normal = max(areas, key=lambda each: float(each @ each))
    if not np.isfinite(normal).all() or not normal.any():
        raise InputError(f"the contours of {path} should enclose areas, but do not")
    axes = np.linalg.svd(normal[None])[2]
    depths = [each @ axes[0] for each in contours]
    if not all(np.ptp(each) < 5 * _FLAT for each in depths):
        raise InputError(f"the contours of {path} should lie in parallel planes; export a SEG")
    steps = np.diff(np.sort([each.mean() for each in depths]))
    if not (steps := steps[steps > _FLAT]).size:
        raise InputError(f"the contours of {path} lie in one plane, which has no thickness")
    return axes, float(np.median(steps[steps < 1.5 * steps.min()]))


def _filled(path: Path, contours: list[Array], axes: Array, thickness: float) -> PlacedImage:
    """A contour within another is a hole. One that skips planes stands for those near it too."""
    from matplotlib.path import Path as Outline

    own = [each @ axes.T for each in contours]
    depths = np.unique(np.round([each[:, 0].mean() / thickness for each in own], 1))
    # The least step of a set of regions may be less than this one's.
    thickness *= np.diff(depths).min() if len(depths) > 2 and np.ptp(np.diff(depths)) < 0.2 else 1
    steps, low = (
        np.array([thickness, _PIXEL, _PIXEL]),
        np.concatenate(own).min(axis=0) - (0, _PIXEL / 2, _PIXEL / 2),
    )
    own = [(each - low) / steps for each in own]
    shape = tuple(np.rint(np.concatenate(own).max(axis=0)).astype(int) + 1)
    check_shape(path, shape, at_once=True)
    mask = np.zeros(shape, bool)
    for each in own:
        start, stop = (
            np.ceil(each[:, 1:].min(axis=0)).astype(int),
            each[:, 1:].max(axis=0).astype(int) + 1,
        )
        points = np.moveaxis(np.indices(stop - start), 0, -1) + start
        inside = Outline(each[:, 1:]).contains_points(points.reshape(-1, 2))
        mask[round(each[:, 0].mean()), *map(slice, start, stop)] ^= inside.reshape(points.shape[:2])
    affine = np.eye(4)
    affine[:3] = np.column_stack([axes.T * steps, low @ axes])
    return PlacedImage(mask, affine)
