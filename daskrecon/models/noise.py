"""Poisson noise that does not depend on how the work is cut up."""

import numpy as np

from daskrecon.arrays import Array


def poisson_part(mean: Array, seed: int, replicate: int, index: int) -> Array:
    """Counts from a stream of their own: for a slice, or a view where rows are not slices."""
    return np.random.default_rng([seed, replicate, index]).poisson(mean).astype(np.float32)


def poisson_sinogram(mean: Array, seed: int) -> Array:
    """The first replicate's counts for (view, slice, bin, ...)."""
    return np.stack([poisson_part(mean[:, at], seed, 0, at) for at in range(mean.shape[1])], axis=1)
