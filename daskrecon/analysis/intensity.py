"""The one-dimensional estimators of a Poisson intensity in Snyder and Miller (1985), section II."""

import math
from typing import Annotated, Any, Literal

import numpy as np
import scipy
from pydantic import Field

from daskrecon.arrays import Array, divide
from daskrecon.errors import InputError
from daskrecon.specs import Count, Spec

_SETTLED, _MOST_ITERATIONS = 1e-10, 5000


class Intensity(Spec):
    estimator: Literal["histogram", "spline", "sieve"]
    bandwidth: Annotated[float, Field(gt=0, le=1)] = 0.1
    weight: Annotated[float, Field(gt=0, lt=1)] | None = None
    iterations: Count = 50


def estimate_intensity(counts: Any, estimator: str, **options: Any) -> Array:
    """The expected counts in each bin of a histogram; the bins are its last axis.

    Parameters
    ----------
    counts : array_like
    estimator : {"histogram", "spline", "sieve"}
        The plain maximum of the likelihood; the maximum under a penalty on the bandwidth of √λ
        (equations 9 and 10); or the maximum among sums of Gaussians (equation 15).
    bandwidth : float
        As a fraction of the Nyquist frequency: the paper's BW.
    weight : float, optional
        The spline's α(2πB)², which the paper fixes at 0.5; the total then differs from that of
        the counts. By default it is solved for, so that the total and the bandwidth both hold.
    iterations : int
        Of EM, for the sieve.
    """
    asked, counts = Intensity(estimator=estimator, **options), np.array(counts, np.float64)
    if counts.ndim == 0 or counts.shape[-1] < 2 or not (np.isfinite(counts) & (counts >= 0)).all():
        raise InputError(
            "counts should be two or more bins of finite values, none of them negative"
        )
    frequency = math.pi * asked.bandwidth  # 2πB, in radians a bin
    if asked.estimator == "sieve":
        return _sieve(counts, 1 / (math.sqrt(2) * frequency), asked.iterations)
    if asked.estimator == "spline":
        return np.apply_along_axis(_spline, -1, counts, frequency, asked.weight)
    return counts


def _sieve(counts: Array, sigma: float, iterations: int) -> Array:
    def blur(values: Array) -> Array:
        return scipy.ndimage.gaussian_filter1d(values, sigma, truncate=6)

    weights = np.ones_like(counts)
    for _ in range(iterations):
        weights *= blur(divide(counts, blur(weights)))
    return blur(weights)


def _spline(counts: Array, frequency: float, weight: float | None) -> Array:
    if weight is not None:
        return _fixed_spline(counts, frequency, weight)

    def excess(weight: float) -> float:
        return float(_fixed_spline(counts, frequency, weight).sum() - counts.sum())

    # The total is right exactly where the bandwidth's limit is just met.
    if np.sum(np.diff(np.sqrt(counts)) ** 2) <= frequency**2 * counts.sum() or excess(1e-9) >= 0:
        return counts
    return _fixed_spline(counts, frequency, scipy.optimize.brentq(excess, 1e-9, 1 - 1e-6))


def _fixed_spline(counts: Array, frequency: float, weight: float) -> Array:
    """Iterates λ = γ (h * counts / γ), where h * f solves β u - α u'' = f with free ends."""
    alpha, beta = weight / frequency**2, 1 - weight
    bands = np.array([np.full(len(counts), -alpha), np.full(len(counts), beta + 2 * alpha)])
    bands[1, [0, -1]] -= alpha
    factor = scipy.linalg.cholesky_banded(bands), False
    root = np.full(len(counts), math.sqrt(counts.mean()))
    for _ in range(_MOST_ITERATIONS):
        old = root
        root = np.sqrt(old * scipy.linalg.cho_solve_banded(factor, divide(counts, old)))
        if np.abs(root - old).max() <= _SETTLED * root.max():
            break
    return root**2
