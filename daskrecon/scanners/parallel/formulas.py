"""Projections of a phantom by formula."""

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.geometry.rotating import Rotating
from daskrecon.phantoms.ellipsoids import Phantom, slice_centers

RAYS_A_BIN = 4


def parallel_rays(geometry: Rotating, per_bin: int = RAYS_A_BIN) -> tuple[Array, ...]:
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


def transmitted(phantom: Phantom, geometry: Rotating, slices: int) -> Array:
    """(view, slice, bin): the counts that pass, for a blank of one."""
    per = geometry.sampling * geometry.attenuation_length
    return np.exp(-strip_integrals(phantom, geometry, slices, "mu") / np.float32(per))
