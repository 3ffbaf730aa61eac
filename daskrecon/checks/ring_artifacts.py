"""Bins whose gain is a little off in every view, which leave rings in the image."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.checks.finding import Finding, named
from daskrecon.checks.sample import Sample

CAUSE = "rings"
# The object's own details move on from one third of the views to the next.
_PARTS, _LEAST_VIEWS, _MOST_VIEWS = 3, 10, 48
# In each of them a stripe is this many standard errors, and this share of the beam.
_SCORE, _FAINTEST = 2.0, 0.001
_FEWEST = 3
# One alone counts if it is this much of the beam, and this many times the usual roughness.
_DEFECT, _CLEAR = 0.1, 10
# The standard error of a median over the median absolute deviation, times √n.
_OF_MEDIAN = 1.25 * 1.483


def stripes(sample: Sample) -> list[Finding]:
    is_small = len(sample.views) < _PARTS * _LEAST_VIEWS or sample.bins < 20
    if sample.kind != "transmission" or is_small:
        return []
    return _defects(sample) or _faint_stripes(sample)


def _defects(sample: Sample) -> list[Finding]:
    """Single pixels that are far off, in any band of rows."""
    means = np.stack([part.mean(axis=0) for part in np.array_split(sample.frames.values, _PARTS)])
    excess = _excess(np.diff(means))
    size = np.abs(excess).min(axis=0) * (np.ptp(np.sign(excess), axis=0) == 0)
    usual = np.median(np.abs(np.diff(means, 2)), axis=(0, 2))[:, None]
    is_measured = np.pad((sample.frames.exposure > 0).all(axis=0), ((0, 0), (1, 1)))
    found = (size > np.maximum(_DEFECT, _CLEAR * usual)) & is_measured[:, :-2] & is_measured[:, 2:]
    twins = np.rint(2 * sample.axis - np.arange(size.shape[1])).astype(int)
    mirrored = [np.take(size, twins + at, axis=1, mode="clip") for at in (-1, 0, 1)]
    found &= is_measured[:, 1:-1] & (np.max(mirrored, axis=0) < size / 3)
    if not found.any():
        return []
    message = (
        f"{named('bin', np.flatnonzero(found.any(axis=0)))}: some pixels there are far off from "
        "their neighbors in all views, which leaves strong rings; leave them out with an "
        "--efficiency that is zero there, or pass --rings with --method ossps"
    )
    return [Finding(CAUSE, message)]


def _excess(steps: Array) -> Array:
    """Over both neighbors, from the steps along the last axis."""
    rise, fall = steps[..., :-1], -steps[..., 1:]
    excess = np.clip(0, np.minimum(rise, fall), np.maximum(rise, fall))
    return np.pad(excess, [(0, 0)] * (steps.ndim - 1) + [(1, 1)])


def _faint_stripes(sample: Sample) -> list[Finding]:
    band = sample.frames.each(np.take, sample.frames.counts.shape[1] // 2, 1)
    parts = np.array_split(band.filled(), _PARTS)
    sizes, scores = np.swapaxes([_standing_out(part) for part in parts], 0, 1)
    size = np.abs(sizes).min(axis=0)
    is_sure = (scores * np.sign(sizes[0])).min(axis=0) > _SCORE
    signs = np.sign(sizes[0]) * is_sure * (size > _FAINTEST)
    # A circle about the axis stays in its bins too, but on both sides of it.
    twins = np.rint(2 * sample.axis - np.arange(len(signs))).astype(int)
    signed = np.pad(np.mean(sizes, axis=0), 1)
    mirrored = [signs * signed[np.clip(twins + at, 0, len(signs) + 1)] for at in (0, 1, 2)]
    found = (signs != 0) & (np.max(mirrored, axis=0) < size / 3)
    if found.sum() < _FEWEST:
        return []
    message = (
        f"at least {found.sum()} bins of a row stand out from their neighbors in all views alike, "
        f"by up to {np.expm1(size[found].max()):.1%}, which leaves rings in the image; pass "
        "--rings with --method ossps to estimate their gains"
    )
    return [Finding(CAUSE, message)]


def _standing_out(values: Array) -> tuple[Array, Array]:
    """For each bin, its usual excess over both neighbors, and that in standard errors."""
    steps = np.diff(values[:: 1 + len(values) // _MOST_VIEWS], axis=1)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, ((0, 0), (3, 3)), "edge"), 7, 1)
    steps -= np.sort(around, axis=-1)[..., 3]  # the object's slope
    excess = _excess(steps)
    size = np.median(excess, axis=0)
    spread = np.median(np.abs(excess - size), axis=0) * _OF_MEDIAN / np.sqrt(len(values))
    return size, size / np.maximum(spread, 1e-9)
