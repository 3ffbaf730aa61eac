"""A scan with overlapping beams, as a model that ignores the overlap sees it."""

from daskrecon.errors import InputError
from daskrecon.geometry.line_sources import LineSources
from daskrecon.scans.scan import Scan


def without_overlap(scan: Scan) -> Scan:
    if isinstance(scan.geometry, LineSources):
        layers = scan.layers | {"blank": scan.layers["blank"].sum(axis=-1)}
        return scan.changed(geometry=scan.geometry.as_parallel(), layers=layers)
    if scan.geometry.sources > 1:
        raise InputError(
            "your own matrices have no parallel strips to fall back on; keep the overlap"
        )
    return scan
