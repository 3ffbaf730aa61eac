"""A background or an efficiency from a file, which must be laid out as the scan is."""

from typing import Any

import numpy as np

from daskrecon.arrays import divide
from daskrecon.data.frames import Stack
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Reading
from daskrecon.files.interfile.pet import FACTORS
from daskrecon.files.options import ReadOptions
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.regions import scaled
from daskrecon.opening.energy_windows import window_doubts
from daskrecon.opening.inputs import as_number, like_the_rings, read_counts
from daskrecon.scanners.cylinder.geometry import DetectorCylinder

# Headers round lengths and angles, and some leave the depth of interaction out of the radius.
_ROUNDED = {"radius": 0.03, "ring_spacing": 0.002, "sampling": 0.03}
_SAME_DEGREES = 0.05


def read_layer(
    name: str, value: Any, options: ReadOptions, scan: Reading, geometry: Geometry
) -> Any:
    is_3d = geometry.name == "cylinder"
    reading = read_counts(as_number(value), options.replace(fully_3d=is_3d or None))
    for doubt in *reading.value_doubts, *window_doubts(reading, options.window):
        if name != "norm" or FACTORS not in doubt:
            warn(f"of {value}, {doubt}")
    if reading.counts is None:
        raise InputError(f"the --{name} should be a sinogram, but is a list; convert it first")
    if reading.stack and not (scan.stack or options.frame_durations):
        raise InputError(f"the --{name} has {len(reading.stack)} frames, but the scan has none")
    if reading.stack:
        return Stack(_fitted(name, each, reading, scan, geometry) for each in reading.stack)
    return _fitted(name, reading.counts, reading, scan, geometry)


def _fitted(name: str, values: Any, reading: Reading, scan: Reading, geometry: Geometry) -> Any:
    if reading.geometry.get("name") == "cylinder":
        source = f"the --{name}"
        if not isinstance(geometry, DetectorCylinder):
            raise InputError(f"{source} is a 3-D sinogram, and the scan is not; pass --fully-3d")
        if "detectors" in reading.geometry:
            _check_scanner(source, DetectorCylinder(**reading.geometry), geometry)
        if name == "background" and geometry.time_bins and values.ndim == 3:
            scan.assume(
                f"the background is shared equally among the {geometry.time_bins} time bins"
            )
            values = scaled(values, 1 / geometry.time_bins)
    if name == "efficiency" and reading.weights is not None:
        # Counts add up in rebinning, but an efficiency is the mean of its parts.
        values = values * divide(np.float32(1), reading.weights)
    return like_the_rings(values, reading, scan)


def _traits(geometry: DetectorCylinder) -> dict[str, Any]:
    return {
        "detectors in a ring": geometry.detectors,
        "rings": geometry.rings,
        "segments": geometry.ring_differences,
        "view mashing": geometry.mashing,
        "bins": geometry.bins,
        "arc correction": geometry.arc_corrected,
        "radius": geometry.radius,
        "ring_spacing": geometry.ring_spacing,
        "sampling": geometry.sampling,
    }


def _check_scanner(source: str, layer: DetectorCylinder, scan: DetectorCylinder) -> None:
    theirs, ours = _traits(layer), _traits(scan)
    if scan.ring_positions:  # a header spreads such rings evenly
        del ours["ring_spacing"]
    different = {
        name: (theirs[name], value)
        for name, value in ours.items()
        if (
            abs(theirs[name] / value - 1) > _ROUNDED[name]
            if name in _ROUNDED
            else theirs[name] != value
        )
    }
    if abs(layer.view_offset - scan.view_offset) > _SAME_DEGREES:
        different["view offset"] = layer.view_offset, scan.view_offset
    edges = layer.time_edges, scan.time_edges
    if layer.time_bins and (layer.time_bins != scan.time_bins or not np.allclose(*edges, 0.01)):
        different["time bins"] = layer.describe()["time bins"], scan.describe().get("time bins")
    for name, (found, wanted) in different.items():
        what = "span" if name == "segments" else "scanner or sinogram"
        raise InputError(
            f"{source} is of another {what} than the scan: its {name.replace('_', ' ')} should "
            f"be {wanted!s:.70}, but the header has {found!s:.70}; make it from the scan's header"
        )
