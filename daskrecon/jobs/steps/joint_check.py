"""The check of joined scans: each part by itself, and the beds where they overlap."""

import itertools
from collections.abc import Callable

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.finding import Finding
from daskrecon.data.parts import parts_of
from daskrecon.data.scan import Scan
from daskrecon.lazy.arrays import computed
from daskrecon.scanners.joint.geometry import JointGeometry

# The ends of a camera's field count a little less, and orbits differ from bed to bed.
_ALIKE = 0.1
_SURE = 5.0


def joint_findings(scan: Scan, findings_of: Callable[[Scan], list[Finding]]) -> list[Finding]:
    geometry, scans = scan.geometry, parts_of(scan)
    assert isinstance(geometry, JointGeometry)
    found = [
        Finding(cause, f"in {part.label}, {message}")
        for part, own in zip(geometry.parts, scans, strict=True)
        for cause, message in findings_of(own)
    ]
    if scans[0].geometry.extent:
        return found
    profiles = [*map(_profile, scans)]
    for (one, upper), (other, lower) in itertools.pairwise(
        zip(geometry.parts, profiles, strict=True)
    ):
        shared = np.arange(geometry.rows) + (other.first_slice - one.first_slice)
        shared = shared[shared <= geometry.rows - 1][1:-1]
        if one.peak != other.peak or not len(shared):
            continue
        above = np.array([np.interp(shared, np.arange(geometry.rows), each) for each in upper])
        below = lower[:, 1 : len(shared) + 1]
        live = (above[1] > 0) & (below[1] > 0)
        (a, a_variance), (b, b_variance) = (each[:, live].sum(axis=1) for each in (above, below))
        if abs(a - b) > max(_ALIKE * max(a, b), _SURE * np.sqrt(a_variance + b_variance)):
            message = (
                f"where they overlap, {other.label} counts {divide(b, a):.2f} times what "
                f"{one.label} does; see whether their positions (--bed-positions), durations and "
                "times are right"
            )
            found.append(Finding("beds", message))
    return found


def _profile(scan: Scan) -> Array:
    """(2, row): the net counts over the efficiency, and their variance."""
    shape = scan.layers["counts"].shape
    counts, background, efficiency = (
        np.broadcast_to(computed(scan.layers.get(name, np.zeros(()))), shape).sum((0, 2), float)
        for name in ("counts", "background", "efficiency")
    )
    return np.array([divide(counts - background, efficiency), divide(counts, efficiency**2)])
