"""The bin that the rotation axis falls on, by Center of Rotation Offset and Zoom Center."""

from typing import Any

import numpy as np

from daskrecon.files.base import Reading
from daskrecon.files.dicom.header import first, floats, terms
from daskrecon.files.dicom.sweeps import Sweep
from daskrecon.files.options import ReadOptions

_SAME_CENTER = 0.25  # bins: a smaller difference blurs less than interpolating would


def zoom_center(head: Any) -> tuple[float, float]:
    """How far the frame's middle lies right of and below the camera's, in mm."""
    right, down, *_ = *floats(head, "ZoomCenter"), 0.0, 0.0
    return right, down


def find_shifts(
    dataset: Any,
    sweeps: list[Sweep],
    row: tuple[int, float, int],
    options: ReadOptions,
    reading: Reading,
) -> list[float]:
    """Sets the center, and gives the bins that each view must move by to share it.

    `row` has the number of bins, their size, and -1 if they will be reversed.
    """
    bins, width, flip = row
    corrected = "COR" in terms(dataset, "CorrectedImage")
    offsets = np.array([float(first(each.head, "CenterOfRotationOffset", 0)) for each in sweeps])
    offsets = np.zeros_like(offsets) if corrected else offsets
    rights, downs = np.transpose([zoom_center(each.head) for each in sweeps])
    if np.ptp(downs) > _SAME_CENTER * width:
        reading.doubt_values(
            f"the heads' Zoom Centers lie {np.ptp(downs):g} mm apart along the axis; their rows "
            "are not lined up"
        )
    places, shifts = (offsets - rights) / width, np.zeros(len(sweeps))
    differ = np.ptp(places) > _SAME_CENTER
    if options.given("center", "geometry"):
        if differ:
            reading.conflict(
                "by Center of Rotation Offset and Zoom Center, the heads' centers are "
                f"{np.ptp(places):.2g} bins apart; as a center is given, they are not lined up"
            )
    elif offsets.any() or rights.any() or downs.any():
        middle = (bins - 1) / 2
        center = middle + flip * float(places[0] if differ else np.unique(places).mean())
        if places.any():
            reading.geometry["center"] = center
        outcome = (
            f"puts the axis at bin {center:g} (the middle is {middle:g}); --center overrides it"
        )
        if rights.any() or downs.any():
            reading.conflict(
                f"the Zoom Center, read as {rights[0]:g} mm to the right and {downs[0]:g} mm "
                f"down, {outcome}"
            )
        if offsets.any():
            reading.assume(f"the Center of Rotation Offset of {offsets[0]:g} mm {outcome}")
        if differ:
            shifts = places[0] - places
            reading.doubt_values(
                f"the heads' centers of rotation are {np.ptp(places):.2g} bins apart; the frames "
                "are moved to the first head's, by interpolation, unless --center is given"
            )
    return [float(each) for each in np.repeat(shifts, [len(each.views) for each in sweeps])]
