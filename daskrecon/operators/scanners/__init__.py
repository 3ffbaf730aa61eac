"""Which matrix and which operators each kind of geometry has."""

from daskrecon.geometry.base import Geometry
from daskrecon.operators.scanners.base import Scanner
from daskrecon.operators.scanners.flight import FlightScanner
from daskrecon.operators.scanners.line_sources import LineSourceScanner
from daskrecon.operators.scanners.parallel import ParallelScanner
from daskrecon.operators.scanners.ring import RingScanner

_SCANNERS: dict[str, type[Scanner]] = {
    "parallel": ParallelScanner,
    "ring": RingScanner,
    "time-of-flight": FlightScanner,
    "line-sources": LineSourceScanner,
    "custom": Scanner,
}


def scanner_of(geometry: Geometry) -> Scanner:
    return _SCANNERS[geometry.name](geometry)
