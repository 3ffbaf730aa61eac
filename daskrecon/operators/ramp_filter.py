"""The approximate inverse of the strip matrix: a ramp filter, then back projection."""

import math
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
import scipy

from daskrecon.arrays import Array, plain
from daskrecon.geometry.rotating import Rotating
from daskrecon.operators.base import Operator
from daskrecon.operators.sparse import SparseOperator
from daskrecon.operators.strips import StripBlocks

FilterName: TypeAlias = Literal["ramp", "shepp-logan", "cosine", "hamming", "hann", "butterworth"]

_BUTTERWORTH_ORDER = 5
_VIEWS_AT_ONCE = 64
# A gap this many times the usual one is a missing wedge, not uneven sampling.
_WIDEST_GAP = 8
_SAME_ANGLE = 1e-3


def _strips(geometry: Rotating) -> Operator:
    return SparseOperator(geometry, StripBlocks(geometry))


def filtered_back(
    geometry: Rotating,
    views: Array,
    sinogram: Array,
    window: FilterName,
    cutoff: float,
    projector: Callable[[Rotating], Operator] = _strips,
) -> Array:
    """What `views` add to the image whose strip projection is `sinogram` (view, bin, lane)."""
    # The filter's tails matter wherever the grid is, even beyond the detector's ends.
    grid = geometry.grid
    reach = (grid.reach + max(grid.spacing)) / geometry.sampling
    before = max(0, math.ceil(reach - geometry.axis_bin))
    bins = before + max(geometry.bins, math.ceil(geometry.axis_bin + reach) + 1)
    widened = Rotating(
        name="strips",
        angles=geometry.angles,
        bins=bins,
        bin_size=geometry.sampling,
        center=geometry.axis_bin + before,
        size=grid.shape,
        pixel_size=grid.spacing,
        circle=grid.circle,
    )
    length = 1 << (2 * bins - 1).bit_length()
    response = ramp_response(length, window, cutoff)[:, None]
    shares = shares_of_turn(np.array(geometry.angles), 180) * grid.pixel_area / geometry.sampling**2
    filtered = np.empty((len(views), bins, sinogram.shape[-1]), np.float32)
    for start in range(0, len(views), _VIEWS_AT_ONCE):
        part = slice(start, start + _VIEWS_AT_ONCE)
        weights = shares[views[part], None] * _redundancy(geometry)
        spectra = scipy.fft.rfft(sinogram[part] * plain(weights)[..., None], length, axis=1)
        rows = scipy.fft.irfft(spectra * response, length, axis=1)
        filtered[part] = rows[:, np.arange(-before, bins - before)]
    return projector(widened).restrict(views).back(filtered)


def ramp_response(length: int, window: FilterName, cutoff: float) -> Array:
    """The filter at `rfft` frequencies; `cutoff` is a fraction of the Nyquist frequency."""
    # Sampling the ramp's impulse response, and not the ramp, gets the mean right.
    lags = np.abs(np.fft.fftfreq(length, 1 / length)).round()
    impulse = np.where(lags % 2 == 1, -1 / (np.pi * np.maximum(lags, 1)) ** 2, 0)
    impulse[0] = 1 / 4
    frequency = 2 * np.fft.rfftfreq(length) / cutoff
    passed = frequency <= 1
    shape: Array = {
        "ramp": passed,
        "shepp-logan": passed * np.sinc(frequency / 2),
        "cosine": passed * np.cos(np.pi * frequency / 2),
        "hamming": passed * (0.54 + 0.46 * np.cos(np.pi * frequency)),
        "hann": passed * (0.5 + 0.5 * np.cos(np.pi * frequency)),
        "butterworth": (1 + frequency ** (2 * _BUTTERWORTH_ORDER)) ** -0.5,
    }[window]
    return plain(np.fft.rfft(impulse).real * shape)


def shares_of_turn(angles: Array, period: int) -> Array:
    """The radians that each view stands for; those that are a `period` apart share them."""
    steps = round(period / _SAME_ANGLE)
    ticks = np.round(angles / _SAME_ANGLE).astype(np.int64) % steps
    directions, which, repeats = np.unique(ticks, return_inverse=True, return_counts=True)
    gaps = np.diff(directions, append=directions[0] + steps).astype(float)
    if len(gaps) > 2:
        second_widest = np.partition(gaps, -2)[-2]
        gaps[gaps > _WIDEST_GAP * second_widest] = second_widest
    spans = np.radians((gaps + np.roll(gaps, 1)) / 2 * _SAME_ANGLE)
    return np.asarray((spans / repeats)[which])


def _redundancy(geometry: Rotating) -> Array:
    """A weight for each bin. In a full turn, an offset detector sees its outer part only once."""
    turn = np.sort(np.mod(geometry.angles, 360))
    whole_turn = np.diff(turn, append=turn[0] + 360).max() < 45
    offsets = np.arange(geometry.bins) - geometry.axis_bin
    near, far = sorted([0.5 - offsets[0], offsets[-1] + 0.5])
    if not whole_turn or far < 1.25 * near:
        return np.ones(geometry.bins)
    outward = offsets * np.sign(offsets[0] + offsets[-1]) / max(near, 0.5)
    return np.asarray(1 + np.sin(np.pi / 2 * np.clip(outward, -1, 1)))
