"""Simulated scans: of your own phantom, or of a preset."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.corrections.coincidence import histogram_events
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.geometry.base import Bins, Geometry, Length
from daskrecon.models.noise import poisson_sinogram
from daskrecon.phantoms.ellipsoids import Phantom, slice_centers
from daskrecon.scanners.registry import scanner_of
from daskrecon.scanners.ring.events import detected_pairs, emission_points
from daskrecon.scanners.ring.geometry import DetectorRing
from daskrecon.simulate.presets import PRESETS, Preset
from daskrecon.specs import NonNegative, Positive, Seed, Spec


class Simulation(Spec):
    kind: Literal["emission", "transmission"] | None = None
    slices: Length | None = None
    size: Bins | None = None
    views: Length | None = None
    counts: Positive | None = None
    blank: Positive | None = None
    background: NonNegative | None = None
    attenuation: bool | None = None
    noise: bool = True
    seed: Seed = 0


def _preset(phantom: Phantom | str) -> Preset:
    if isinstance(phantom, Phantom):
        return Preset(phantom)
    if not isinstance(phantom, str) or phantom not in PRESETS:
        raise InputError(
            f"expected a Phantom or one of {', '.join(PRESETS)}, but got {phantom!r:.60}"
        )
    return PRESETS[phantom]


def simulate_scan(
    phantom: Phantom | str = "torso", geometry: Geometry | None = None, **options: Any
) -> Scan:
    """A scan whose `truth` is the phantom, in the units of a reconstruction.

    Projections come from formulas and not from the system matrix, except with blur:
    that uses the projector, on a grid twice as fine. A ring's noisy counts come event by event.

    Parameters
    ----------
    phantom : Phantom or str
        Or a preset: "torso" and "spheres" on an ideal camera; "spect", with attenuation and blur;
        "head" in a PET ring; "time-of-flight"; "transmission"; "thorax" with line sources; or
        "pet-3d", with attenuation in a cylinder of 16 rings.
    geometry : Geometry, optional
        By default the preset's, with `size` (128) bins and pixels and `views` views.
    kind : {"emission", "transmission"}, optional
    slices : int, optional
        By default the preset's, and for a phantom of your own one 2-D sinogram.
    counts : float, optional
        The expected counts in the average slice, without the background.
    blank : float, optional
        For transmission, in place of `counts`: the counts in a bin with no object.
    background : float, optional
        A flat background, as a share of the other counts.
    attenuation : bool, optional
        Attenuate the emission by the phantom's mu, and give the scan that map.
    noise : bool
        False gives the expected counts, for `replicate`.
    seed : int
    """
    asked, preset = Simulation(**options), _preset(phantom)
    if geometry is not None and (asked.size or asked.views):
        raise InputError(
            "size and views shape a preset's geometry; leave them out, or the geometry"
        )
    geometry = geometry or preset.geometry(asked.size or 128, *filter(None, [asked.views]))
    usual = (
        1 if isinstance(phantom, Phantom) else preset.slices or max(1, geometry.grid.shape[0] // 2)
    )
    slices, shape = asked.slices or usual, preset.phantom
    if (extent := geometry.extent) and asked.slices not in (None, slices := extent.slices):
        raise InputError(f"this geometry has {slices} slices of its own; leave out slices")
    kind = asked.kind or (
        "transmission" if asked.blank or geometry.source_profile is not None else preset.kind
    )
    attenuation = preset.attenuation if asked.attenuation is None else asked.attenuation
    attenuated = kind == "emission" and attenuation
    scanner = scanner_of(geometry)
    if kind == "emission":
        mean = scanner.emitted(shape, slices, attenuated)
    else:
        mean = scanner.transmitted(shape, slices)
    if not mean.any():
        raise InputError("the phantom has no activity in view; its sizes are in mm")
    total = float(mean.sum(dtype=np.float64))
    scale = asked.blank or (asked.counts or preset.counts) * slices / total
    background = preset.background if asked.background is None else asked.background
    level = background * scale * total / mean.size
    mu = shape.volume(geometry, slices, "mu") if attenuated or kind == "transmission" else None
    voxel = geometry.grid.pixel_area if geometry.voxels_hold_totals else 1
    truth = (
        mu if kind == "transmission" else shape.volume(geometry, slices) * np.float32(scale * voxel)
    )
    if asked.noise and isinstance(geometry, DetectorRing):
        events = _events(shape, geometry, slices, scale, attenuated, asked.seed)
        counts = histogram_events(events, geometry, slices=slices)
        counts += poisson_sinogram(np.full(counts.shape, level), asked.seed)
    else:
        counts = plain(mean * np.float32(scale) + np.float32(level))
        counts = poisson_sinogram(counts, asked.seed) if asked.noise else counts
    return Scan(
        counts[:, 0] if asked.slices is None and usual == 1 and not extent else counts,
        geometry,
        truth=truth,
        blank=scale if kind == "transmission" else None,
        background=level or None,
        mu_map=mu if attenuated else None,
        mu_units=("per-cm" if geometry.in_mm else "per-bin") if attenuated else None,
    )


def simulate_events(
    phantom: Phantom | str,
    ring: DetectorRing,
    emissions: int,
    *,
    attenuation: bool = False,
    seed: int = 0,
) -> Iterator[Array]:
    """Chunks of (detector, detector) for `emissions` in the phantom's middle slice.

    Each is a random point and a random line, and owes nothing to the system matrix.
    """
    shape, rng = _preset(phantom).phantom, np.random.default_rng(seed)
    for points in emission_points(shape, 0.0, int(emissions), rng):
        yield detected_pairs(shape, ring, points, 0.0, attenuation, rng)


def _events(
    phantom: Phantom, ring: DetectorRing, slices: int, scale: float, attenuated: bool, seed: int
) -> Iterator[Array]:
    for index, z in enumerate(slice_centers(ring, slices)):
        rng = np.random.default_rng([seed, index])
        activity = sum(
            s.activity * math.pi * s.radii[0] * s.radii[1] * max(s.section(z), 0)
            for s in phantom.ellipsoids
        )
        for points in emission_points(phantom, z, rng.poisson(scale * max(activity, 0)), rng):
            pairs = detected_pairs(phantom, ring, points, z, attenuated, rng)
            pairs = pairs[ring.tubes.rows[*pairs.T] >= 0]
            yield np.column_stack([pairs, np.full(len(pairs), index)])
