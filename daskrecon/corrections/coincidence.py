"""PET data on their way in: event lists, and attenuation factors from a transmission scan."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import LARGEST_AXIS
from daskrecon.scanners.ring.geometry import DetectorRing

_CHUNK = 1 << 20
# One event can ask for any slice, and the counts are held whole, like the arrays of some files.
_MOST_SLICES = LARGEST_AXIS // 256
_MOST_BINS = 1 << 30


def _chunks(events: Any) -> Iterator[Array]:
    for part in [events] if hasattr(events, "shape") else events:
        if np.ndim(part) != 2 or np.shape(part)[1] not in (2, 3):
            raise InputError(
                "events should be rows of (detector, detector) or (detector, detector, slice), but "
                f"have shape {np.shape(part)}"
            )
        for start in range(0, len(part), _CHUNK):
            yield np.asarray(part[start : start + _CHUNK])


def _check_size(slices: int, bins: int) -> None:
    if not 0 < slices * bins <= _MOST_BINS:
        raise InputError(
            f"the events should fill from 1 to the limit of {_MOST_BINS // bins:,} slices of this "
            f"ring, but need {slices:,}; a third column must hold the slice, counted from 0"
        )


def histogram_events(events: Any, ring: DetectorRing, *, slices: int | None = None) -> Array:
    """The counts of a list of coincidences, taken a million at a time.

    Parameters
    ----------
    events : array_like, or an iterable of them
        Rows of (detector, detector), or of (detector, detector, slice). The array may be lazy.
    ring : DetectorRing
    slices : int, optional
        By default up to the highest that occurs.

    Returns
    -------
    ndarray
        (view, slice, bin), or (view, bin) for events without a slice.
    """
    views, bins = ring.sinogram_shape
    _check_size(slices or 1, views * bins)
    counts, outside, sliced = np.zeros((slices or 1, views * bins), np.int64), 0, slices is not None
    for chunk in _chunks(events):
        limits = (ring.detectors, ring.detectors, slices or _MOST_SLICES)[: chunk.shape[1]]
        wrong = ~((chunk >= 0) & (chunk < limits) & (chunk == np.round(chunk))).all(axis=1)
        if wrong.any():
            raise InputError(
                f"events should be whole numbers from 0 to below {limits}, but one is "
                f"{chunk[wrong][0].tolist()}; detectors and slices count from 0, and the ring "
                "needs as many detectors as the scanner has"
            )
        chunk, sliced = chunk.astype(np.int64), sliced or chunk.shape[1] == 3
        rows = ring.tubes.rows[chunk[:, 0], chunk[:, 1]]
        levels = chunk[:, 2] if chunk.shape[1] == 3 else np.zeros_like(rows)
        if levels.max(initial=0) >= len(counts):
            _check_size(int(levels.max()) + 1, views * bins)
            counts = np.pad(counts, [(0, levels.max() + 1 - len(counts)), (0, 0)])
        np.add.at(counts.ravel(), (levels * (views * bins) + rows)[rows >= 0], 1)
        outside += int(np.count_nonzero(rows < 0))
    if outside:
        warn(f"{outside} events lie in tubes that miss the field of view, and were left out")
    sinogram = plain(counts.reshape(-1, views, bins).swapaxes(0, 1))
    return sinogram if sliced else sinogram[:, 0]


def attenuation_factors(transmission: Array, blank: Array, sigma: float) -> Array:
    """Transmission over blank, each (view, slice, bin), smoothed by `sigma` bins in each slice."""
    import scipy.ndimage

    shape = np.broadcast_shapes(transmission.shape, blank.shape)
    passed, sent = (
        scipy.ndimage.gaussian_filter(plain(np.broadcast_to(each, shape)), sigma, axes=(0, 2))
        for each in (transmission * (blank > 0), blank)
    )
    return divide(passed, sent) * (blank > 0)
