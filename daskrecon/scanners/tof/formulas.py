"""A phantom's projections with time of flight, by formula."""

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.phantoms.ellipsoids import Phantom, slice_centers
from daskrecon.scanners.parallel.formulas import RAYS_A_BIN, parallel_rays
from daskrecon.scanners.tof.geometry import TimeOfFlight


def timed_integrals(phantom: Phantom, geometry: TimeOfFlight, slices: int) -> Array:
    """(view, slice, bin, time): the Gaussian's integral spreads each chord over the time bins."""
    rays, sigma = parallel_rays(geometry), geometry.along_fwhm / FWHM_PER_SIGMA
    edges = geometry.time_edges[1:-1]
    across = geometry.across_fwhm / FWHM_PER_SIGMA / geometry.sampling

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
                lines, across * RAYS_A_BIN, axis=1, mode="constant"
            )
        strips = lines.reshape(len(lines), geometry.bins, RAYS_A_BIN, -1).mean(axis=2)
        sinogram[:, index] = np.maximum(strips, 0) * geometry.sampling
    return sinogram
