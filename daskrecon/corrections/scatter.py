"""Scatter in the photopeak, estimated from the counts in neighboring energy windows."""

import math
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError
from daskrecon.geometry.base import FWHM_PER_SIGMA, Geometry

_USUAL_FWHM_MM = 20.0  # scatter has no finer detail, so this removes noise alone
_USUAL_FWHM_BINS = 5.0  # the same for a camera's usual bins of 4 mm
JASZCZAK_FACTOR = 0.5  # for 92 to 125 keV, below Tc-99m's 127 to 153


def estimate_scatter(
    geometry: Geometry,
    lower: Any,
    upper: Any = None,
    *,
    widths: tuple[float, ...] | None = None,
    factor: float | None = None,
    fwhm: float | None = None,
) -> Array:
    """The expected scatter in each bin, to be given to a `Scan` as its `background`.

    With `widths` this is the triple-window estimate, the trapezoid
    ``(lower / w_lower + upper / w_upper) w_peak / 2``; `upper` may be left out where it is empty.
    Without, it is the dual-window estimate ``factor * lower``.

    Parameters
    ----------
    geometry : Geometry
    lower, upper : array_like
        The counts below and above the photopeak, each (view, slice, bin) or (view, bin).
    widths : (peak, lower) or (peak, lower, upper), optional
        The windows' widths in keV.
    factor : float, optional
        0.5 by default, the usual value for a wide window just below Tc-99m's photopeak. For
        any other window give `widths` instead, and the factor is ``w_peak / (2 w_lower)``.
    fwhm : float, optional
        Of the Gaussian that smooths each view: 20 mm by default, or 5 bins without a bin size.
    """
    import scipy.ndimage

    windows = [plain(counts) for counts in (lower, upper) if counts is not None]
    if widths is None and upper is None:
        weights = [JASZCZAK_FACTOR if factor is None else factor]
    elif widths is None or factor is not None or len(widths) != len(windows) + 1:
        raise InputError(
            "a triple-window estimate needs the width of the photopeak and of each other window, "
            f"and no factor, but got {len(windows)} windows, widths {widths} and factor {factor}"
        )
    else:
        weights = [widths[0] / width / 2 if width > 0 else math.nan for width in widths[1:]]
    if fwhm is None:
        fwhm = _USUAL_FWHM_MM if geometry.in_mm else _USUAL_FWHM_BINS
    if not all(0 < weight < math.inf for weight in weights) or not 0 <= fwhm < math.inf:
        raise InputError(
            f"widths, factor and fwhm should be positive, but are {widths}, {factor} and {fwhm}"
        )
    shapes = [window.shape for window in windows]
    if len(set(shapes)) > 1 or (shapes[0][0], shapes[0][-1]) != geometry.sinogram_shape:
        views, bins = geometry.sinogram_shape[:2]
        raise InputError(
            f"each scatter window should have {views} views of {bins} bins, like the photopeak, "
            f"but they have shapes {shapes}"
        )
    total = sum(weight * window for weight, window in zip(weights, windows, strict=True))
    sigma = fwhm / FWHM_PER_SIGMA
    axial = [sigma / geometry.voxel_size[0]] * (len(shapes[0]) - 2)
    smooth = scipy.ndimage.gaussian_filter(total, [0, *axial, sigma / geometry.sampling])
    return plain(np.maximum(smooth, 0))
