"""Draws from a Gibbs prior, over the cluster."""

from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.cluster.site import open_site
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.kernels.solving.relaxation import CHAINS
from daskrecon.plans.options import Running
from daskrecon.solvers.bayesian.base import GibbsMethod
from daskrecon.solvers.bayesian.beta_estimators import draw_from_prior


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
    fits = np.shape(support) in ((), grid.shape)
    if not isinstance(method, GibbsMethod) or draws < 1 or not fits:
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
