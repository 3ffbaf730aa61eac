"""Where the rotation axis of a DICOM NM scan lies in the patient, by each vendor's convention."""

import re
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.files.base import Reading
from daskrecon.files.dicom.center import zoom_center
from daskrecon.files.dicom.header import first, floats, term
from daskrecon.files.dicom.sweeps import Sweep
from daskrecon.files.options import ReadOptions

_GE = re.compile(r"GE(MS|HC)?(?![A-Z])|GENERAL ELECTRIC")
_PARALLEL = 0.99  # a cosine: directions within 8° are the same but for rounding and tilt
_SLACK = 2  # bins by which the heads' positions may miss one axis


class _Top(NamedTuple):
    """The top row of a head's first frame."""

    corner: Array  # its first pixel
    middle: Array  # its point that faces the axis
    inside: Array  # that point, moved in by the radius


class _Axis(NamedTuple):
    origin: Array
    reason: str
    across: bool = True  # whether x and y are known, and not z alone


def place(
    dataset: Any,
    sweeps: list[Sweep],
    frame: tuple[int, int],
    options: ReadOptions,
    reading: Reading,
) -> tuple[int, int]:
    """Sets the origin. Gives the steps, 1 or -1, that put rows and columns in the usual order."""
    height, width = (reading.geometry.get(name, 1.0) for name in ("slice_size", "bin_size"))
    half, flips, tops = (frame[1] - 1) / 2 * width, set(), []
    for sweep in (each for each in sweeps if each.turn == sweeps[0].turn):
        head = sweep.head
        cos, sin = np.cos(np.radians(sweep.start)), np.sin(np.radians(sweep.start))
        along, down, flip = _directions(head, np.array([-cos, sin, 0]), reading)
        flips.add(flip)
        corner = np.array(floats(head, "ImagePositionPatient"))
        if len(corner) == 3 and np.isfinite(corner).all():
            top = corner + corner.any() * (flip[0] < 0) * (frame[0] - 1) * height * down
            # Zeros stand for a position that is known along the axis alone.
            middle = top + corner[:2].any() * (half - zoom_center(head)[0]) * along
            radius = first(head, "RadialPosition") or first(sweep.rotation, "RadialPosition", 0)
            tops.append(_Top(top, middle, middle - radius * np.array([sin, cos, 0])))
    if len(flips) > 1:
        reading.doubt_values("the heads' frames lie different ways up; they are read as the usual")
    if options.origin is None:
        table = float(first(sweeps[0].rotation, "TableHeight", first(dataset, "TableHeight", 0)))
        axis = _axis(term(dataset, "Manufacturer"), tops, table, half, _SLACK * width, reading)
        origin = tuple((axis.origin.round(4) + 0.0).tolist())
        if any(origin):
            reading.scan["origin"] = origin
        reading.assumed.append(
            "the axis meets slice 0 at {:g}, {:g}, {:g}".format(*origin)
            + f", {axis.reason}; --origin overrides it"
        )
        if table and not axis.across:
            reading.conflict(
                f"the Table Height of {table:g} mm is not used, as the file does not say from "
                "where it is measured; check that a CT lands on the activity, or pass --origin"
            )
    return flips.pop() if len(flips) == 1 else (1, 1)


def _directions(head: Any, usual: Array, reading: Reading) -> tuple[Array, Array, tuple[int, int]]:
    """Of the rows and of the columns as the head states them, and the flips that they call for."""
    stated, feet = np.array(floats(head, "ImageOrientationPatient")), np.array([0, 0, -1.0])
    if len(stated) != 6 or not np.allclose(
        np.linalg.norm(stated.reshape(2, 3), axis=1), 1, atol=0.01
    ):
        if len(stated):
            reading.conflict("Image Orientation holds no two directions; the angles are used")
        return usual, feet, (1, 1)
    along, down = stated[:3], stated[3:]
    if down @ feet < -_PARALLEL and abs(along @ usual) > _PARALLEL:
        reading.assume("the frames lie foot to head, and are turned over")
        return along, down, (-1, 1 if along @ usual > 0 else -1)
    if down @ feet < _PARALLEL or along @ usual < _PARALLEL:
        reading.conflict(
            "Image Orientation does not fit a head's Start Angle; the angles are used, with rows "
            "from head to foot, so check left and right"
        )
    return along, down, (1, 1)


def _axis(
    maker: str, tops: list[_Top], table: float, half: float, slack: float, reading: Reading
) -> _Axis:
    stated = [each for each in tops if each.corner.any()]
    standard = _by_the_standard(stated, slack)
    across = any(each.corner[:2].any() for each in stated)
    if "SIEMENS" in maker and tops and table and not across and (standard or not stated):
        z = standard.origin[2] if standard else 0
        return _Axis(np.array([0, -table, z]), "by Siemens' convention that y is -Table Height")
    if not stated:
        return _Axis(np.zeros(3), "as no position is stated", across=False)
    # Heads that meet in one axis bear the standard out, as does an axis at x = y = 0.
    borne_out = standard and (len(stated) > 1 or np.abs(standard.origin[:2]).max() <= slack)
    if _GE.match(maker) and stated[0].corner[:2].any() and not borne_out:
        reason = "by GE's convention that Image Position is the volume's corner voxel"
        return _Axis(stated[0].corner + np.array([half, half, 0]), reason)
    if standard is None:
        reading.conflict(
            "the heads' positions give no one axis; it is put at x = y = 0, so check that a CT "
            "lands on the activity, or pass --origin"
        )
        return _Axis(stated[0].middle * (0, 0, 1), "by the first head's z alone", across=False)
    return standard if across else _Axis(standard.origin, "as only z is stated", across=False)


def _by_the_standard(tops: list[_Top], slack: float) -> _Axis | None:
    """A frame's position may lie in a plane through the axis, or on the camera's face."""
    for points, where in (
        ([each.middle for each in tops], "in a plane through the axis"),
        ([each.inside for each in tops], "on the camera's face"),
    ):
        if points and np.ptp(points, axis=0).max() <= slack:
            reason = f"taking Image Position as a frame's first pixel, {where}"
            return _Axis(np.mean(points, axis=0), reason)
    return None
