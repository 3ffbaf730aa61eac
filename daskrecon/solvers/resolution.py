"""Resolution as Yu, Fessler and Ficaro define it, and the β that gives a chosen one."""

import math
from collections.abc import Callable

import numpy as np
import scipy

from daskrecon.arrays import Array, plain, typical_value
from daskrecon.errors import InputError
from daskrecon.geometry.grid import Grid
from daskrecon.operators.gaussian import blur_in_plane

# Of the FWHM: far finer than it can be measured.
_CLOSE_ENOUGH = 0.005
# Each try is a reconstruction, and secants need few if the resolution can be reached at all.
_MOST_TRIES = 12
# Of the stand-in, up to the typical value: enough for lung, soft tissue and bone.
_LEVELS = 3


def resolution(image: Array, truth: Array, grid: Grid, region: Array) -> float:
    """The FWHM of the Gaussian that brings `truth` nearest to `image` in `region` (equation 20).

    All three are (y, x, lane).
    """

    def distance(fwhm: float) -> float:
        gaps = (blur_in_plane(truth, grid, fwhm) - image)[region]
        return float(np.square(gaps, dtype=np.float64).sum())

    widths = np.geomspace(min(grid.spacing) / 8, grid.reach / 2, 16)
    best = int(np.argmin([distance(width) for width in widths]))
    bounds = widths[best - 1] if best else 0, widths[min(best + 1, len(widths) - 1)]
    return float(
        scipy.optimize.minimize_scalar(
            distance, bounds=bounds, options={"xatol": 1e-3 * widths[best]}
        ).x
    )


def stand_in(rough: Array) -> Array:
    """An object with sharp edges where a smooth first image has soft ones: a few flat levels."""
    step = typical_value(rough)
    low = scipy.ndimage.minimum_filter(rough, (5, 5, 1))
    high = scipy.ndimage.maximum_filter(rough, (5, 5, 1))
    sharpened = np.where(rough - low < high - rough, low, high)
    levels = scipy.ndimage.median_filter(np.round(_LEVELS * sharpened / step), (3, 3, 1))
    return plain(levels * step / _LEVELS)


def beta_for(wanted: float, resolution_at: Callable[[float], float], guess: float) -> float:
    """By secants in the logarithms, in which the two are nearly proportional."""
    beta, slope, before = guess, 1 / 3, None
    for _ in range(_MOST_TRIES):
        reached = resolution_at(beta)
        miss = math.log(max(reached, 1e-3 * wanted) / wanted)
        if abs(miss) < _CLOSE_ENOUGH:
            return beta
        if before is not None:
            last_beta, last_miss = before
            slope = min(max((miss - last_miss) / math.log(beta / last_beta), 0.05), 2)
        before = beta, miss
        beta *= math.exp(min(max(-miss / slope, -3), 3))
    raise InputError(
        f"no β gives a resolution of {wanted:g} with this scan and prior; the search ended at "
        f"{reached:.3g}. Ask for one nearer to that, or pass --beta"
    )
