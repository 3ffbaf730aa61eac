"""The check of a list on a table of crystals, which has no views to compare."""

import numpy as np

from daskrecon.checks.event_times import reversed_times
from daskrecon.checks.finding import Finding
from daskrecon.data.scan import Scan

OF_CRYSTALS = "the sign of a list's times of flight alone, for a table of crystals"
_MOST_EVENTS = 400_000


def crystal_findings(scan: Scan) -> list[Finding]:
    geometry, events = scan.geometry.pet_3d, scan.measurements[0].events
    if events is None or not geometry.along_fwhm or not geometry.time_bin_size:
        return []
    centers, parts, found = (geometry.time_edges[1:] + geometry.time_edges[:-1]) / 2, [], 0
    for view in np.random.default_rng(0).permutation(len(events.sizes)).tolist():
        addresses, counts = events.counted(view)
        stride = 1 + len(counts) * 16 // _MOST_EVENTS
        row, index, time = (each.astype(int) for each in events.places(addresses[::stride]))
        first, second = (
            geometry.centered[each] for each in geometry.crystals_of(np.array(view), row, index)
        )
        towards = (first - second) / np.linalg.norm(first - second, axis=1, keepdims=True)
        parts.append(((first + second) / 2, towards, centers[time], counts[::stride]))
        if (found := found + len(row)) > _MOST_EVENTS:
            break
    middles, ways, offsets, counts = map(np.concatenate, zip(*parts, strict=True))
    cell = max(geometry.along_fwhm, geometry.time_bin_size) / 2
    return reversed_times(middles, ways, offsets, counts, cell)
