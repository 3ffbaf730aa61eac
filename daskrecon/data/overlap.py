"""A scan with overlapping beams, as a model that ignores the overlap sees it."""

from daskrecon.arrays import plain
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.scanners.line_sources.geometry import LineSources


def without_overlap(scan: Scan) -> Scan:
    if isinstance(scan.geometry, LineSources):
        lit = plain(scan.geometry.profile.any(axis=1)).reshape(1, 1, -1)
        layers = scan.layers | {"blank": scan.layers["blank"].sum(axis=-1)}
        layers["efficiency"] = lit * layers.get("efficiency", 1)
        return scan.holding(layers).with_geometry(scan.geometry.as_parallel())
    if scan.geometry.sources > 1:
        raise InputError(
            "your own matrices have no parallel strips to fall back on; keep the overlap"
        )
    return scan
