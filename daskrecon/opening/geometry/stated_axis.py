"""The axis that a beamline's file states, held against the data.

The value is often an estimate from motors, and writers count it from the first pixel or from the
middle.
"""

from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.options import ReadOptions
from daskrecon.opening.geometry.center import with_center

# Bins: about what the search in the data can tell apart.
_SAME = 0.25
# Bins: what counting from a pixel's edge, or from 1, accounts for.
_NEAR = 1.0
# An axis is seldom nearer than this share of the detector to its edge, so a value that would put
# it there is taken to count from the middle.
_RIM = 0.25


def with_axis(scan: Scan, reading: Reading, options: ReadOptions) -> Scan:
    if reading.stated_axis is None:
        return with_center(scan, reading, options)
    (name, value), bins = reading.stated_axis, scan.geometry.sinogram_shape[1]
    middle, said = (bins - 1) / 2, f"{name} is {value:g}"
    readings = [at for at in (value, middle + value) if 0 <= at <= bins - 1]
    try:
        searched = with_center(scan, Reading(reading.format), options.replace(center="auto"))
        found = searched.geometry.to_json()["center"]
    except InputError:
        found = None
    if found is not None:
        nearest = min(readings, key=lambda at: abs(at - found), default=value)
        center = next((at for at in (nearest, middle) if abs(at - found) <= _SAME), found)
        doubt = abs(nearest - found) > _NEAR
        outcome = f"{said}, and by the data the axis is at bin {center:g}, which is used"
    elif not readings:
        center, doubt, outcome = middle, True, f"{said}, off the detector, so the middle is used"
    else:
        center = value if value >= _RIM * bins else readings[-1]
        doubt = center != value and value != 0
        counted = "the first pixel" if center == value else "the middle"
        outcome = f"{said}, which is taken to count from {counted}: the axis is at bin {center:g}"
    (reading.conflict if doubt else reading.assumed.append)(f"{outcome}; --center overrides it")
    return scan.with_geometry(scan.geometry.replace(center=center)) if center != middle else scan
