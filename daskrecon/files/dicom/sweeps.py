"""The sweeps of a DICOM NM scan: which items describe each run of frames, and where it starts."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.files.base import Reading
from daskrecon.files.dicom.header import first, term, values_of

_SAME_ANGLE = 0.5  # degrees: some writers round angles to whole ones


class Sweep(NamedTuple):
    """The views of one head in one rotation, which are numbered from zero."""

    head: Any
    rotation: Any
    turn: int  # which rotation of the gantry; the heads of one may have an item each
    views: Array
    start: float = 0.0  # in DICOM's sense


def find_sweeps(dataset: Any, vectors: Array, reading: Reading) -> list[Sweep]:
    """`vectors` has the head, the rotation and the view of each frame."""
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
    by_head = _has_an_item_for_each_head(dataset, heads, rotations, vectors)
    if by_head:
        reading.assumed.append(
            "each head is taken to have a Rotation Information item of its own, as Mediso's have"
        )
        rotations = [_completed(each, rotations[0]) for each in rotations]
    elif (used := len(np.unique(vectors[1]))) < len(rotations):
        reading.conflict(
            f"Rotation Information has {len(rotations)} items, but frames come from {used}; the "
            "others are not used, so check each head's angles and radii"
        )
    sweeps = []
    for part in np.split(vectors, np.flatnonzero(np.diff(vectors[:2]).any(axis=0)) + 1, axis=1):
        head, item = min(part[0, 0], len(heads) - 1), part[0 if by_head else 1, 0]
        item = min(item, len(rotations) - 1)
        sweeps.append(Sweep(heads[head], rotations[item], 0 if by_head else int(item), part[2]))
    sweeps = _renumbered(_with_starts(sweeps, by_head, reading), reading)
    places = {(each.turn, round(each.start) % 360, each.views[0]) for each in sweeps}
    if len(places) < len({(each.turn, id(each.head), each.views[0]) for each in sweeps}):
        reading.conflict("two heads claim the same Start Angle", "angles")
    return sweeps


def _differ(one: float, other: float) -> bool:
    return abs((one - other + 180) % 360 - 180) > _SAME_ANGLE


def _has_an_item_for_each_head(
    dataset: Any, heads: list[Any], rotations: list[Any], vectors: Array
) -> bool:
    """Mediso's way; in others' files, only where the start angles bear it out."""
    follows = not vectors[1].any() or np.array_equal(vectors[0], vectors[1])
    if not follows or not 1 < len(heads) == len(rotations) == len(np.unique(vectors[0])):
        return False
    pairs = [
        [first(each, "StartAngle") for each in pair] for pair in zip(heads, rotations, strict=True)
    ]
    return "MEDISO" in term(dataset, "Manufacturer") or all(
        None not in pair and not _differ(*pair) for pair in pairs
    )


def _completed(own: Any, common: Any) -> dict[str, Any]:
    """A head's item may leave what the heads share to the first one's."""
    shared = "AngularStep", "RotationDirection", "ScanArc", "ActualFrameDuration"
    stated = {each.keyword: each.value for each in own if not each.is_empty}
    return {keyword: common.get(keyword) for keyword in shared} | stated


def _with_starts(sweeps: list[Sweep], by_head: bool, reading: Reading) -> list[Sweep]:
    """A head's own angle is absolute, and holds for the first rotation."""
    alone = by_head or all(each.head is sweeps[0].head for each in sweeps)
    started = []
    for sweep in sweeps:
        own, shared = first(sweep.head, "StartAngle"), first(sweep.rotation, "StartAngle")
        if own is None and (shared is None or not alone):
            reading.conflict("a head has no Start Angle of its own", "angles")
        earliest = shared if by_head else first(sweeps[0].rotation, "StartAngle")
        later = 0 if shared is None or earliest is None else shared - earliest
        if sweep.turn != sweeps[0].turn and None in (shared, earliest):
            reading.conflict("one of several rotations has no Start Angle", "angles")
        if alone and None not in (own, earliest) and _differ(own, earliest):
            reading.conflict(
                f"the head starts at {own:g}° and its rotation at {earliest:g}°; the head's is used"
            )
        start = float((shared or 0) if own is None else own + later)
        if not np.isfinite(start):
            reading.conflict(f"a Start Angle should be a number, but is {start}", "angles")
        elif not 0 <= start <= 360 and not later:
            reading.conflict("a Start Angle lies outside 0° to 360°; it is taken as it stands")
        started.append(sweep._replace(start=start if np.isfinite(start) else 0.0))
    return started


def _renumbered(sweeps: list[Sweep], reading: Reading) -> list[Sweep]:
    """Views that count on from the sweep before would be turned twice: by start and by number."""
    found = sweeps[:1]
    for before, sweep in itertools.pairwise(sweeps):
        if sweep.views[0] == before.views[-1] + 1 and _differ(sweep.start, before.start):
            reading.conflict(
                "the Angular View Vector counts on from one head or rotation to the next; the "
                "first view of each is put at its Start Angle"
            )
            sweep = sweep._replace(views=sweep.views - sweep.views[0])
        found.append(sweep)
    return found
