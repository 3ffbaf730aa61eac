"""DICOM NM TOMO: each frame is found by its vectors, never by its place in the file."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError
from daskrecon.io.formats.base import Reading, Window
from daskrecon.io.formats.dicom.header import (
    FrameReader,
    first,
    floats,
    identity_of,
    rescaling,
    shape_of,
    values_of,
)
from daskrecon.io.formats.dicom.position import place
from daskrecon.io.formats.limits import MOST_PARTS
from daskrecon.io.formats.raw import Frames, in_slabs

_VECTORS = "EnergyWindowVector", "DetectorVector", "RotationVector", "AngularViewVector"
_COLLIMATORS = {"FANB": "fan-beam", "CONE": "cone-beam", "PINH": "pinhole", "SLNT": "slant-hole"}
_COLLIMATORS |= {"ASTG": "astigmatic", "DIVG": "diverging"}


class _Sweep(NamedTuple):
    """The views of one head in one rotation, which are numbered from zero."""

    head: Any
    rotation: Any
    views: Array


def read_tomo(dataset: Any, path: Path) -> Reading:
    reading, shape = Reading("DICOM NM"), shape_of(dataset, path)
    vectors = _vectors(dataset, path, shape[0], reading)
    by_window = _sorted_frames(vectors, path, reading)
    sweeps = _sweeps(dataset, path, vectors[1:, next(iter(by_window.values()))], reading)
    source = FrameReader.of(dataset, path, rescaling(dataset))
    spacing = floats(dataset, "PixelSpacing")
    if len(spacing) == 2 and min(spacing) > 0:
        reading.geometry |= {"slice_size": spacing[0], "bin_size": spacing[1]}
    else:
        reading.conflict(f"Pixel Spacing should be two sizes, but is {spacing}", "bin_size")
    starts = _starts(sweeps, reading)
    angles = [
        start + _step(each, sweeps, reading) * each.views
        for start, each in zip(starts, sweeps, strict=True)
    ]
    reading.geometry |= {"angles": np.concatenate(angles) - 180, "radius": _radii(sweeps, reading)}
    heads = [
        (each.head, start)
        for each, start in zip(sweeps, starts, strict=True)
        if each.rotation is sweeps[0].rotation
    ]
    flips = place(dataset, heads, shape[1:], reading)
    items = values_of(dataset, "EnergyWindowInformationSequence")
    for window, frames in by_window.items():
        counts = in_slabs(Frames(source, frames.tolist()), (len(frames), *shape[1:]), np.float32)
        counts = counts[:, :: flips[0], :: flips[1]]
        reading.windows.append(_window(counts, items[window] if window < len(items) else {}))
    times = [
        np.full(len(each.views), first(each.rotation, "ActualFrameDuration", 0)) for each in sweeps
    ]
    if np.ptp(durations := np.concatenate(times)) and durations.min() > 0:
        reading.weights = plain(durations / durations[0]).reshape(-1, 1, 1)
        reading.assumed.append("the rotations' frames differ in length; the image is for the first")
    if values_of(dataset, "ImageType")[3:4] == ["TRANSMISSION"]:
        reading.scan["kind"] = "transmission"
    for keyword in "StudyInstanceUID", "FrameOfReferenceUID":
        if (uid := first(dataset, keyword)) and not uid.is_valid:
            reading.conflict(f"the {keyword} is not a valid one; DICOM output gets a new one")
    reading.identity = identity_of(dataset)
    return reading


def _vectors(dataset: Any, path: Path, frames: int, reading: Reading) -> Array:
    """(window, head, rotation, view) of each frame, from zero."""
    from pydicom.datadict import keyword_for_tag

    named = [keyword_for_tag(tag) for tag in values_of(dataset, "FrameIncrementPointer")]
    if named == ["SliceVector"] and "AngularViewVector" not in dataset:
        # As MedCon writes them.
        reading.assumed.append("the frames are numbered as slices, and are taken as the views")
        dataset.AngularViewVector, named = dataset.SliceVector, []
    if first(dataset, "NumberOfEnergyWindows", 1) > 1 and "EnergyWindowVector" not in dataset:
        raise InputError(f"{path} has several energy windows, but no vector to tell their frames")
    if others := [
        name for name in named if name not in _VECTORS and len({*values_of(dataset, name)}) > 1
    ]:
        raise InputError(
            f"{path} is gated or dynamic, with a {others[0]}; export it with its frames added up"
        )
    vectors = []
    for name in _VECTORS:
        values = values_of(dataset, name)
        if not values and name not in (*named, _VECTORS[-1]):
            values = [1] * frames
        most = 65535 if name == _VECTORS[-1] else MOST_PARTS
        if len(values) != frames or not 1 <= min(values) <= max(values) <= most:
            raise InputError(
                f"{path} has {frames} frames, so its {name} should have as many numbers from 1 to "
                f"{most}, but it has {len(values)}, from {min(values, default=0)} to "
                f"{max(values, default=0)}"
            )
        vectors.append(values)
    return np.array(vectors) - 1


def _sorted_frames(vectors: Array, path: Path, reading: Reading) -> dict[int, Array]:
    unique = np.unique(vectors, axis=1).shape == vectors.shape
    if not unique:
        reading.conflict(
            "several frames claim the same window, head and view, so they are kept in the file's "
            "order",
            "angles",
        )
    order = np.lexsort(vectors[::-1]) if unique else np.arange(vectors.shape[1])
    by_window = {int(at): order[vectors[0, order] == at] for at in np.unique(vectors[0])}
    one, *others = (vectors[1:, frames] for frames in by_window.values())
    if not all(np.array_equal(one, other) for other in others):
        raise InputError(f"the energy windows of {path} should hold the same views, but do not")
    return by_window


def _sweeps(dataset: Any, path: Path, vectors: Array, reading: Reading) -> list[_Sweep]:
    heads = values_of(dataset, "DetectorInformationSequence") or [{}]
    rotations = values_of(dataset, "RotationInformationSequence") or [{}]
    declared, found = int(first(dataset, "NumberOfDetectors", 0)), len(np.unique(vectors[0]))
    if declared not in (0, found):
        reading.conflict(
            f"{declared} detectors are declared, but frames come from {found}", "angles"
        )
    if vectors[0].max() >= len(heads) or vectors[1].max() >= len(rotations):
        reading.conflict(
            "a frame belongs to a detector or rotation that is not described", "angles"
        )
    for head in heads:
        if (kind := first(head, "CollimatorType")) in _COLLIMATORS:
            raise InputError(
                f"{path} should come from parallel holes, but its collimator is "
                f"{_COLLIMATORS[kind]}"
            )
    if len({round(first(each, "TableTraverse", 0)) for each in rotations}) > 1:
        raise InputError(f"{path} holds several bed positions; export them one by one")
    changes = np.flatnonzero(np.diff(vectors[:2]).any(axis=0)) + 1
    return [
        _Sweep(
            heads[min(part[0, 0], len(heads) - 1)],
            rotations[min(part[1, 0], len(rotations) - 1)],
            part[2],
        )
        for part in np.split(vectors, changes, axis=1)
    ]


def _starts(sweeps: list[_Sweep], reading: Reading) -> list[float]:
    """In DICOM's sense. A head's own angle is absolute, and holds for the first rotation."""
    starts, alone = [], all(each.head is sweeps[0].head for each in sweeps)
    for head, rotation, _ in sweeps:
        own, shared = first(head, "StartAngle"), first(rotation, "StartAngle")
        if own is None and (shared is None or not alone):
            reading.conflict("a head has no Start Angle of its own", "angles")
        earliest = first(sweeps[0].rotation, "StartAngle")
        later = 0 if shared is None or earliest is None else shared - earliest
        if alone and None not in (own, earliest) and abs((own - earliest + 180) % 360 - 180) > 0.5:
            reading.conflict(
                f"the head starts at {own:g}° and its rotation at {earliest:g}°; the head's is used"
            )
        starts.append(float((shared or 0) if own is None else own + later))
    if not 0 <= min(starts) <= max(starts) <= 360:
        reading.conflict("a Start Angle lies outside 0° to 360°; it is taken as it stands")
    return starts


def _step(sweep: _Sweep, sweeps: list[_Sweep], reading: Reading) -> float:
    rotation, count = sweep.rotation, len(sweep.views)
    step, arc = float(first(rotation, "AngularStep", 0)), float(first(rotation, "ScanArc", 0))
    direction = first(rotation, "RotationDirection")
    if step <= 0 or direction not in ("CW", "CC"):
        reading.conflict(
            "a rotation should have a positive Angular Step and a direction of CW or CC, but has "
            f"{step:g} and {direction!s:.10}",
            "angles",
        )
        return 360 / count
    heads = sum(each.rotation is rotation for each in sweeps)
    if first(rotation, "NumberOfFramesInRotation", count) not in (count, count * heads):
        reading.conflict(
            f"a rotation declares {rotation.NumberOfFramesInRotation} frames, but a head has "
            f"{count}"
        )
    spans = step * np.array([count, count - 1, count * heads])
    if spans[1] > 360 + step / 2:
        reading.conflict(f"{count} steps of {step:g}° make more than a full turn", "angles")
    elif arc and not np.isclose(spans, arc, atol=step / 2).any():
        # Steps that add up to a half or a full turn bear themselves out.
        whole = np.isclose(spans[::2, None], [180, 360], atol=step / 2).any()
        reading.conflict(
            f"the Scan Arc is {arc:g}°, but {count} steps of {step:g}° make {spans[0]:g}°"
            + "; the steps are used" * bool(whole),
            None if whole else "angles",
        )
    return step if direction == "CC" else -step


def _radii(sweeps: list[_Sweep], reading: Reading) -> Array | None:
    parts = []
    for head, rotation, views in sweeps:
        radii = np.array(floats(head, "RadialPosition") or floats(rotation, "RadialPosition"))
        if not radii.any():
            return None
        if radii.min() <= 0 or (len(radii) != 1 and len(radii) != views.max() + 1):
            reading.conflict(
                "there should be one positive Radial Position, or one for each of the "
                f"{len(views)} views, but there are {len(radii)}; they are not used"
            )
            return None
        parts.append(radii[views % len(radii)])
    radii = np.concatenate(parts)
    return radii if np.ptp(radii) else radii[:1]


def _window(counts: Any, item: Any) -> Window:
    limits = [
        floats(each, "EnergyWindowLowerLimit") + floats(each, "EnergyWindowUpperLimit")
        for each in values_of(item, "EnergyWindowRangeSequence")
    ]
    ranges = sorted((pair[0], pair[1]) for pair in limits if len(pair) == 2 and pair[0] < pair[1])
    return Window(counts, tuple(ranges), str(first(item, "EnergyWindowName", "")))
