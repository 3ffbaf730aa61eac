"""The regions of a DICOM segmentation (SEG), read a frame at a time."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.regions import Region, Slab
from daskrecon.errors import InputError
from daskrecon.files.dicom.bit_frames import read_frames
from daskrecon.files.dicom.header import first, floats, term, values_of
from daskrecon.files.dicom.spacing import neighbors, planes_of, reaches, skips_slices

_SAME_PLANE = 0.005  # mm


def read_segments(path: Path, dataset: Any) -> Iterator[tuple[int, str, Region]]:
    shared = first(dataset, "SharedFunctionalGroupsSequence", {})
    frames = values_of(dataset, "PerFrameFunctionalGroupsSequence")

    def groups(name: str) -> list[Any]:
        return [first(own, name) or first(shared, name, {}) for own in frames]

    measures = groups("PixelMeasuresSequence")
    affines = _affines(
        path, dataset, groups("PlanePositionSequence"), groups("PlaneOrientationSequence"), measures
    )
    depths = affines[:, :3, 3] @ affines[0, :3, 0]
    planes, numbers = planes_of(depths, _SAME_PLANE)
    firsts = np.unique(numbers, return_index=True)[1]
    sources = groups("DerivationImageSequence")
    series = values_of(dataset, "ReferencedSeriesSequence")
    places = _places_in(series, [sources[at] for at in firsts])
    reach, doubt = _reach(planes, [measures[at] for at in firsts], places)
    names = {
        int(each.SegmentNumber): str(first(each, "SegmentLabel", ""))
        for each in values_of(dataset, "SegmentSequence")
    }
    is_label_map = term(dataset, "SegmentationType") == "LABELMAP"
    if is_label_map:
        names.pop(first(dataset, "PixelPaddingValue", 0), None)
    half = first(dataset, "MaximumFractionalValue", 1) / 2
    owners = [first(e, "ReferencedSegmentNumber") for e in groups("SegmentIdentificationSequence")]
    slabs: dict[int, dict[int, Slab]] = defaultdict(dict)
    for at, values in enumerate(read_frames(dataset, path)):
        if not is_label_map and owners[at] not in names:
            raise InputError(
                f"frame {at + 1} of {path} should be of one of its segments, but names "
                f"{owners[at]}; export it again"
            )
        for label, edges in _outlines(values if is_label_map else values >= half):
            own = slabs[label if is_label_map else owners[at]]
            if numbers[at] in own:
                raise InputError(
                    f"a segment of {path} should have one frame for each slice, but has several "
                    f"at {depths[at]:g} mm; export each phase or tile as a file of its own"
                )
            own[numbers[at]] = Slab(affines[at], edges, *reach[numbers[at]])
    # A spacing of its own may mean that it was resampled from its series.
    is_on_series = len(series) == 1 and not first(measures[0], "SpacingBetweenSlices")
    uid = first(series[0], "SeriesInstanceUID") if is_on_series else None
    for number, name in names.items():
        ordered = [slabs[number][plane] for plane in sorted(slabs[number])]
        yield number, name, Region(ordered, first(dataset, "FrameOfReferenceUID"), uid, doubt)


def _affines(path: Path, dataset: Any, *groups: list[Any]) -> Array:
    """Of each frame: from the depth, and the row and the column of a pixel's corner, to LPS."""
    names = "ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"
    forms = [
        [value for item, name in zip(items, names, strict=True) for value in floats(item, name)]
        for items in zip(*groups, strict=True)
    ]
    count = int(first(dataset, "NumberOfFrames", 1))
    if len(forms) != count or {*map(len, forms)} != {11} or not np.isfinite(forms).all():
        raise InputError(
            f"{path} should give the position, orientation and pixel spacing of its {count} frames "
            "in the patient, but does not; export it from a series that has them"
        )
    corner, along, down, height, width = np.split(np.array(forms), [3, 6, 9, 10], axis=1)
    normal = np.cross(along, down)
    if not np.allclose(normal @ normal[0], 1, atol=0.01) or np.ptp(normal, axis=0).max() > 1e-3:
        raise InputError(f"the frames of {path} should lie in parallel planes; resample it")
    if not (height * width).all():
        raise InputError(f"the Pixel Spacing of {path} should be two lengths, but has a zero")
    rows, columns = height * down, width * along
    affines = np.tile(np.eye(4), (count, 1, 1))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    affines[:, :3] = np.stack([normal, rows, columns, corner - (rows + columns) / 2], axis=-1)
    return affines


def _places_in(series: list[Any], sources: list[Any]) -> Array | None:
    """Which slice each plane is, if the file lists its series in order and with empty slices."""
    listed = [each for one in series for each in values_of(one, "ReferencedInstanceSequence")]
    order = {first(each, "ReferencedSOPInstanceUID"): at for at, each in enumerate(listed)}
    uids = [first(first(e, "SourceImageSequence", {}), "ReferencedSOPInstanceUID") for e in sources]
    if len(order) <= len(uids) or not order.keys() >= {*uids}:
        return None
    places = np.array([order[uid] for uid in uids])
    return places if {*np.sign(np.diff(places))} in ({1}, {-1}) else None


def _reach(planes: Array, measures: list[Any], places: Array | None) -> tuple[Array, str | None]:
    spacing, thickness = (
        np.array([abs(float(first(each, name, 0))) or np.nan for each in measures])
        for name in ("SpacingBetweenSlices", "SliceThickness")
    )
    gaps, doubt = np.diff(planes), None
    stated = np.where(np.isnan(spacing), thickness, spacing)
    usual = (stated[:-1] + stated[1:]) / 2
    likely, skips = neighbors(gaps), skips_slices(gaps, usual)
    adjacent = (likely & ~skips) | (gaps < 1.25 * usual)
    # The thickness is often that of the series' first slice, whatever the others have.
    if np.isnan(spacing).all() and (likely & skips).any():
        if places is not None:
            adjacent |= likely & (np.abs(np.diff(places)) == 1)
        elif adjacent.any():
            adjacent |= likely
            doubt = "have frames further apart than they are thick, taken as thicker slices"
    return reaches(planes, adjacent, stated), doubt


def _outlines(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each label but zero, with the sides of its pixels that face another."""
    import scipy.ndimage

    for label, box in enumerate(scipy.ndimage.find_objects(labels.astype(np.uint16)), 1):
        if box is not None:
            mask = np.pad(labels[box] == label, 1)
            tops = np.argwhere(mask[1:, 1:] != mask[:-1, 1:])[:, None] + np.array([(0, 0), (0, 1)])
            lefts = np.argwhere(mask[1:, 1:] != mask[1:, :-1])[:, None] + np.array([(0, 0), (1, 0)])
            edges = np.concatenate([tops, lefts]) + np.array([box[0].start, box[1].start])
            yield label, edges.astype(np.uint16)
