"""Simulated scans: of your own phantom, or of a preset."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array, plain, sinogram_from_lanes, volume_to_lanes
from daskrecon.errors import InputError
from daskrecon.geometry.base import Bins, Geometry, Length
from daskrecon.geometry.parallel import ParallelBeam
from daskrecon.operators.camera import CameraOperator
from daskrecon.scans.scan import Scan
from daskrecon.simulate import anatomy
from daskrecon.simulate.noise import poisson_sinogram
from daskrecon.simulate.phantoms import Phantom
from daskrecon.simulate.projections import attenuated_strip_integrals, strip_integrals
from daskrecon.specs import NonNegative, Positive, Seed, Spec


class Preset(NamedTuple):
    phantom: Phantom
    geometry: Callable[[int, int], Geometry]  # of a size and a number of views
    attenuation: bool = False
    counts: float = 5e5


def _camera(size: int, views: int, **more: Any) -> Geometry:
    angles = np.linspace(0, 360, views, endpoint=False)
    return ParallelBeam(angles=angles, bins=size, bin_size=384 / size, **more)


PRESETS = {
    "torso": Preset(anatomy.torso(), _camera),
    "spheres": Preset(anatomy.spheres(), _camera),
    "spect": Preset(
        anatomy.torso(), lambda *sizes: _camera(*sizes, radius=200, psf=(1.5, 0.016)), True, 2e5
    ),
}


class Simulation(Spec):
    slices: Length | None = None
    size: Bins | None = None
    views: Length | None = None
    counts: Positive | None = None
    background: NonNegative = 0.0
    attenuation: bool | None = None
    noise: bool = True
    seed: Seed = 0


def simulate_scan(
    phantom: Phantom | str = "torso", geometry: Geometry | None = None, **options: Any
) -> Scan:
    """A scan whose `truth` is the phantom, in the units of a reconstruction.

    Projections come from formulas and not from the system matrix, except with collimator blur:
    that uses the projector, on a grid twice as fine.

    Parameters
    ----------
    phantom : Phantom or str
        Or a preset: "torso", "spheres", or "spect", the torso with attenuation and blur.
    geometry : Geometry, optional
        By default the preset's, with `size` (128) bins and pixels and `views` (120) views.
    slices : int, optional
        By default half the size for a preset, and otherwise one 2-D sinogram.
    counts : float, optional
        The expected counts in the average slice, without the background.
    background : float
        A flat background, as a share of `counts`.
    attenuation : bool, optional
        Attenuate by the phantom's mu, and give the scan that map.
    noise : bool
        False gives the expected counts, for `replicate`.
    seed : int
    """
    asked = Simulation(**options)
    if isinstance(phantom, Phantom):
        preset, slices = Preset(phantom, _camera), asked.slices
    elif isinstance(phantom, str) and phantom in PRESETS:
        preset, slices = PRESETS[phantom], asked.slices or max(1, (asked.size or 128) // 2)
    else:
        raise InputError(
            f"expected a Phantom or one of {', '.join(PRESETS)}, but got {phantom!r:.60}"
        )
    if geometry is not None and (asked.size or asked.views):
        raise InputError(
            "size and views shape a preset's geometry; leave them out, or the geometry"
        )
    geometry = geometry or preset.geometry(asked.size or 128, asked.views or 120)
    attenuated = preset.attenuation if asked.attenuation is None else asked.attenuation
    mean, truth = _emission(preset.phantom, geometry, slices or 1, attenuated)
    if not mean.any():
        raise InputError("the phantom has no activity in view; its sizes are in mm")
    total = (asked.counts or preset.counts) * (slices or 1)
    scale, level = total / mean.sum(dtype=np.float64), asked.background * total / mean.size
    mean = plain(mean * np.float32(scale) + np.float32(level))
    counts = poisson_sinogram(mean, asked.seed) if asked.noise else mean
    return Scan(
        counts if slices else counts[:, 0],
        geometry,
        truth=plain(truth * np.float32(scale)),
        background=level or None,
        mu_map=preset.phantom.volume(geometry, slices or 1, "mu") if attenuated else None,
        mu_units="per-cm" if geometry.in_mm else "per-bin",
    )


def _emission(
    phantom: Phantom, geometry: Geometry, slices: int, attenuated: bool
) -> tuple[Array, Array]:
    """The expected counts and the true image, both up to one factor."""
    truth = phantom.volume(geometry, slices) * geometry.grid.pixel_area
    if not isinstance(geometry, ParallelBeam):
        raise InputError(f"there is no formula to project a phantom in a {geometry.name} geometry")
    if geometry.psf is not None:
        return _blurred(phantom, geometry, slices, attenuated), truth
    if attenuated and geometry.modality == "spect":
        return attenuated_strip_integrals(phantom, geometry, slices), truth
    mean = strip_integrals(phantom, geometry, slices, "activity")
    if attenuated:
        lengths = geometry.sampling * geometry.attenuation_length
        mean *= np.exp(-strip_integrals(phantom, geometry, slices, "mu") / lengths)
    return mean, truth


def _blurred(phantom: Phantom, geometry: ParallelBeam, slices: int, attenuated: bool) -> Array:
    grid = geometry.grid
    fine = geometry.replace(size=2 * np.array(grid.shape), pixel_size=np.array(grid.spacing) / 2)
    mu = volume_to_lanes(phantom.volume(fine, slices, "mu", 2)) if attenuated else None
    activity = volume_to_lanes(phantom.volume(fine, slices, "activity", 2) * fine.grid.pixel_area)
    return sinogram_from_lanes(CameraOperator(fine, mu).forward(activity))
