"""Decays followed one by one through a cylinder of water. Nothing here knows a projector."""

import numpy as np

MU = 0.0096  # of water, per mm
MM_PER_PS = 0.149896229


def _to_circle(places, ways, radius):
    """How far each goes until it is `radius` from the axis."""
    a, b = (ways[:, :2] ** 2).sum(1), (places * ways)[:, :2].sum(1)
    return (np.sqrt(np.maximum(b**2 - a * ((places[:, :2] ** 2).sum(1) - radius**2), 0)) - b) / a


def _klein_nishina(cosine, energy):
    kept = 1 / (1 + energy * (1 - cosine))
    return kept**2 * (kept + 1 / kept - 1 + cosine**2), kept


def _isotropic(rng, count):
    ways = rng.normal(size=(count, 3))
    return ways / np.linalg.norm(ways, axis=1, keepdims=True)


def _follow(rng, places, ways, water, scatters):
    """Gives the last place and way, the path so far, and the energy over 511 keV (0 if lost)."""
    places, ways = places.copy(), ways.copy()
    path, energy, inside = np.zeros(len(ways)), np.ones(len(ways)), np.arange(len(ways))
    energies = np.linspace(0.5, 1, 20)
    sections = _klein_nishina(np.linspace(-1, 1, 999)[:, None], energies)[0].sum(axis=0)
    while len(inside) and water:
        mu = MU * np.interp(energy[inside], energies, sections / sections[-1])
        free = rng.exponential(1 / mu)
        hits = free < _to_circle(places[inside], ways[inside], water)
        inside, free = inside[hits], free[hits]
        places[inside] += free[:, None] * ways[inside]
        path[inside] += free
        waiting = inside
        while len(waiting) and scatters:
            tried = _isotropic(rng, len(waiting))
            chance, kept = _klein_nishina((tried * ways[waiting]).sum(1), energy[waiting])
            taken = 2 * rng.random(len(waiting)) < chance
            ways[waiting[taken]] = tried[taken]
            energy[waiting[taken]] *= kept[taken]
            waiting = waiting[~taken]
        energy[inside] *= scatters and energy[inside] > 0.6
        inside = inside[energy[inside] > 0]
    return places, ways, path, energy


def coincidences(geometry, places, *, water=0, scatters=False, steepest=1, seed=0):
    """The columns of a list, and whether each event was scattered. The window is 425 to 650 keV.

    Only directions whose z is within ±`steepest` are drawn, so each decay stands for more.
    """
    rng, ends = np.random.default_rng(seed), []
    rise, turn = (
        rng.uniform(-steepest, steepest, len(places)),
        rng.uniform(0, 2 * np.pi, len(places)),
    )
    ways = np.stack([np.sqrt(1 - rise**2) * each(turn) for each in (np.cos, np.sin)] + [rise], 1)
    half = geometry.rings * geometry.ring_spacing / 2
    for sign in 1, -1:
        last, way, path, energy = _follow(rng, places, sign * ways, water, scatters)
        rest = _to_circle(last, way, geometry.radius)
        x, y, z = (last + rest[:, None] * way).T
        detector = np.rint(np.arctan2(x, -y) * geometry.detectors / (2 * np.pi))
        crystal = (
            z + half
        ) // geometry.ring_spacing * geometry.detectors + detector % geometry.detectors
        measured = 511 * rng.normal(energy, 0.145 / 2.3548 * np.sqrt(energy))
        seen = (abs(z) < half) & (measured > 425 if scatters else energy > 0)
        ends = [each[:, seen] for each in (*ends, np.array([crystal, path + rest, energy]))]
        places, ways = places[seen], ways[seen]
    (first, near, one), (second, far, other) = ends
    offset = rng.normal((far - near) / 2, (geometry.along_fwhm or 0) / 2.3548)
    events = {"first": first.astype(int), "second": second.astype(int), "tof": offset / MM_PER_PS}
    return events | {"time": np.sort(rng.uniform(0, 10, len(first)))}, one * other < 1


def in_rod(count, radius, length, center=(0, 0), seed=1):
    rng = np.random.default_rng(seed)
    across = radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    along = rng.uniform(-length / 2, length / 2, count)
    return np.stack([across.real + center[0], across.imag + center[1], along], axis=1)


def disc(geometry, radius, center=(0, 0)):
    """The share of each pixel that it covers."""
    grid = geometry.grid
    distance = np.hypot(grid.x - center[0], grid.y[:, None] - center[1])
    return np.clip((radius - distance) / grid.spacing[0] + 0.5, 0, 1)


def pair_efficiency(geometry, crystals=None):
    """(view, row, bin) at span 1, and the calibration in decays a mL that goes with it.

    Two faces of area a see a² cos α cos β / (2π L²) of the decays in each mm and mm² between them.
    """
    crystals = np.ones(geometry.rings * geometry.detectors) if crystals is None else crystals
    rings = np.argwhere(geometry.ring_pairs >= 0)
    rings = rings[np.argsort(geometry.ring_pairs[*rings.T])]
    ends = geometry.detector_pairs[:, :1] + geometry.detectors * rings[:, None]
    chord = 2 * geometry.radius * np.sin(np.pi * np.diff(ends)[..., 0] / geometry.detectors)
    cosine = np.cos(np.arctan(np.diff(rings) * geometry.ring_spacing / chord))
    area = geometry.ring_spacing * 2 * np.pi * geometry.radius / geometry.detectors
    return crystals[ends].prod(axis=-1) * cosine**4, 8000 * np.pi * geometry.radius**2 / area**2


def picked(events, where):
    return {name: values[where] for name, values in events.items()}
