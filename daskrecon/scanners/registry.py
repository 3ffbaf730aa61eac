"""The physics of each kind of geometry: its matrix, its operators and its formulas."""

from daskrecon.geometry.base import Geometry
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.custom.scanner import CustomScanner
from daskrecon.scanners.cylinder.scanner import CylinderScanner
from daskrecon.scanners.flight.scanner import FlightScanner
from daskrecon.scanners.line_sources.scanner import LineSourceScanner
from daskrecon.scanners.parallel.scanner import ParallelScanner
from daskrecon.scanners.ring.scanner import RingScanner

_SCANNERS: dict[str, type[Scanner]] = {
    "parallel": ParallelScanner,
    "ring": RingScanner,
    "time-of-flight": FlightScanner,
    "line-sources": LineSourceScanner,
    "cylinder": CylinderScanner,
    "custom": CustomScanner,
}


def scanner_of(geometry: Geometry) -> Scanner:
    return _SCANNERS[geometry.name](geometry)
