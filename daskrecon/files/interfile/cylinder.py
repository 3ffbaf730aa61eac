"""STIR's PET sinograms with their oblique segments and time bins kept."""

from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.base import EnergyWindow, Reading
from daskrecon.files.interfile.data import open_data, read_scale
from daskrecon.files.interfile.header import Header, normalized
from daskrecon.files.interfile.pet import (
    arc_corrected_bin_size,
    is_arc_corrected,
    name_unused_pet,
    read_axes,
    read_radius,
    read_segments,
    time_bins_of,
)
from daskrecon.files.interfile.position import KNOWN, read_placement
from daskrecon.files.interfile.segmented import Segmented
from daskrecon.files.interfile.study import LEVELS, read_window
from daskrecon.files.options import ReadOptions
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.presets import PRESETS
from daskrecon.scanners.cylinder.segments import Segments, as_span
from daskrecon.scanners.pairs.geometry import MM_PER_PS

_MASHING = "TOF mashing factor", "%TOF mashing factor"
_UNMASHED = "maximum number of (unmashed) TOF time bins", "number of TOF time bins"
_WIDTH = "size of unmashed TOF time bins (ps)", "size of timing bin (ps)"
_RESOLUTION = "TOF timing resolution (ps)", "timing resolution (ps)"


def read_cylinder(header: Header, options: ReadOptions) -> Reading:
    reading, times = Reading("Interfile PET"), time_bins_of(header)
    views, bins, axial = read_axes(header)
    planes, lows, highs = read_segments(header, axial)
    data = open_data(header, (times * sum(planes), views, bins), reading)
    order, before = np.argsort(lows, kind="stable").tolist(), np.cumsum([0, *planes]).tolist()
    firsts = tuple(
        tuple(place * sum(planes) + before[at] for at in order)
        for place in _time_order(header, times)
    )
    sizes = tuple(planes[at] for at in order)
    counts = Segmented(data, sizes, firsts, axial == 2, read_scale(header))
    reading.windows = [EnergyWindow(counts.lazy(), *read_window(header, 0, 1))]
    segments = tuple((int(lows[at]), int(highs[at])) for at in order)
    try:
        fields = _geometry(header, views, bins, segments) | _timing(header, times)
    except InputError:
        if options.geometry is None:
            raise
        fields = {}
    describe_cylinder(header, fields, sizes, reading)
    if "transmission" in header.says("PET data type") and options.kind is None:
        reading.scan["kind"] = "transmission"
    name_unused_pet(header, True, reading)
    return reading


def describe_cylinder(
    header: Header, fields: dict[str, Any], sizes: tuple[int, ...], reading: Reading
) -> None:
    """Hold the geometry's `fields` against each segment's planes."""
    reading.placement = read_placement(header, reading)
    for keys in LEVELS, [f"%{key} (keV)" for key in LEVELS]:
        levels = [found[0] for key in keys if (found := header.numbers_in(key))]
        if len(levels) == 2 and 0 < levels[0] < levels[1]:
            reading.energy["levels"] = levels
    if 0 < (resolution := header.number("energy resolution") or 0) < 1:
        reading.energy["resolution"] = resolution
    reading.geometry = {"name": "cylinder"}
    if not fields:
        return
    try:
        geometry = DetectorCylinder(**fields)
    except InputError as error:
        raise header.error(str(error)) from None
    if tuple(expected := geometry.row_table.sizes) != sizes:
        raise header.error(
            f"{geometry.rings} rings with ring differences {geometry.ring_differences!s:.60} make "
            f"segments of {expected!s:.60} planes, but the header has {list(sizes)!s:.60}; correct "
            "'number of rings', or the segments"
        )
    reading.geometry = geometry.to_json()


def _geometry(header: Header, views: int, bins: int, segments: Segments) -> dict[str, Any]:
    detectors = header.whole("number of detectors per ring", least=8)
    rings, spacing = header.whole("number of rings"), header.number("distance between rings (cm)")
    if spacing is None or spacing <= 0:
        raise header.error("oblique lines need a positive 'distance between rings (cm)'")
    if detectors % (2 * views):
        raise header.error(
            f"'number of detectors per ring' is {detectors}, which do not make {views} views"
        )
    fields: dict[str, Any] = {"detectors": detectors, "rings": rings, "bins": bins}
    fields |= {"radius": read_radius(header), "ring_spacing": 10 * spacing} | as_span(segments)
    fields["mashing"] = detectors // (2 * views)
    fields["view_offset"] = header.number("view offset (degrees)") or 0.0
    if is_arc_corrected(header):
        if (size := arc_corrected_bin_size(header)) is None:
            raise header.error("arc-corrected data need an 'effective central bin size (cm)'")
        fields |= {"arc_corrected": True, "bin_size": size}
    for name in header.says("originating system", "scanner type") & KNOWN.keys():
        known = PRESETS[KNOWN[name]]
        if (known["detectors"], known["rings"]) == (detectors, rings):
            fields |= {key: known[key] for key in known if key.startswith("virtual")}
    return fields


def _timing(header: Header, times: int) -> dict[str, Any]:
    if times == 1:
        return {}
    mashing = header.whole(*_MASHING, default=1)
    if (unmashed := header.whole(*_UNMASHED, default=times * mashing)) // mashing != times:
        raise header.error(
            f"{unmashed} time bins with a '{_MASHING[0]}' of {mashing} make {unmashed // mashing}, "
            f"but 'matrix size [5]' is {times}"
        )
    width, resolution = (header.number(*keys) or 0.0 for keys in (_WIDTH, _RESOLUTION))
    if min(width, resolution) <= 0:
        raise header.error(f"time of flight needs a positive '{_WIDTH[0]}' and '{_RESOLUTION[0]}'")
    lengths = {"time_bin_size": mashing * width * MM_PER_PS, "along_fwhm": resolution * MM_PER_PS}
    return lengths | {"time_bins": times}


def _time_order(header: Header, times: int) -> list[int]:
    """Where each time bin lies in the file, from the most negative."""
    if times > 1 and normalized(header.text("matrix axis label [5]") or "") != "timingpositions":
        raise header.error("a fifth axis should be labeled 'timing positions'; export one frame")
    stated = header.numbers("TOF bin order") or list(range(times))
    if sorted(stated) != [min(stated) + at for at in range(times)]:
        raise header.error(f"'TOF bin order' should name each of {times} bins, not {stated!s:.60}")
    return list(np.argsort(stated).tolist())
