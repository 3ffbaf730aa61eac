"""Projections of a phantom along converging lines, by formula."""

import itertools

import numpy as np
import scipy

from daskrecon.arrays import Array, plain
from daskrecon.phantoms.ellipsoids import Phantom, escaping, slice_centers
from daskrecon.scanners.converging.geometry import Converging, Focus
from daskrecon.scanners.converging.projector import line_weights, slants

_WITHIN = -0.25, 0.25  # of a bin or a row: where its lines run
# Points of an aperture of unit diameter, with the mean and the variance of its disc.
_APERTURE = np.exp(2j * np.pi * np.arange(6) / 6) / np.sqrt(8)


def integrals(
    phantom: Phantom, geometry: Converging, slices: int, what: str, attenuated: bool = False
) -> Array:
    """(view, row, bin): of "activity" or "mu" along each bin's lines in mm, with a hole's
    weights."""
    rows = geometry.extent.rows if geometry.extent else slices
    sinogram = np.zeros((len(geometry.angles), geometry.bins, rows))
    for view, values in enumerate(sinogram):
        for focus in geometry.foci(view):
            lines = [
                _along(phantom, *ray, what, attenuated and geometry.attenuation_length)
                for ray in _rays(geometry, view, focus, slices)
            ]
            values += np.mean(lines, axis=0) * _passed(geometry, focus)
    if geometry.detector_sigma:
        sigma = geometry.detector_sigma / np.array([geometry.bin_size, geometry.row_step])
        sinogram = scipy.ndimage.gaussian_filter(sinogram, (0, *sigma), mode="constant")
    return plain(sinogram.swapaxes(1, 2))


def _passed(geometry: Converging, focus: Focus) -> Array | float:
    if focus.hole is None:
        return 1.0
    u, v = slants(geometry, focus)
    nearer = (geometry.detector_distance - geometry.source_distance) / focus.away
    return np.asarray(line_weights(geometry, focus)) * nearer**2 / np.sqrt(1 + u**2 + v**2)


def _rays(geometry: Converging, view: int, focus: Focus, slices: int) -> list[tuple[Array, Array]]:
    """Points and directions towards the detector, each (bin, row, 3)."""
    cos, sin = (each[view] for each in geometry.directions)
    axes = np.array([[cos, -sin, 0], [-sin, -cos, 0], [0, 0, 1]])
    distance = geometry.distances[view]
    edges, diameter, rays = geometry.axial_edges, geometry.aperture(focus), []
    apertures = list(_APERTURE * diameter) if diameter else [0j]
    for du, dv, spot in itertools.product(
        _WITHIN if edges else np.arange(-1.5, 2) / 4, _WITHIN if edges else [0], apertures
    ):
        u = (geometry.bin_positions + du * geometry.bin_size)[:, None]
        u = focus.away * np.tan(u / focus.away) if geometry.is_curved else u
        if edges:
            row_edges, slice_edges = edges
            v = row_edges[:-1] + (0.5 + dv) * geometry.row_step
            z, middle = np.array(focus.along + spot.imag), slice_edges[[0, -1]].mean()
        else:
            v, middle = slice_centers(geometry, slices), 0
            z = v
        start = np.stack(
            np.broadcast_arrays(focus.across + spot.real, distance - focus.away, z + 0 * u), -1
        )
        way = np.stack(np.broadcast_arrays(u, distance, v), -1) - start
        way = way @ axes / np.linalg.norm(way, axis=-1, keepdims=True)
        rays.append(((start - (0, 0, middle)) @ axes, way))
    return rays


def _along(phantom: Phantom, points: Array, ways: Array, what: str, per: float) -> Array:
    crossings = [shape.crossing_in_space(points, ways) for shape in phantom.ellipsoids]
    if per:
        return escaping(phantom.ellipsoids, crossings, per)
    parts = (
        dict(shape)[what] * (b - a)
        for shape, (a, b) in zip(phantom.ellipsoids, crossings, strict=True)
    )
    return np.maximum(sum(parts), 0)
