"""What the chains of a posterior say about regions, and about themselves."""

from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError


def _split(samples: Array) -> Array:
    half = len(samples) // 2
    return np.concatenate([samples[:half], samples[half : 2 * half]], axis=1)


def _variances(halves: Array) -> tuple[float, float]:
    """Within the chains, and the estimate that also counts their disagreement."""
    within = halves.var(axis=0, ddof=1).mean()
    return within, within * (1 - 1 / len(halves)) + halves.mean(axis=0).var(ddof=1)


def split_rhat(samples: Array) -> float:
    """Of (sweep, chain): near 1 if each half of each chain has seen the same distribution."""
    within, total = _variances(_split(samples))
    return float(np.sqrt(total / within)) if within > 0 else (1.0 if total == 0 else np.inf)


def effective_size(samples: Array) -> float:
    """Of (sweep, chain), from autocorrelations summed by Geyer's initial monotone rule."""
    halves = _split(samples)
    (within, total), length = _variances(halves), len(halves)
    if total == 0:
        return float(halves.size)
    power = np.abs(np.fft.rfft(halves - halves.mean(axis=0), 2 * length, axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[:length].mean(axis=1) / (length - 1)
    correlations = 1 - (within - covariances) / total
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    sweeps = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(halves.size / max(sweeps, 1 / np.log10(halves.size)))


def summarize_posterior(result: Any, *, level: float = 0.9) -> dict[str, Any]:
    """The diagnostics of an `MMSE` result, and credible intervals for the means of its regions.

    Returns
    -------
    dict
        "rhat" and "ess" for the pixels, in the worst slice: the split R-hat that 99% of them are
        within, and their median effective sample size. "regions" has for each of the scan's
        `rois` its "mean" and "std", the ends "low" and "high" of the central interval that holds
        `level` of the posterior, and its own "rhat" and "ess".
    """
    history, method = result.history, result.method
    if "rhat" not in history or not 0 < level < 1:
        raise InputError(
            f"expected a result of mmse and a level between 0 and 1, but got {method.name} and "
            f"{level}"
        )
    if history["rhat"].ndim > 1:
        raise InputError("expected one frame's result, but got several; take result.frame(k)")
    regions = {}
    for index, name in enumerate(result.roi_names):
        sums, size = history["roi_sums"][:, :-1, :, index], history["roi_sums"][0, -1, 0, index]
        samples = sums.reshape(-1, method.chains) / size
        low, high = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2]).tolist()
        regions[name] = {
            "mean": float(samples.mean()),
            "std": float(samples.std()),
            "low": low,
            "high": high,
        }
        regions[name] |= {"rhat": split_rhat(samples), "ess": effective_size(samples)}
    size = method.kept_sweeps * method.chains / max(float(history["autocorrelation"][-1]), 1)
    return {"rhat": float(history["rhat"][-1]), "ess": size, "regions": regions}
