"""The simulated scans that have a name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskrecon.geometry.base import Geometry
from daskrecon.models.metadata import Kind
from daskrecon.phantoms import anatomy
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.line_sources.geometry import LineSources
from daskrecon.scanners.parallel.geometry import ParallelBeam
from daskrecon.scanners.ring.geometry import DetectorRing
from daskrecon.scanners.tof.geometry import TimeOfFlight


def _turn(views: int, extent: float) -> Any:
    return np.linspace(0, extent, views, endpoint=False)


def _camera(size: int, views: int = 120, **more: Any) -> Geometry:
    return ParallelBeam(angles=_turn(views, 360), bins=size, bin_size=384 / size, **more)


def _blurring_camera(size: int, views: int = 120) -> Geometry:
    return _camera(size, views, radius=200, psf=(1.5, 0.016))


def _beam(size: int, views: int = 180) -> Geometry:
    return ParallelBeam(angles=_turn(views, 180), bins=size, bin_size=416 / size)


def _ring(size: int, views: int | None = None) -> Geometry:
    return DetectorRing(detectors=2 * views if views else size, radius=100 * np.sqrt(2), size=size)


def _flight(size: int, views: int = 64) -> Geometry:
    timing = {"time_bins": 25, "time_bin_size": 16, "along_fwhm": 60, "across_fwhm": 10}
    return TimeOfFlight(angles=_turn(views, 180), bins=size, bin_size=320 / size, **timing)


def _sources(size: int, views: int = 60) -> Geometry:
    # Closer together and stronger in the middle, where the patient is thickest.
    half = np.cumsum([13.0, 27, 28, 29, 30, 31, 32]) * 1.04
    positions = np.concatenate([-half[::-1], half])
    return LineSources(
        angles=_turn(views, 180),
        bins=size,
        bin_size=4.8 * 128 / size,
        size=size,
        pixel_size=3.56 * 128 / size,
        positions=positions,
        strengths=0.5 ** (np.abs(np.arange(14) - 6.5) // 1 / 2),
        collimation=2.6,
        source_distance=1100,
        detector_distance=220,
    )


def _cylinder(size: int, views: int | None = None) -> Geometry:
    """Its bins span 384 mm of a ring of 600, unless the views ask for other detectors."""
    detectors = 2 * (views or round(1.13 * size))
    rings = {"rings": 16, "ring_spacing": 12, "span": 3, "max_ring_difference": 13}
    bins = max(2, round(0.443 * detectors))
    grid = {"size": size, "pixel_size": 384 / size}
    return DetectorCylinder(detectors=detectors, radius=300, bins=bins, **rings | grid)


class Preset(NamedTuple):
    phantom: Phantom
    geometry: Callable[..., Geometry] = _camera  # of a size, and perhaps a number of views
    counts: float = 5e5
    kind: Kind = "emission"
    attenuation: bool = False
    background: float = 0.0
    slices: int | None = None  # None for half the size


PRESETS = {
    "torso": Preset(anatomy.torso()),
    "spheres": Preset(anatomy.spheres()),
    "spect": Preset(anatomy.torso(), _blurring_camera, 2e5, attenuation=True),
    "head": Preset(anatomy.head(), _ring, 1e6, slices=1),
    "time-of-flight": Preset(anatomy.heart_and_liver(), _flight, 1e5, slices=1),
    "pet-3d": Preset(anatomy.torso(), _cylinder, attenuation=True),
    "transmission": Preset(anatomy.torso(), _beam, 1e7, "transmission"),
    "thorax": Preset(anatomy.thorax(), _sources, 523e3, "transmission", background=0.5, slices=1),
}
