"""Which matrix and which operators each kind of geometry has."""

from daskrecon.geometry.base import Geometry
from daskrecon.operators.scanners.base import Scanner
from daskrecon.operators.scanners.parallel import ParallelScanner

_SCANNERS: dict[str, type[Scanner]] = {"parallel": ParallelScanner, "custom": Scanner}


def scanner_of(geometry: Geometry) -> Scanner:
    return _SCANNERS[geometry.name](geometry)
