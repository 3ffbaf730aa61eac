"""The Stein-type estimators of many Poisson means in Vardi, Shepp and Kaufman, section 2.3.3."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.errors import InputError

Shrinkage: TypeAlias = Literal["peng", "clevenson-zidek", "tsui-press"]


def shrink(counts: Any, estimator: Shrinkage, *, strength: float = 0.5) -> Array:
    """Estimates of the means of the Poisson `counts` along the last axis, with less total risk.

    Parameters
    ----------
    counts : array_like
        They need not be whole, so an EM estimate may stand in for them.
    estimator : {"peng", "clevenson-zidek", "tsui-press"}
        Equations 2.22, 2.23 and 2.25: for the squared error, and for it divided by λ and by λ².
    strength : float
        From 0 to 1: how far through the range in which the last two are known to gain.
    """
    counts = np.asarray(counts, np.float64)
    if estimator not in get_args(Shrinkage) or not 0 <= strength <= 1 or not (counts >= 0).all():
        raise InputError(
            f"expected counts of zero or more, one of {', '.join(get_args(Shrinkage))} and a "
            f"strength from 0 to 1, but got {estimator!r}, {strength} and a least count of "
            f"{counts.min()}"
        )
    boxes = counts.shape[-1]
    if estimator == "peng":
        harmonic = scipy.special.digamma(counts + 1) + np.euler_gamma
        active = np.maximum((counts >= 0.5).sum(axis=-1, keepdims=True) - 2, 0)
        change = harmonic * active / np.maximum((harmonic**2).sum(axis=-1, keepdims=True), 1e-300)
    elif estimator == "clevenson-zidek":
        # The paper allows any β ≥ 0, but the gain is lost beyond B - 2.
        weight = boxes + strength * (boxes - 2)
        change = counts * weight / (counts.sum(axis=-1, keepdims=True) + weight)
    else:
        own, lowered = (counts + 2) * (counts + 1), counts * np.maximum(counts - 1, 0)
        others = own.sum(axis=-1, keepdims=True) - own
        change = 4 * strength * (boxes - 1) * lowered / np.maximum(others + lowered, 1e-300)
    return np.maximum(counts - change, 0)
