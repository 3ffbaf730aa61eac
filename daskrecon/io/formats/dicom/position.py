"""Where the rotation axis of a DICOM NM scan lies: in the patient, and on the detector."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.io.formats.base import Reading
from daskrecon.io.formats.dicom.header import first, floats, values_of


def place(
    dataset: Any, heads: Sequence[tuple[Any, float]], frame: tuple[int, int], reading: Reading
) -> tuple[int, int]:
    """Sets the origin and the center, from each head's item and start angle.

    Gives the steps, 1 or -1, that bring the rows and the columns into the usual order.
    """
    height, width = (reading.geometry.get(name, 1.0) for name in ("slice_size", "bin_size"))
    flips, middles, faces = set(), [], []
    for head, start in heads:
        cos, sin = np.cos(np.radians(start)), np.sin(np.radians(start))
        along, down, flip = _directions(head, np.array([-cos, sin, 0]), reading)
        flips.add(flip)
        corner = np.array(floats(head, "ImagePositionPatient"))
        if len(corner) == 3 and corner.any():
            top = corner + (flip[0] < 0) * (frame[0] - 1) * height * down
            # Zeros stand for a position that is known along the axis alone.
            middles.append(top + corner[:2].any() * (frame[1] - 1) / 2 * width * along)
            faces.append(middles[-1] - first(head, "RadialPosition", 0) * np.array([sin, cos, 0]))
    if len(flips) > 1:
        reading.conflict("the heads' frames lie different ways up; they are read as the usual")
    flip = flips.pop() if len(flips) == 1 else (1, 1)
    _origin(middles, faces, 2 * width, reading)
    offsets = {float(first(head, "CenterOfRotationOffset", 0)) for head, _ in heads}
    if any(offsets) and "COR" not in values_of(dataset, "CorrectedImage"):
        if np.ptp(list(offsets)) > width / 4:
            reading.conflict("the heads' centers of rotation differ, and are uncorrected", "center")
        shift = flip[1] * float(np.mean(list(offsets))) / width
        reading.geometry["center"] = (frame[1] - 1) / 2 + shift
    return flip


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
    if down @ feet < -0.99 and abs(along @ usual) > 0.99:
        reading.assumed.append("the frames lie foot to head, and are turned over")
        return along, down, (-1, 1 if along @ usual > 0 else -1)
    if down @ feet < 0.99 or along @ usual < 0.99:
        reading.conflict(
            "Image Orientation does not fit a head's Start Angle; the angles are used, with rows "
            "from head to foot, so check left and right"
        )
    return along, down, (1, 1)


def _origin(middles: list[Array], faces: list[Array], slack: float, reading: Reading) -> None:
    """A frame's position may lie in a plane through the axis, or on the camera's face."""
    if not middles:
        reading.assumed.append("no position is stated, so the axis meets slice 0 at 0, 0, 0")
        return
    agreeing = [points for points in (middles, faces) if np.ptp(points, axis=0).max() <= slack]
    if not agreeing:
        reading.conflict("the heads' positions give no one axis; it is put at x = y = 0")
    origin = np.mean(agreeing[0], axis=0) if agreeing else middles[0] * (0, 0, 1)
    reading.scan["origin"] = tuple((origin.round(4) + 0.0).tolist())
    reading.assumed.append(
        "the axis meets slice 0 at {:g}, {:g}, {:g}; --origin overrides it".format(
            *reading.scan["origin"]
        )
    )
