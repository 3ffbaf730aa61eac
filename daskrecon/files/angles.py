"""The views' angles, from a range or from a list in a file."""

import math

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.units import degrees

# Degrees. The encoder of a stage that stands still jitters by less.
_STILL = 0.01


def from_range(text: str, views: int) -> Array:
    """ "START:STOP", with STOP left out."""
    try:
        start, stop = map(float, text.split(":"))
    except ValueError:
        start = stop = math.nan
    if not math.isfinite(stop - start) or start == stop:
        raise InputError(f"angles should be START:STOP in degrees or a file, but are {text!r}")
    return np.linspace(start, stop, views, endpoint=False)


def take_angles(reading: Reading, name: str, values: Array, units: str) -> None:
    """Gives `reading` the list called `name`, or says why only --angles will do."""
    factor = degrees(units) if units else 1.0
    angles = np.ravel(values).astype(np.float64) * (factor or 1.0)
    if factor is None:
        reading.conflict(f"{name} should be in degrees or radians, not {units:.20}", "angles")
    if not np.isfinite(angles).all():
        reading.conflict(f"{name} should hold an angle for each view, but holds NaN", "angles")
    elif len(angles) > 1 and np.ptp(angles) < _STILL:
        reading.conflict(
            f"{name} should hold the angle of each view, but has all {len(angles)} at "
            f"{angles[0]:g}°, as if the rotation was not recorded",
            "angles",
        )
    else:
        reading.geometry["angles"] = angles
