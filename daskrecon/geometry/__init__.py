"""Scanners and grids: frozen values that round-trip through JSON."""

from typing import Any

from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.custom import CustomGeometry
from daskrecon.geometry.flight import TimeOfFlight
from daskrecon.geometry.line_sources import LineSources
from daskrecon.geometry.parallel import ParallelBeam
from daskrecon.geometry.ring import DetectorRing

GEOMETRIES: dict[str, type[Geometry]] = {
    "parallel": ParallelBeam,
    "ring": DetectorRing,
    "time-of-flight": TimeOfFlight,
    "line-sources": LineSources,
    "custom": CustomGeometry,
}


def geometry_from_json(fields: dict[str, Any]) -> Geometry:
    if fields.get("name") not in GEOMETRIES:
        raise InputError(
            f"the geometry should be one of {', '.join(GEOMETRIES)}, but is "
            f"{fields.get('name')!r}; a newer daskrecon may know it"
        )
    return GEOMETRIES[fields["name"]](**fields)
