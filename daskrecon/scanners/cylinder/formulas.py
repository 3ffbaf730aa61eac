"""What a cylinder detects of a phantom, pair of detectors by pair, by formula."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.kernels.projection.ellipsoids import Shapes, add_pair_integrals
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.lines import line_ends


def pair_integrals(phantom: Phantom, geometry: DetectorCylinder, attenuated: bool) -> Array:
    """(view, row, bin[, time]): the sum of the line integrals over each bin's real pairs."""
    table, ends = geometry.row_table, line_ends(geometry)
    real = ~np.isin(np.arange(geometry.rings), geometry.virtual_rings)
    rings = np.argwhere(np.outer(real, real) & (table.of_pair >= 0))
    depths = geometry.ring_depths[rings] * geometry.ring_direction
    counting = geometry.counting_lines
    timing = geometry.time_edges, (geometry.along_fwhm or 0.0) / FWHM_PER_SIGMA
    shapes, shape = _shapes(phantom, attenuated), (len(table.plane), geometry.bins)
    sinogram = np.zeros((len(ends), *shape, geometry.time_bins or 1), np.float32)
    for view, mashed in np.ndindex(ends.shape[:2]):
        sums = np.zeros(sinogram.shape[1:])
        lines = np.ascontiguousarray(ends[view, mashed])
        add_pair_integrals(lines, depths, table.of_pair[*rings.T], shapes, *timing, sums)
        sinogram[view] += np.maximum(sums, 0) * counting[view, mashed, :, None]
    return sinogram if geometry.time_bins else sinogram[..., 0]


def _shapes(phantom: Phantom, attenuated: bool) -> Shapes:
    shapes = phantom.ellipsoids
    angles = np.radians([each.angle for each in shapes])
    return Shapes(
        np.array([each.center for each in shapes]),
        np.array([each.radii for each in shapes]),
        np.stack([np.cos(angles), np.sin(angles)], axis=1),
        np.array([each.activity for each in shapes]),
        np.array([each.mu / 10 * attenuated for each in shapes]),
    )
