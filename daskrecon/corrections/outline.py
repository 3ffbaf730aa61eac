"""The body's outline, from the emission data alone."""

import numpy as np
import scipy

from daskrecon.arrays import Array, sinogram_to_lanes, typical_value, volume_from_lanes
from daskrecon.errors import InputError
from daskrecon.geometry.rotating import Rotating
from daskrecon.operators.gaussian import blur_across_slices, gaussian_taps
from daskrecon.operators.ramp_filter import filtered_back

# Hot organs are cut off at this quantile of the object, so that they do not set the scale.
_BULK = 0.75


def body_outline(counts: Array, geometry: Rotating, threshold: float) -> Array:
    """(slice, y, x): where a smooth FBP exceeds `threshold` of its typical value, holes filled."""
    sinogram = sinogram_to_lanes(counts).reshape(len(counts), geometry.bins, -1, counts.shape[1])
    image = filtered_back(geometry, np.arange(len(counts)), sinogram.sum(axis=2), "hann", 0.5)
    image = volume_from_lanes(blur_across_slices(image, gaussian_taps(2.0)))
    if not (image > 0).any():
        raise InputError("the scan has no counts, or NaN, so the body's outline cannot be found")
    return outline_of(image, threshold)


def outline_of(image: Array, threshold: float) -> Array:
    """Of a smooth volume (slice, y, x)."""
    level = threshold * np.quantile(image[image > typical_value(image) / 5], _BULK)
    solid = (scipy.ndimage.binary_opening(cut > level, iterations=2) for cut in image)
    return np.array([scipy.ndimage.binary_fill_holes(cut) for cut in solid])
