"""The angle and the radius of each view of a DICOM NM scan."""

from collections import Counter

import numpy as np

from daskrecon.arrays import Array
from daskrecon.files.base import Reading
from daskrecon.files.dicom.header import first, floats, term
from daskrecon.files.dicom.sweeps import Sweep

# CCW is not in the standard, but is written, and can mean nothing else.
_SIGNS = {"CC": 1, "CCW": 1, "CW": -1}
_MOST_ROUNDING = 0.01  # of an Angular Step: 2.8125 is written as 2.8
_WHOLE = 1e-3  # steps: an arc this close to a whole number of them shows no rounding


def angles_of(sweeps: list[Sweep], reading: Reading) -> Array:
    """In our sense."""
    heads = Counter(each.turn for each in sweeps)
    parts = [each.start + _step(each, heads[each.turn], reading) * each.views for each in sweeps]
    return np.concatenate(parts) - 180


def _step(sweep: Sweep, heads: int, reading: Reading) -> float:
    rotation, count = sweep.rotation, len(sweep.views)
    step, arc = float(first(rotation, "AngularStep", 0)), float(first(rotation, "ScanArc", 0))
    direction = term(rotation, "RotationDirection")
    if not 0 < step < np.inf or direction not in _SIGNS:
        reading.conflict(
            "a rotation should have a positive Angular Step and a direction of CW or CC, but has "
            f"{step:g} and {direction or 'none':.10}",
            "angles",
        )
        return 360 / count
    declared = first(rotation, "NumberOfFramesInRotation", count)
    if declared in (count, count * heads):
        step = _unrounded(step, arc, (count, count * heads), reading)
    else:
        reading.conflict(f"a rotation declares {declared} frames, but a head has {count}")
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
    return step * _SIGNS[direction]


def _unrounded(step: float, arc: float, counts: tuple[int, int], reading: Reading) -> float:
    """The standard calls the step nominal, and its rounding would add up over the views."""
    if arc not in (90, 180, 360) or abs((arc / step + 0.5) % 1 - 0.5) < _WHOLE:
        return step
    for exact in np.divide(arc, counts).tolist():
        if abs(exact / step - 1) < _MOST_ROUNDING:
            reading.assume(f"the Angular Step of {step:g}° is taken as {exact:g}°, by the Scan Arc")
            return float(exact)
    return step


def radii_of(sweeps: list[Sweep], reading: Reading) -> Array | None:
    stated, parts = [_stated_radii(each, sweeps[0]) for each in sweeps], []
    if not any(radii.any() for radii in stated):
        return None
    for radii, sweep in zip(stated, sweeps, strict=True):
        if len(radii) not in (1, sweep.views.max() + 1) or not radii.min() > 0:
            reading.conflict(
                "each head should have one positive Radial Position, or one for each of its "
                f"{len(sweep.views)} views, but one has {np.sum(radii > 0)}; they are not used"
            )
            return None
        parts.append(radii[sweep.views % len(radii)])
    radii = np.concatenate(parts)
    return radii if np.ptp(radii) else radii[:1]


def _stated_radii(sweep: Sweep, earliest: Sweep) -> Array:
    """A head's own, unless a later rotation says that the orbit has changed."""
    own, shared = (floats(item, "RadialPosition") for item in (sweep.head, sweep.rotation))
    moved = sweep.turn != earliest.turn and shared != floats(earliest.rotation, "RadialPosition")
    return np.array(shared if not any(own) or (moved and any(shared)) else own)
