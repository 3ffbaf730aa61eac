"""The regions of an RT structure set, which says where its contours lie but not how thick."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.regions import Region, Slab
from daskrecon.errors import InputError, warn
from daskrecon.files.dicom.header import first, term, values_of
from daskrecon.files.dicom.spacing import ROUNDING, neighbors, planes_of, reaches

_CLOSED = "CLOSED_PLANAR", "CLOSEDPLANAR_XOR"
_FLAT = 0.5  # mm by which a contour's rounded points may leave its plane
_FARTHEST = 1e7  # mm


@dataclass(eq=False)
class _Structure:
    axes: Array  # rows: the normal, and two directions in the planes
    planes: Array  # along the normal, in order
    edges: list[Array]  # of each plane
    joined: Array  # whether the contours of a plane lie over those of the next
    series: str | None  # that its contours name
    stated: float  # its slices' spacing, or NaN


def read_structures(path: Path, dataset: Any) -> Iterator[tuple[int, str, Region]]:
    about = {int(each.ROINumber): each for each in values_of(dataset, "StructureSetROISequence")}
    items = {int(e.ReferencedROINumber): e for e in values_of(dataset, "ROIContourSequence")}
    names = {number: str(first(about.get(number, {}), "ROIName", "")) for number in items}
    contours = {number: _contours(path, names[number], item) for number, item in items.items()}
    if empty := [names[number] or number for number, own in contours.items() if not own]:
        warn(f"{empty!s:.200} in {path} have no closed contour, and are left out")
    points = {number: [each for each, _ in own] for number, own in contours.items() if own}
    if not points:
        return
    frames = values_of(dataset, "ReferencedFrameOfReferenceSequence")
    listed = [
        series
        for frame in frames
        for study in values_of(frame, "RTReferencedStudySequence")
        for series in values_of(study, "RTReferencedSeriesSequence")
    ]
    owners = {uid: first(each, "SeriesInstanceUID") for each in listed for uid in _images(each)}
    widths = {number: max(np.ptp(c, axis=0).max() for c in own) for number, own in points.items()}
    # A mouse's slices may be closer than a patient's positions are rounded.
    tolerance = float(np.clip(max(widths.values()) / 1000, ROUNDING / 10, ROUNDING))
    structures: dict[int, _Structure] = {}
    # The widest contours give the truest normal, which those that are parallel then share.
    for number in sorted(points, key=lambda each: -widths[each]):
        known = {id(each.axes): each.axes for each in structures.values()}
        axes = _axes(path, names[number], points[number], [*known.values()])
        structures[number] = _structure(items[number], contours[number], axes, owners, tolerance)
    only_series = first(listed[0], "SeriesInstanceUID") if len(listed) == 1 else None
    only_frame = first(frames[0] if len(frames) == 1 else dataset, "FrameOfReferenceUID")
    for number in points:
        own = structures[number]
        reach, doubt = _reach(own, [*structures.values()], tolerance)
        slabs = []
        for depth, edges, ends in zip(own.planes, own.edges, reach, strict=True):
            affine = np.eye(4)
            affine[:3] = np.column_stack([*own.axes, depth * own.axes[0]])
            slabs.append(Slab(affine, edges, *ends))
        frame = first(about.get(number, {}), "ReferencedFrameOfReferenceUID", only_frame)
        yield number, names[number], Region(slabs, frame, own.series or only_series, doubt)


def _images(item: Any) -> list[str]:
    return [first(e, "ReferencedSOPInstanceUID") for e in values_of(item, "ContourImageSequence")]


def _contours(path: Path, name: str, item: Any) -> list[tuple[Array, Any]]:
    """The points and the item of each one that encloses an area."""
    found = []
    for each in values_of(item, "ContourSequence"):
        if term(each, "ContourGeometricType") not in _CLOSED or "ContourData" not in each:
            continue
        # As text, since pydicom would make an object of every number.
        text = (each.get_item("ContourData").value or b"").strip(b" \0")
        values = np.array(text.split(b"\\") if text else [], float)
        if len(values) % 3 or not (np.abs(values) < _FARTHEST).all():
            raise InputError(
                f"a contour of {name!r:.80} in {path} should be points (x, y, z) in mm, but has "
                f"{len(values)} numbers up to {np.abs(values).max():g}; export it again"
            )
        points = values.reshape(-1, 3)
        if len(points) > 2 and np.linalg.matrix_rank(points - points[0], tol=1e-6) > 1:
            found.append((points, each))
    return found


def _axes(path: Path, name: str, contours: list[Array], known: list[Array]) -> Array:
    centered = np.concatenate([each - each.mean(axis=0) for each in contours])
    own = np.linalg.eigh(centered.T @ centered)[1].T
    noise = np.ptp(centered @ own[0])
    for axes in *known, own:
        if np.ptp(centered @ axes[0]) < min(2 * _FLAT, noise + 2 * ROUNDING):
            return axes
    raise InputError(
        f"the contours of {name!r:.80} in {path} should lie in parallel planes, but are "
        f"{noise:.3g} mm out of them; export a SEG"
    )


def _structure(
    item: Any, contours: list[tuple[Array, Any]], axes: Array, owners: Any, tolerance: float
) -> _Structure:
    points = [each @ axes.T for each, _ in contours]
    noise = max(np.ptp(each[:, 0]) for each in points)
    planes, numbers = planes_of(np.array([each[:, 0].mean() for each in points]), tolerance + noise)
    outlines: list[list[Array]] = [[] for _ in planes]
    for number, each in zip(numbers, points, strict=True):
        outlines[number].append(np.stack([each, np.roll(each, -1, axis=0)], axis=1)[..., 1:])
    edges = [np.concatenate(each) for each in outlines]
    low, high = (np.array([end(e, axis=(0, 1)) for e in edges]) for end in (np.min, np.max))
    joined = (np.maximum(low[:-1], low[1:]) < np.minimum(high[:-1], high[1:])).all(axis=1)
    images = {uid for _, each in contours for uid in _images(each)}
    series = {owners.get(uid) for uid in images}
    # Contours that are finer than the series name the nearest slice, and so do not lie in it.
    is_on_slices = len(series) == 1 and len(images) == len(planes)
    source = first(item, "SourcePixelPlanesCharacteristicsSequence", {})
    stated = first(source, "SpacingBetweenSlices") or first(contours[0][1], "ContourSlabThickness")
    spacing = abs(float(stated or 0)) or np.nan
    return _Structure(axes, planes, edges, joined, series.pop() if is_on_slices else None, spacing)


def _reach(own: _Structure, every: list[_Structure], tolerance: float) -> tuple[Array, str | None]:
    """Each contour stands for its slice, and the other regions show where the slices lie."""
    gaps = np.diff(own.planes)
    if own.stated > 0:
        return reaches(own.planes, gaps < 1.5 * own.stated, own.stated), None
    others = [each for each in every if each.axes is own.axes and each is not own]
    if own.series:
        others = [each for each in others if each.series == own.series]
    else:
        others = [each for each in others if _lies_on(own.planes, each.planes, tolerance)]
        others = sorted(others, key=lambda each: len(each.planes))[-1:]
    members = [own, *others]
    planes, numbers = planes_of(np.concatenate([each.planes for each in members]), tolerance)
    places = np.split(numbers, np.cumsum([len(each.planes) for each in members[:-1]]))
    joined = np.zeros(len(planes) - 1, bool)
    for each, at in zip(members, places, strict=True):
        joined[at[:-1][each.joined & (np.diff(at) == 1)]] = True
    reach = reaches(planes, neighbors(np.diff(planes), joined))[places[0]]
    reach += np.outer(own.planes - planes[places[0]], (1, -1))
    adjacent = neighbors(gaps, own.joined)
    if not adjacent.any() or (np.diff(places[0])[adjacent] == 1).any():
        return reach, None
    if own.series:
        return reach, "skip slices of their series, which are not filled in"
    return reaches(own.planes, adjacent), "skip planes that others have, and are filled in there"


def _lies_on(planes: Array, others: Array, tolerance: float) -> bool:
    """Whether these are some of the others, as far as those go."""
    within = planes[(planes > others[0] - tolerance) & (planes < others[-1] + tolerance)]
    above = others[np.searchsorted(others, within - tolerance)]
    return bool(len(within) and (above < within + tolerance).all())
