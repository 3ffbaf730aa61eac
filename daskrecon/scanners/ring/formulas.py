"""What a ring's tubes detect of a phantom, by formula."""

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.phantoms.ellipsoids import Phantom, slice_centers
from daskrecon.scanners.parallel.formulas import RAYS_A_BIN
from daskrecon.scanners.ring.geometry import DetectorRing


def tube_integrals(phantom: Phantom, ring: DetectorRing, slices: int, attenuated: bool) -> Array:
    """(view, slice, bin): the activity that each tube detects, over lines between its detectors."""
    within = (np.arange(2 * RAYS_A_BIN) + 0.5) / (2 * RAYS_A_BIN)
    turns = 2 * np.pi * (ring.tubes.pairs[..., None] + within) / ring.detectors
    one = ring.radius * np.exp(-1j * turns[:, :, 0, :, None])
    other = ring.radius * np.exp(-1j * turns[:, :, 1, None, :])
    # Lines between two short arcs are as dense as the chord is long.
    lengths = np.abs(other - one)
    totals = lengths.sum(axis=(2, 3), keepdims=True)
    shares = lengths / totals * ring.line_measures[..., None, None] / np.pi
    rays = one.real, one.imag, (other - one).real / lengths, (other - one).imag / lengths
    tubes = []
    for z in slice_centers(ring, slices):
        lines = phantom.integrals(rays, z, "activity")
        if attenuated:
            lines *= np.exp(-phantom.integrals(rays, z, "mu") / ring.attenuation_length)
        tubes.append((lines * shares).sum(axis=(2, 3)))
    return plain(np.stack(tubes, axis=1))
