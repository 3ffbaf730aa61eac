"""The scanners whose figures are public."""

from typing import Any

from daskrecon.scanners.pairs.geometry import MM_PER_PS

# Radii include the mean depth of interaction. Siemens' are as STIR has them, and GE's as
# parallelproj does. The timing resolutions are published measurements.
PRESETS: dict[str, dict[str, Any]] = {
    "mmr": {
        "detectors": 504,
        "rings": 64,
        "radius": 335.0,
        "ring_spacing": 4.0625,
        "bins": 344,
        "span": 11,
        "max_ring_difference": 60,
        "virtual_detectors": range(0, 504, 9),
    },
    "mct": {
        "detectors": 672,
        "rings": 55,
        "radius": 428.0,
        "ring_spacing": 4.054,
        "bins": 400,
        "span": 11,
        "max_ring_difference": 49,
        "mashing": 2,
        "virtual_detectors": range(0, 672, 14),
        "virtual_rings": (13, 27, 41),
        "time_bins": 13,
        "time_bin_size": 312.5 * MM_PER_PS,
        "along_fwhm": 540 * MM_PER_PS,
    },
    "discovery-mi": {
        "detectors": 544,
        "rings": 36,
        "radius": 380.56,
        "ring_spacing": 5.31556,
        "ring_positions": [5.31556 * ring + 2.8 * (ring // 9) for ring in range(36)],
        "bins": 415,
        "span": 2,
        "view_offset": -4.399,
        "flat_blocks": 34,
        "crystal_pitch": 4.03125,
        "time_bins": 29,
        "time_bin_size": 13 * 13.02 * MM_PER_PS,
        "along_fwhm": 385 * MM_PER_PS,
    },
}
