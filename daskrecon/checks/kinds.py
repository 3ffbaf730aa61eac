"""Values that are of another kind than stated. No test here depends on their scale."""

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.finding import Finding
from daskrecon.checks.sample import Sample, even_starts

_LEAST_BINS = 16
# Squared standard scores.
_CERTAIN = 40


def _parts(profile: Array) -> tuple[Array, Array]:
    """The mean at each edge, and the middle half."""
    rim, quarter = max(1, len(profile) // 32), len(profile) // 4
    return np.array([profile[:rim].mean(), profile[-rim:].mean()]), profile[quarter:-quarter]


def other_kind(sample: Sample) -> Finding | None:
    totals = sample.sinogram.summed(0)
    measured = totals.exposure > 0
    if measured.sum() < _LEAST_BINS:
        return None
    profile = totals.rates[measured]
    edges, inside = _parts(profile)
    noise = sample.gain * float(divide(totals.counts, totals.exposure**2)[measured].max())
    if sample.kind == "line-integrals":
        noise = sample.gain * float(totals.variance.max())
    if (edges.mean() - inside.mean()) ** 2 < _CERTAIN * noise / max(1, len(profile) // 16):
        shadow = glow = False
    else:
        shadow = edges.min() > max(1.05 * inside.mean(), 0.8 * profile.max(), 0)
        shadow = shadow and _has_open_beam(sample)
        glow = edges.max() < inside.mean() / 1.5
    if shadow and sample.kind != "transmission":
        taken = "emission counts" if sample.kind == "emission" else "line integrals"
        return Finding(
            "kind",
            f"the values are taken for {taken}, but are highest at both edges, and "
            f"{inside.mean() / edges.mean():.0%} of that in the middle, like a transmission "
            "scan's; pass --kind transmission and a --blank, which is 1 if they are already "
            "divided by it",
        )
    if sample.kind == "transmission":
        return _not_transmission(sample, edges, glow)
    return None


def _has_open_beam(sample: Sample) -> bool:
    """Air beside the object is the same at every angle. The bright skin of a large body is not."""
    cells = sample.sinogram.pooled(0, even_starts(len(sample.views), 8))
    measured = np.flatnonzero(cells.exposure.all(axis=0))
    if not len(measured):
        return False
    edges = cells.each(np.take, measured[[0, -1]], 1)
    noise = np.sqrt(sample.gain * edges.variance.mean(axis=0))
    return bool((edges.values.std(axis=0) < 0.05 * edges.values.mean(axis=0) + 2 * noise).any())


def _not_transmission(sample: Sample, edges: Array, glow: bool) -> Finding | None:
    if glow:
        return Finding(
            "kind",
            "the values are taken for transmission counts, but are lowest at both edges, where a "
            f"beam is brightest: {edges.max():.2g} of the blank; leave out --blank, and pass "
            "--kind emission, or --kind line-integrals if they are already logged",
        )
    cells = sample.sinogram
    excess = float(divide((cells.counts - cells.background).sum(), cells.exposure.sum()))
    brightest = max(excess, float(edges.min()))
    if (
        brightest > 1.15
        and (brightest - 1) ** 2 * cells.exposure.sum() > _CERTAIN * 32 * sample.gain
    ):
        return Finding(
            "kind",
            f"the counts are {brightest:.3g} times the blank, which no object makes; pass a "
            "--blank in the same units and for the same exposure as the counts",
        )
    return None
