"""Draws from a Gibbs prior over the cluster, and their cache."""

import contextlib
import hashlib
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.cluster.runner import Runner
from daskrecon.errors import InputError
from daskrecon.folders import cache_folder, is_cache_entry
from daskrecon.geometry.base import Geometry
from daskrecon.io.location import Location
from daskrecon.jobs.options import Running
from daskrecon.jobs.site import open_site
from daskrecon.kernels.relaxation import CHAINS
from daskrecon.solvers.gibbs import GibbsMethod
from daskrecon.solvers.mmse import MMSE
from daskrecon.solvers.smoothness import BETAS, draw_from_prior
from daskrecon.specs import digest

_VERSION, _KEPT = 1, 16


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
    folder = cache_folder("curves")
    file = Location.of(folder / f"{key}.npz")
    with contextlib.suppress(OSError):
        if cached := file.read_arrays():
            return cached["energies"], cached["images"]
    calls = (
        (scaled.replace(beta=beta), geometry, inside, [_VERSION, at])
        for at, beta in enumerate(BETAS)
    )
    found = runner.map("sample-prior", draw_from_prior, calls)
    energies, images = (
        np.array([each.energy for each in found]),
        np.array([each.images for each in found], np.float16),
    )
    with contextlib.suppress(OSError):
        file.write_arrays({"energies": energies, "images": images})
        entries = filter(is_cache_entry, folder.glob("*.npz"))
        for old in sorted(entries, key=lambda path: -path.stat().st_mtime)[_KEPT:]:
            old.unlink()
    return energies, images


def sample_prior(
    geometry: Geometry, method: GibbsMethod, *, draws: int = 1, support: Any = None, **options: Any
) -> Array:
    """Images (draw, y, x) from the Gibbs prior of `method`, each from a chain of its own.

    Parameters
    ----------
    geometry : Geometry
    method : MMSE or MAP
        With `beta`, `delta` and `maximum` given; its `levels` and `seed` count too.
    draws : int
    support : array_like, optional
        A (y, x) mask of where the images may be nonzero.
    **options
        `client`, `workers` or `scheduler`, as for `reconstruct`.
    """
    grid = geometry.grid
    if (
        not isinstance(method, GibbsMethod)
        or draws < 1
        or np.shape(support) not in ((), grid.shape)
    ):
        raise InputError(
            f"expected MMSE or MAP, one draw or more, and a support of shape {grid.shape}, but got "
            f"{type(method).__name__}, {draws} and {np.shape(support)}"
        )
    method.gibbs(geometry)
    inside = grid.support & (True if support is None else np.asarray(support) > 0)
    with open_site(Running(**options)) as site:
        groups = range(-(-draws // CHAINS))
        calls = ((method, geometry, inside, [0, method.seed, group]) for group in groups)
        found = site.start().map("sample-prior", draw_from_prior, calls)
    images = [each.images[..., -CHAINS:] for each in found]
    return np.ascontiguousarray(np.moveaxis(np.concatenate(images, axis=-1), -1, 0)[:draws])
