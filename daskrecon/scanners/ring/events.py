"""A PET ring, event by event: a random point, and a random line through it."""

from collections.abc import Iterator

import numpy as np

from daskrecon.arrays import Array
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.ring.geometry import DetectorRing

_BATCH = 1 << 18


def emission_points(
    phantom: Phantom, z: float, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Batches (2, n) of `count` points in all. Each is drawn from one of the ellipses that add
    activity, and kept with the chance that those which take some away leave it."""
    adding = [shape for shape in phantom.ellipsoids if shape.activity > 0 and shape.section(z) > 0]
    masses = np.array([s.activity * s.radii[0] * s.radii[1] * s.section(z) for s in adding])
    while count > 0 and adding:
        parts = []
        numbers = rng.multinomial(min(_BATCH, 2 * count), masses / masses.sum())
        for shape, n in zip(adding, numbers, strict=True):
            radius, turn = np.sqrt(rng.random(n) * shape.section(z)), 2 * np.pi * rng.random(n)
            offsets = radius * (shape.radii[0] * np.cos(turn) + 1j * shape.radii[1] * np.sin(turn))
            parts.append(
                offsets * np.exp(1j * np.radians(shape.angle)) + complex(*shape.center[:2])
            )
        points = rng.permutation(np.concatenate(parts))
        net, gross = np.zeros((2, len(points)))
        for shape in phantom.ellipsoids:
            u, v = shape.to_unit_circle(
                points.real - shape.center[0], points.imag - shape.center[1]
            )
            inside = u * u + v * v <= shape.section(z)
            net += shape.activity * inside
            gross += max(shape.activity, 0) * inside
        points = points[rng.random(len(points)) * gross < net][:count]
        count -= len(points)
        yield np.stack([points.real, points.imag])


def detected_pairs(
    phantom: Phantom,
    ring: DetectorRing,
    points: Array,
    z: float,
    attenuated: bool,
    rng: np.random.Generator,
) -> Array:
    """(n, 2): the detectors at the two ends of a random line through each point."""
    if ring.positron_range:
        points = points + rng.normal(0, ring.positron_range / FWHM_PER_SIGMA, points.shape)
    x, y = points[:, np.hypot(*points) < ring.radius]
    turn = np.pi * rng.random(len(x))
    dx, dy = np.cos(turn), np.sin(turn)
    middle = -(x * dx + y * dy)
    half = np.sqrt(middle**2 + ring.radius**2 - x * x - y * y)
    ends = [ring.detector_at(x + t * dx, y + t * dy) for t in (middle - half, middle + half)]
    pairs = np.stack(ends, axis=1).astype(np.int32)
    if not attenuated:
        return pairs
    depths = phantom.integrals((x, y, dx, dy), z, "mu") / ring.attenuation_length
    return pairs[rng.random(len(x)) < np.exp(-depths)]
