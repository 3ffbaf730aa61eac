"""Poisson noise that does not depend on how the work is cut up."""

import numpy as np

from daskrecon.arrays import Array


def poisson_slice(mean: Array, seed: int, replicate: int, slice_index: int) -> Array:
    """Counts for one slice, from a random stream of its own."""
    return np.random.default_rng([seed, replicate, slice_index]).poisson(mean).astype(np.float32)


def poisson_sinogram(mean: Array, seed: int, replicate: int = 0) -> Array:
    """Counts for (view, slice, bin, ...)."""
    slices = range(mean.shape[1])
    return np.stack([poisson_slice(mean[:, at], seed, replicate, at) for at in slices], axis=1)
