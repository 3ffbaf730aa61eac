"""Draws from a Gibbs prior at each β, over the cluster, and their cache."""

import hashlib

import numpy as np

from daskrecon.arrays import Array
from daskrecon.cluster.runner import Runner
from daskrecon.geometry.base import Geometry
from daskrecon.solvers.bayesian.base import GibbsMethod
from daskrecon.solvers.bayesian.beta_estimators import BETAS, draw_from_prior
from daskrecon.solvers.bayesian.mmse import MMSE
from daskrecon.specs import digest
from daskrecon.stores.caches import cached_arrays

_VERSION = 1


def calibration(
    runner: Runner, method: GibbsMethod, geometry: Geometry, inside: Array
) -> tuple[Array, Array]:
    """For each of `BETAS`: the mean of V, and images (y, x, draw) as shares of the maximum."""
    assert method.delta is not None
    assert method.maximum is not None
    # Only the ratio of δ to the range matters, so scans on any scale share an entry.
    scaled = MMSE(
        maximum=1.0,
        delta=float(f"{method.delta / method.maximum:.6g}"),
        levels=method.levels,
        diagonals=method.diagonals,
    )
    shape = [inside.shape, geometry.grid.spacing[0] / geometry.grid.spacing[1]]
    support = hashlib.sha256(np.packbits(inside > 0).tobytes()).hexdigest()
    key = digest([_VERSION, BETAS, scaled.delta, scaled.levels, scaled.diagonals, shape, support])

    def draw() -> dict[str, Array]:
        calls = (
            (scaled.replace(beta=beta), geometry, inside, [_VERSION, at])
            for at, beta in enumerate(BETAS)
        )
        found = runner.map("sample-prior", draw_from_prior, calls)
        return {
            "energies": np.array([each.energy for each in found]),
            "images": np.array([each.images for each in found], np.float16),
        }

    curve = cached_arrays("curves", key, draw)
    return curve["energies"], curve["images"]
