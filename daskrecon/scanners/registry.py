"""The physics of each kind of geometry: its matrix, its operators and its formulas."""

from collections.abc import Callable
from typing import Any

from daskrecon.geometry.base import Geometry
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.converging.scanner import ConvergingScanner
from daskrecon.scanners.crystals.scanner import CrystalScanner
from daskrecon.scanners.custom.scanner import CustomScanner
from daskrecon.scanners.cylinder.scanner import CylinderScanner
from daskrecon.scanners.fan.scanner import FanScanner
from daskrecon.scanners.line_sources.scanner import LineSourceScanner
from daskrecon.scanners.multi_bed.scanner import MultiBedScanner
from daskrecon.scanners.pairs.scanner import PairScanner
from daskrecon.scanners.parallel.scanner import ParallelScanner
from daskrecon.scanners.pinhole.scanner import PinholeScanner
from daskrecon.scanners.ring.scanner import RingScanner
from daskrecon.scanners.tof.scanner import TofScanner

_SCANNERS: dict[str, Callable[[Any], Scanner]] = {
    "parallel": ParallelScanner,
    "ring": RingScanner,
    "time-of-flight": TofScanner,
    "line-sources": LineSourceScanner,
    "cylinder": CylinderScanner,
    "crystals": CrystalScanner,
    "fan": FanScanner,
    "cone": ConvergingScanner,
    "pinhole": PinholeScanner,
    "joint": lambda geometry: MultiBedScanner(geometry, scanner_of),
    "custom": CustomScanner,
}


def scanner_of(geometry: Geometry) -> Scanner:
    return _SCANNERS[geometry.name](geometry)


def pair_scanner_of(geometry: Geometry) -> PairScanner:
    scanner = scanner_of(geometry)
    assert isinstance(scanner, PairScanner)
    return scanner
