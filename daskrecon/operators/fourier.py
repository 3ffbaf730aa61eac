"""The strip matrix by the Fourier slice theorem, in N² log N for a slice in place of N³.

A view's transform is a line through the image's, times the transforms of a pixel and of a strip.
It leaves out what the bins alias, so it rings a little at sharp edges, and has negative weights.
"""

import functools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np
import scipy

from daskrecon.arrays import Array, aligned_zeros, plain
from daskrecon.geometry.rotating import Rotating
from daskrecon.kernels.projection import polar
from daskrecon.kernels.projection.polar import MARGIN, TAPS
from daskrecon.kernels.vectors import width_of
from daskrecon.operators.base import Operator
from daskrecon.operators.strips import shadow_widths, view_table

# With five taps of a Kaiser-Bessel kernel this errs by 0.1%. Its shape is from Beatty et al.
# (2005).
_OVERSAMPLING = 1.25
_SHAPE = math.pi * math.sqrt((TAPS * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)
_OFFSETS = 2048
# Bins beyond the object's shadow, in which its ringing dies before it wraps around.
_GUARD = 16
# The complex values of this many slices fill a cache line.
LANES_AT_ONCE = 8
# Its working arrays, in images and in sinograms for each of those slices.
IMAGES, SINOGRAMS = 5, 3


def _fast_even(length: float) -> int:
    return 2 * int(scipy.fft.next_fast_len(max(TAPS, math.ceil(length / 2)), real=True))


@functools.cache
def _weights() -> Array:
    distances = np.arange(TAPS) - MARGIN - np.linspace(-0.5, 0.5, _OFFSETS + 1)[:, None]
    return plain(
        np.i0(_SHAPE * np.sqrt(np.maximum(1 - (2 * distances / TAPS) ** 2, 0))) / np.i0(_SHAPE)
    )


def _correction(pixels: int, padded: int) -> Array:
    """Undoes the fading that interpolation brings to the image."""
    root = np.sqrt(_SHAPE**2 - (np.pi * TAPS * (np.arange(pixels) - pixels // 2) / padded) ** 2)
    return np.asarray(np.i0(_SHAPE) * root / (TAPS * np.sinh(root)))


def _halves(pixels: int, padded: int) -> list[tuple[slice, slice]]:
    """Where the rows go in a padded axis whose first place is the middle row's."""
    middle = pixels // 2
    return [
        (slice(middle, pixels), slice(pixels - middle)),
        (slice(middle), slice(padded - middle, padded)),
    ]


def _groups(lanes: int) -> Iterator[slice]:
    start, size = 0, LANES_AT_ONCE
    while start < lanes:
        size = min(size, 1 << (lanes - start).bit_length() - 1)
        yield slice(start, start := start + size)


class FourierOperator(Operator):
    geometry: Rotating

    def __init__(self, geometry: Rotating) -> None:
        super().__init__(geometry)
        grid, table = geometry.grid, view_table(geometry)
        (height, breadth), reach = grid.shape, grid.reach / geometry.sampling
        farthest = max(geometry.axis_bin, geometry.bins - geometry.axis_bin)
        span = max(geometry.bins, farthest + reach + shadow_widths(table).max() + _GUARD)
        self._period = _fast_even(span)
        self._shape = rows, columns = tuple(_fast_even(_OVERSAMPLING * n) for n in grid.shape)
        table[:, 0] += table[:, 1:] @ (height // 2, breadth // 2) - 0.5
        self._table = table
        # Pixels smaller than the bins leave the outer columns unused.
        used = math.ceil(min(1.0, grid.spacing[1] / geometry.sampling) * columns / 2)
        self._kept = min(used + MARGIN, columns // 2) + 1
        self._beyond = np.r_[-MARGIN:0, self._kept : used + MARGIN + 1]
        self._rows = _halves(height, rows)
        corrections = np.outer(_correction(height, rows), _correction(breadth, columns))
        self._scale = plain(corrections * grid.support)

    def restrict(self, positions: Array) -> Self:
        part = super().restrict(positions)
        vars(part).pop("_factors", None)
        return part

    def forward(self, image: Array) -> Array:
        if image.shape[:-1] != self._scale.shape:
            raise ValueError(f"an image of shape {image.shape} does not fit the projector")
        sinogram = np.empty((*self.sinogram_shape, image.shape[-1]), np.float32)
        image = plain(image)
        for group in _groups(image.shape[-1]):
            spectrum = self._transformed(image, group)
            lines = np.empty((*self._factors.shape[:2], spectrum.shape[-1]), np.complex64)
            self._exchange(spectrum, lines, back=False)
            del spectrum
            sinogram[..., group] = scipy.fft.irfft(lines, axis=1)[:, : self.geometry.bins]
        return sinogram

    def back(self, sinogram: Array) -> Array:
        if sinogram.shape[:-1] != self.sinogram_shape:
            raise ValueError(f"a sinogram of shape {sinogram.shape} does not fit the projector")
        image = np.empty((*self._scale.shape, sinogram.shape[-1]), np.float32)
        for group in _groups(sinogram.shape[-1]):
            values = sinogram[..., group].astype(np.float32, copy=False)
            lines = scipy.fft.rfft(values, self._period, axis=1, norm="forward")
            # The others stand for their conjugates too, which the last transform adds.
            lines[:, [0, -1]] /= 2
            self._exchange(spectrum := self._new_spectrum(lines.shape[-1]), lines, back=True)
            del lines
            self._untransform(spectrum, image, group)
        return image

    @functools.cached_property
    def _factors(self) -> Array:
        factors = np.empty((len(self.views), self._period // 2 + 1, 2), np.float32)
        polar.weigh(self._table[self.views], self._period, factors)
        return factors

    def _exchange(self, spectrum: Array, lines: Array, *, back: bool) -> None:
        steps = np.ascontiguousarray(self._table[self.views, 1:] * self._shape / self._period)
        known = self._shape[1], steps, self._factors, _weights()
        width = width_of(2 * lines.shape[-1])
        polar.exchange(spectrum.view(np.float32), *known, lines.view(np.float32), back, width)

    def _new_spectrum(self, lanes: int) -> Array:
        shape = self._shape[0], self._kept + len(self._beyond), 2 * lanes
        return aligned_zeros(shape).view(np.complex64)

    @property
    def _mirrored(self) -> Array:
        """The columns whose conjugates are those `_beyond` the half plane."""
        return np.minimum(np.abs(self._beyond), self._shape[1] - self._beyond)

    def _transformed(self, image: Array, group: slice) -> Array:
        lanes = group.stop - group.start
        padded = np.zeros((len(image), self._shape[1], lanes), np.float32)
        polar.pad_rows(image, group.start, self._scale, padded, False, width_of(max(2, lanes)))
        half = scipy.fft.rfft(padded, axis=1)
        del padded
        spectrum = self._new_spectrum(lanes)
        for own, there in self._rows:
            spectrum[there, MARGIN : MARGIN + self._kept] = half[own, : self._kept]
            spectrum[there, MARGIN + self._beyond] = half[own, self._mirrored].conj()
        return np.asarray(scipy.fft.fft(spectrum, axis=0, overwrite_x=True))

    def _untransform(self, spectrum: Array, image: Array, group: slice) -> None:
        spectrum = scipy.fft.ifft(spectrum, axis=0, norm="forward", overwrite_x=True)
        half = np.zeros((len(image), self._shape[1] // 2 + 1, spectrum.shape[-1]), np.complex64)
        for own, there in self._rows:
            half[own, : self._kept] = spectrum[there, MARGIN : MARGIN + self._kept]
            half[own, self._mirrored] += spectrum[there, MARGIN + self._beyond].conj()
        half[:, [0, -1]] *= 2
        padded = scipy.fft.irfft(half, axis=1, norm="forward")
        width = width_of(max(2, padded.shape[-1]))
        polar.pad_rows(image, group.start, self._scale, padded, True, width)
