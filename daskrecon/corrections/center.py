"""Where the rotation axis falls on the detector, from the data."""

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.errors import InputError

_FINE = 20


def find_center(sinograms: Array, angles: Array) -> float:
    """From line integrals or emission counts (view, slice, bin).

    A view mirrored about the axis is the view from the opposite side. With a full turn the two
    are compared; with half a turn, they must join smoothly.
    """
    turn = np.sort(np.mod(angles, 360))
    gaps = np.diff(turn, append=turn[0] + 360)
    if not np.isfinite(sinograms).all() or np.ptp(sinograms) == 0:
        raise InputError(
            "the scan is flat or holds NaN, so its center cannot be found; pass --center BIN"
        )
    if len(angles) < 8 or gaps.max() > 180 + 2.5 * np.median(gaps[gaps > 0]):
        raise InputError(
            f"finding the center needs half a turn and 8 views, but the {len(angles)} views span "
            f"{360 - gaps.max():.1f}°; pass --center BIN"
        )
    start, whole = turn[(gaps.argmax() + 1) % len(turn)], gaps.max() < 45
    views = len(angles) // 2 if whole else round(180 / np.median(gaps[gaps > 0]))
    wanted = np.arange(views * (1 + whole)) * 180 / views
    even = _resampled(sinograms, np.mod(angles - start, 360), wanted)
    return _by_opposites(even[:views], even[views:]) if whole else _by_joining(even)


def _resampled(sinograms: Array, angles: Array, wanted: Array) -> Array:
    order = np.argsort(angles)
    places = np.interp(wanted, angles[order], np.arange(len(angles)))
    below = np.minimum(places.astype(int), len(angles) - 2)
    ahead = (places - below)[:, None, None]
    return (1 - ahead) * sinograms[order[below]] + ahead * sinograms[order[below + 1]]


def _by_opposites(front: Array, behind: Array) -> float:
    """The least mean squared difference where the two overlap, relative to their variance."""
    bins = front.shape[-1]
    front, behind = (
        scipy.ndimage.gaussian_filter1d(each.reshape(-1, bins), 1.0) for each in (front, behind)
    )
    # Entry k of a convolution pairs bin j with bin k - j: a mirror about k / 2.
    products = scipy.signal.fftconvolve(front, behind, axes=1).sum(axis=0)
    ones, both = np.ones(bins), np.concatenate([front, behind])
    squares, sums = (np.convolve(each.sum(axis=0), ones) for each in (both**2, both))
    overlap = np.convolve(ones, ones)
    spread = squares - sums**2 / (len(both) * overlap)
    mismatch = (squares - 2 * products) / np.maximum(spread, 1e-3 * spread.max())
    mismatch[(overlap < max(4, bins / 10)) | (spread < 1e-3 * spread.max())] = np.inf
    best = int(np.clip(mismatch.argmin(), 1, len(mismatch) - 2))
    before, at, after = mismatch[best - 1 : best + 2]
    shift = (before - after) / (2 * (before - 2 * at + after)) if np.isfinite(before + after) else 0
    return float((best + shift) / 2)


def _by_joining(half: Array) -> float:
    """The spectrum of a consistent full turn is empty in a double wedge (Vo et al. 2014)."""
    views, slices, bins = half.shape
    # Edge values carry on outwards and fade, so that a truncated object makes no step.
    padded = np.pad(half, [(0, 0), (0, 0), (bins // 2, bins - bins // 2)], "linear_ramp")
    turns = np.fft.fftfreq(2 * views, 1 / (2 * views))[:, None]
    frequency = np.fft.rfftfreq(2 * bins)
    wedge = np.abs(turns) > 2 + 2 * np.pi * frequency * 0.6 * bins
    cross = np.zeros(len(frequency), complex)
    for index in range(slices):
        rows = np.fft.rfft(padded[:, index])
        direct, mirrored = (np.fft.fft(each, 2 * views, axis=0) for each in (rows, rows.conj()))
        cross += (wedge * (-1) ** turns * direct * mirrored.conj()).sum(axis=0)
    energy = np.fft.irfft(cross, 2 * bins * _FINE)
    centers = (np.arange(len(energy)) / _FINE - 2 * (bins // 2)) % (2 * bins) / 2
    return float(centers[np.argmin(np.where(abs(centers - bins / 2) < bins / 3, energy, np.inf))])
