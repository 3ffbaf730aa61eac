"""Projections of a phantom by formula."""

import numpy as np
import scipy

from daskrecon.arrays import Array, plain
from daskrecon.geometry.collimator import FWHM_PER_SIGMA
from daskrecon.geometry.flight import TimeOfFlight
from daskrecon.geometry.line_sources import LineSources
from daskrecon.geometry.parallel import Rotating
from daskrecon.geometry.ring import DetectorRing
from daskrecon.simulate.phantoms import Phantom, slice_centers

_RAYS_A_BIN = 4


def parallel_rays(geometry: Rotating, per_bin: int = _RAYS_A_BIN) -> tuple[Array, ...]:
    """(x, y, dx, dy), each (view, bin, ray): evenly spread in each bin, pointing at the camera."""
    within = ((np.arange(per_bin) + 0.5) / per_bin - 0.5) * geometry.sampling
    offsets = geometry.bin_positions[:, None] + within
    cos, sin = (values[:, None, None] for values in geometry.directions)
    return offsets * cos, -offsets * sin, -sin, -cos


def strip_integrals(phantom: Phantom, geometry: Rotating, slices: int, what: str) -> Array:
    """(view, slice, bin): the exact integral of `activity` or `mu` over each strip."""
    cos, sin = (values[:, None] for values in geometry.directions)
    edges = (np.arange(geometry.bins + 1) - 0.5 - geometry.axis_bin) * geometry.sampling
    sinogram = np.zeros((len(cos), slices, geometry.bins), np.float32)
    for index, z in enumerate(slice_centers(geometry, slices)):
        total = np.zeros((len(cos), geometry.bins))
        for shape in phantom.ellipsoids:
            if getattr(shape, what) and (section := shape.section(z)) > 0:
                a, b, _ = shape.radii
                u, v = shape.to_unit_circle(cos, -sin)
                half_width = np.hypot(u * a * a, v * b * b) * np.sqrt(section)
                offsets = edges - (shape.center[0] * cos - shape.center[1] * sin)
                t = np.clip(offsets / half_width, -1, 1)
                areas = (t * np.sqrt(1 - t * t) + np.arcsin(t)) * a * b * section
                total += getattr(shape, what) * np.diff(areas, axis=1)
        sinogram[:, index] = np.maximum(total, 0)
    return sinogram


def attenuated_strip_integrals(phantom: Phantom, geometry: Rotating, slices: int) -> Array:
    """`strip_integrals` of the activity that reaches a gamma camera."""
    rays, per = parallel_rays(geometry), geometry.attenuation_length
    cuts = slice_centers(geometry, slices)
    lines = [phantom.attenuated_integrals(rays, z, per).mean(axis=-1) for z in cuts]
    return plain(np.stack(lines, axis=1) * geometry.sampling)


def tube_integrals(phantom: Phantom, ring: DetectorRing, slices: int, attenuated: bool) -> Array:
    """(view, slice, bin): the activity that each tube detects, over lines between its detectors."""
    within = (np.arange(2 * _RAYS_A_BIN) + 0.5) / (2 * _RAYS_A_BIN)
    turns = 2 * np.pi * (ring.tubes.pairs[..., None] + within) / ring.detectors
    one, other = (
        ring.radius * np.exp(-1j * turns[:, :, 0, :, None]),
        ring.radius * np.exp(-1j * turns[:, :, 1, None, :]),
    )
    # Lines between two short arcs are as dense as the chord is long.
    lengths = np.abs(other - one)
    shares = (
        lengths
        / lengths.sum(axis=(2, 3), keepdims=True)
        * ring.line_measures[..., None, None]
        / np.pi
    )
    rays = one.real, one.imag, (other - one).real / lengths, (other - one).imag / lengths
    tubes = []
    for z in slice_centers(ring, slices):
        lines = phantom.integrals(rays, z, "activity")
        if attenuated:
            lines *= np.exp(-phantom.integrals(rays, z, "mu") / ring.attenuation_length)
        tubes.append((lines * shares).sum(axis=(2, 3)))
    return plain(np.stack(tubes, axis=1))


def timed_integrals(phantom: Phantom, geometry: TimeOfFlight, slices: int) -> Array:
    """(view, slice, bin, time): the Gaussian's integral spreads each chord over the time bins."""
    rays, sigma = parallel_rays(geometry), geometry.along_fwhm / FWHM_PER_SIGMA
    edges, across = (
        geometry.time_edges[1:-1],
        geometry.across_fwhm / FWHM_PER_SIGMA / geometry.sampling,
    )

    def before(place: Array) -> Array:
        """How much of an endless chord from `place` on is measured before each edge."""
        t = (edges - place[:, None]) / sigma
        return sigma * (t * scipy.special.ndtr(t) + np.exp(-t * t / 2) / np.sqrt(2 * np.pi))

    sinogram = np.empty(
        (len(geometry.angles), slices, geometry.bins, geometry.time_bins), np.float32
    )
    for index, z in enumerate(slice_centers(geometry, slices)):
        running = np.zeros((*rays[0].shape, geometry.time_bins + 1))
        for shape in phantom.ellipsoids:
            enter, leave = shape.crossing(rays, z)
            hit = leave > enter
            running[hit, 1:-1] += shape.activity * (before(enter[hit]) - before(leave[hit]))
            running[..., -1] += shape.activity * (leave - enter)
        lines = np.diff(running, axis=-1).reshape(len(running), -1, geometry.time_bins)
        if across:
            lines = scipy.ndimage.gaussian_filter1d(
                lines, across * _RAYS_A_BIN, axis=1, mode="constant"
            )
        strips = lines.reshape(len(lines), geometry.bins, _RAYS_A_BIN, -1).mean(axis=2)
        sinogram[:, index] = np.maximum(strips, 0) * geometry.sampling
    return sinogram


def transmitted(phantom: Phantom, geometry: Rotating, slices: int) -> Array:
    """(view, slice, bin): the counts that pass, for a blank of one, or the sources' own profile."""
    if not isinstance(geometry, LineSources):
        per = geometry.sampling * geometry.attenuation_length
        return np.exp(-strip_integrals(phantom, geometry, slices, "mu") / np.float32(per))
    x, y, dx, dy = parallel_rays(geometry)
    x, y = x + geometry.detector_distance * dx, y + geometry.detector_distance * dy
    counts, profile = np.zeros((len(x), slices, geometry.bins), np.float32), geometry.profile
    to_axis = geometry.source_distance - geometry.detector_distance
    for source, bins, _ in geometry.beams:
        position = geometry.positions[source]
        from_x, from_y = -position * dy - to_axis * dx, position * dx - to_axis * dy
        along_x, along_y = x[:, bins] - from_x, y[:, bins] - from_y
        length = np.hypot(along_x, along_y)
        rays = from_x, from_y, along_x / length, along_y / length
        for index, z in enumerate(slice_centers(geometry, slices)):
            depths = phantom.integrals(rays, z, "mu") / geometry.attenuation_length
            counts[:, index, bins] += profile[bins, source] * np.exp(-depths).mean(axis=-1)
    return counts
