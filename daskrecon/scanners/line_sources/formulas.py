"""What passes through a phantom from the line sources, by formula."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.phantoms.ellipsoids import Phantom, slice_centers
from daskrecon.scanners.line_sources.geometry import LineSources
from daskrecon.scanners.parallel.formulas import parallel_rays


def fans_transmitted(phantom: Phantom, geometry: LineSources, slices: int) -> Array:
    """(view, slice, bin): the counts that pass, of the sources' own profile."""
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
