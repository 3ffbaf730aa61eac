"""A folder for each scanner. Its geometry is listed here, which loads no kernels."""

from typing import Any

from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.scanners.cone.geometry import ConeBeam
from daskrecon.scanners.crystals.geometry import CrystalTable
from daskrecon.scanners.custom.geometry import CustomGeometry
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.fan.geometry import FanBeam
from daskrecon.scanners.line_sources.geometry import LineSources
from daskrecon.scanners.multi_bed.geometry import MultiBedGeometry
from daskrecon.scanners.parallel.geometry import ParallelBeam
from daskrecon.scanners.pinhole.geometry import Pinhole
from daskrecon.scanners.ring.geometry import DetectorRing
from daskrecon.scanners.tof.geometry import TimeOfFlight

GEOMETRIES: dict[str, type[Geometry]] = {
    "parallel": ParallelBeam,
    "ring": DetectorRing,
    "time-of-flight": TimeOfFlight,
    "line-sources": LineSources,
    "cylinder": DetectorCylinder,
    "crystals": CrystalTable,
    "fan": FanBeam,
    "cone": ConeBeam,
    "pinhole": Pinhole,
    "joint": MultiBedGeometry,
    "custom": CustomGeometry,
}
CONVERGING = "fan", "cone", "pinhole"
PAIRS = "cylinder", "crystals"


def geometry_from_json(fields: dict[str, Any]) -> Geometry:
    if fields.get("name") not in GEOMETRIES:
        raise InputError(
            f"the geometry should be one of {', '.join(GEOMETRIES)}, but is "
            f"{fields.get('name')!r}; a newer daskrecon may know it"
        )
    if fields["name"] == "cylinder" and "preset" in fields:
        changes = {name: value for name, value in fields.items() if name != "preset"}
        return DetectorCylinder.preset(fields["preset"], **changes)
    return GEOMETRIES[fields["name"]](**fields)
