"""How badly the views of a sample fit together, for whatever angles, axis and movement.

Each view is a set of spatial frequencies. At frequency ω, an object that reaches R from the axis
cannot change within an angle much below 1 / ωR, and is its own mirror image half a turn later.
Attenuation weakens that second bond, but only smoothly. These two facts are a covariance between
the views, and the misfit is the χ² of the data under it: what a reconstruction would leave
unexplained, without making one.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.profiles import aliasing, evened, is_cut_off, lanes_of, reach_of
from daskrecon.checks.sample import Sample, even_starts, mean_groups, noise_power

# In radians for each bin. Finer detail is mostly noise and aliasing.
_FINEST = 1.6
# Frequencies within this factor share a covariance.
_BAND_RATIO = 1.6
# The share of the signal that is its own in each view, even with no noise: rounding and aliasing.
_LEAST_NOISE = 3e-4
# Even a round object on the axis is not exactly the same in every view.
_LEAST_CHANGE = 1e-3
# The share that attenuation changes from view to view: in a camera, and along a whole line.
_ONE_SIDED, _TWO_SIDED = 0.15, 0.03
# How fast it changes: its correlation falls to 1/e over 60°.
_ATTENUATION_PACE = 2.0
# The share of the detector's half over which the data fade out, and where they are cut off.
_TAPER, _TAPER_CUT = 0.1, 0.3
# An object that sweeps through that fade changes as fast as detail of this ωR.
_CUT_PHASE = 6.0


class Band(NamedTuple):
    columns: slice
    phase: float  # ωR
    # A view's power at one frequency: in all, of what changes with the angle, and of the noise.
    whole: float
    signal: float
    noise: float


def _transformed(values: Array, middle: float, taper: float) -> tuple[Array, Array, Array]:
    """Of (view, lane, place) about `middle`: the spectra, their frequencies, and the noise in them.

    They are taken of the differences, so that an object that is cut off makes no edge there.
    """
    length = values.shape[-1]
    window = _window(length, middle, taper)
    frequencies = np.arange(1, max(2, int(_FINEST * length / np.pi))) * np.pi / length
    spectra = np.fft.rfft(np.diff(values) * window, 2 * length)[..., 1 : len(frequencies) + 1]
    spectra *= np.exp(1j * frequencies * (middle - 0.5)) / (2j * np.sin(frequencies / 2))
    white = float(np.median(noise_power(values).mean(axis=1)))
    # The window's slopes let some noise into the lowest frequencies.
    noises = white * ((window**2).sum() + (np.diff(window) ** 2).sum() / frequencies**2)
    return np.ascontiguousarray(spectra.swapaxes(1, 2)), frequencies, noises


def _jitter(spectra: Array, angles: Array) -> Array:
    """The power at each frequency that is each view's own, whatever its cause.

    Aliasing, a flickering beam and noise that has been smoothed all show here alone. The roughest
    views are passed over, since a fault lies there.
    """
    ordered = spectra[np.argsort(np.mod(angles, 2 * np.pi), kind="stable")]
    rough = (np.abs(np.diff(ordered, 4, axis=0)) ** 2).mean(axis=2) / 70
    if not len(rough):
        return np.zeros(spectra.shape[1])
    calm = np.argsort(divide(rough, rough.mean(axis=0)).mean(axis=1))[: 1 + 2 * len(rough) // 3]
    return np.asarray(rough[calm].mean(axis=0))


def _window(length: int, middle: float, taper: float) -> Array:
    """On the differences of `length` values: what both sides of `middle` have, fading outwards."""
    half = min(middle, length - 1 - middle)
    inside = (half - np.abs(np.arange(length - 1) + 0.5 - middle)) / max(taper * half, 1)
    return np.sin(np.pi / 2 * np.clip(inside, 0, 1)) ** 2


@dataclasses.dataclass(frozen=True)
class Spectra:
    """The views of a coarse copy, as spatial frequencies across the axis."""

    values: Array  # (view, frequency, lane), complex
    frequencies: Array  # radians for each bin, or row, of the scan
    noises: Array  # the noise's power at each frequency
    angles: Array  # radians
    one_sided: bool  # whether attenuation differs between opposite views
    reach: float  # of the object from the axis, in bins
    weight: float  # close frequencies of a small object repeat one another
    cut_off: bool = False  # whether the object reaches beyond the detector
    finest: float = math.inf  # the highest ωR that is used

    @classmethod
    def across(cls, sample: Sample, groups: Array, most_bins: int) -> Self:
        """`groups` are where runs of views begin that are taken as one."""
        cells, width = lanes_of(sample, most_bins)
        values = evened(cells.pooled(0, groups), sample.gain)
        axis = (sample.axis - sample.span.start - (width - 1) / 2) / width
        cut_off = is_cut_off(cells.values, axis)
        spectra, frequencies, noises = _transformed(values, axis, _TAPER_CUT if cut_off else _TAPER)
        angles = np.radians(mean_groups(sample.angles, 0, groups))
        reach = reach_of(cells.values, axis)
        noises = np.maximum(noises, np.maximum(_jitter(spectra, angles), aliasing(values)))
        weight = min(reach / values.shape[-1], 0.5)
        return cls(
            spectra,
            frequencies / width,
            noises,
            angles,
            sample.is_camera,
            reach * width,
            weight,
            cut_off,
        )

    def centered(self) -> Self:
        """With the object moved onto the axis, which the covariance would else reward."""
        if self.cut_off:
            return self
        waves = np.stack([np.cos(self.angles), np.sin(self.angles), np.ones(len(self.angles))], 1)
        places = -np.angle(self.values[:, 0].sum(axis=-1)) / self.frequencies[0]
        x, y, _ = np.linalg.lstsq(waves, places, rcond=1e-2)[0]
        values = self.moved_back(waves[:, :2] @ [x, y])
        if values.var(axis=0).sum() > self.values.var(axis=0).sum():
            return self
        return self.replace(values=values, reach=max(self.reach - math.hypot(x, y), self.reach / 2))

    @functools.cached_property
    def bands(self) -> list[Band]:
        values = self.values
        powers, changes = (np.abs(values) ** 2).mean(axis=(0, 2)), values.var(axis=0).mean(axis=1)
        bands, start = list[Band](), 0
        while start < len(self.frequencies):
            stop = max(start + 1, int((start + 1) * _BAND_RATIO) - 1)
            columns = slice(start, start := stop)
            power, change, noise, frequency = (
                float(each[columns].mean())
                for each in (powers, changes, self.noises, self.frequencies)
            )
            if bands and frequency * self.reach > self.finest:
                break
            signal = max(change - noise, noise / 20, _LEAST_CHANGE * power, 1e-30)
            phase = math.hypot(frequency * self.reach, _CUT_PHASE * self.cut_off)
            bands.append(Band(columns, phase, power, signal, noise + _LEAST_NOISE * signal))
        return bands

    @property
    def is_lopsided(self) -> bool:
        """An object that is its own mirror image about the axis cannot tell its angles."""
        used = slice(self.bands[-1].columns.stop)
        values, noise = self.values[:, used], self.noises[used].sum() / 2
        even, odd = (part.var(axis=0).mean(axis=1).sum() for part in (values.real, values.imag))
        return bool(odd - noise > 0.1 * max(even - noise, noise))

    def up_to(self, phase: float) -> Self:
        """Only the bands up to this ωR. What was worked out for them is kept."""
        other = self.replace(finest=min(phase, self.finest))
        if "precisions" in vars(self):
            vars(other)["precisions"] = self.precisions[: len(other.bands)]
        return other

    def in_one_lane(self) -> Self:
        """For a change that all rows share: they vary alike, and are no separate evidence."""
        mean = self.values.mean(axis=2, keepdims=True)
        return self.replace(values=mean, noises=self.noises / self.values.shape[2])

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @functools.cached_property
    def precisions(self) -> Array:
        """(band, part, view, view): the inverse covariances of the real and imaginary parts."""
        cosines = np.cos(self.angles[:, None] - self.angles)
        turned = 1 - cosines if self.one_sided else 1 - cosines**2
        changing = _ONE_SIDED if self.one_sided else _TWO_SIDED
        weights = 1 - changing + changing * np.exp(-_ATTENUATION_PACE * turned)
        phase, whole, signal, noise = (
            np.array([getattr(band, name) for band in self.bands])[:, None, None]
            for name in ("phase", "whole", "signal", "noise")
        )
        same = np.exp(-np.minimum(phase**2 * (1 - cosines) / 4, 30))
        opposite = np.exp(-np.minimum(phase**2 * (1 + cosines) / 4, 30))
        parts = np.stack([same + opposite, same - opposite], axis=1) * weights
        # Scaled so that it varies about its mean over the views as much as the data do.
        varying = 1 - (same * weights).mean(axis=(1, 2), keepdims=True)
        parts *= (signal / np.maximum(varying, _LEAST_CHANGE))[:, None]
        # What is round about the axis is the same in all views.
        parts[:, 0] += 2 * whole
        return np.linalg.inv((parts + noise[:, None] * np.eye(len(cosines))) / 2) * self.weight

    def parts(self, values: Array) -> Iterator[Array]:
        """(part, view, column) for each band."""
        for band in self.bands:
            columns = values[:, band.columns].reshape(len(values), -1)
            yield np.stack([columns.real, columns.imag])

    def misfit(self, values: Array | None = None) -> float:
        parts = self.parts(self.values if values is None else values)
        return sum(
            float((each * (w @ each)).sum()) for w, each in zip(self.precisions, parts, strict=True)
        )

    @property
    def freedom(self) -> float:
        """The misfit of data that the covariance describes exactly."""
        return 2 * self.weight * self.values[:, : self.bands[-1].columns.stop].size

    def moved_back(self, shifts: Array) -> Array:
        """The values, had each view not been shifted by so many bins."""
        return self.values * np.exp(1j * np.outer(shifts, self.frequencies))[..., None]

    def parabola(self, values: Array, rate: Array) -> tuple[Array, Array]:
        """g and H such that the factor `exp(d[view] rate)` changes the misfit by 2 g·d + d·H d."""
        views = len(values)
        gradient, bends, hessian = np.zeros(views), np.zeros(views), np.zeros((views, views))
        orders = (self.parts(values * rate**order) for order in range(3))
        for weights, each, slope, bend in zip(self.precisions, *orders, strict=True):
            weighted = weights @ each
            gradient += (slope * weighted).sum(axis=(0, 2))
            bends += (bend * weighted).sum(axis=(0, 2))
            hessian += (weights * (slope @ slope.swapaxes(1, 2))).sum(axis=0)
        return gradient, hessian + np.diag(bends)

    def misfits_by_shift(self, shifts: Array) -> Array:
        """`misfit` of `moved_back`, for each of these shifts of all views alike."""
        level, waves = 0.0, np.zeros(len(self.frequencies), complex)
        for band, (of_real, of_imaginary) in zip(self.bands, self.precisions, strict=True):
            values = self.values[:, band.columns]
            both, apart = (
                (each @ values.reshape(len(values), -1).view(float))
                .view(complex)
                .reshape(values.shape)
                for each in ((of_real + of_imaginary) / 2, (of_real - of_imaginary) / 2)
            )
            level += float((values.conj() * both).real.sum())
            waves[band.columns] = (values * apart).sum(axis=(0, 2))
        return level + (np.exp(2j * np.outer(shifts, self.frequencies)) @ waves).real


def view_groups(angles: Array, most: int) -> Array:
    """Where runs of neighboring views begin, so that there are about `most`; none spans a jump."""
    steps = np.diff(angles)
    usual = np.median(steps)
    jumps = np.flatnonzero(np.abs(steps - usual) > np.abs(usual) / 2) + 1
    size = int(even_starts(len(angles), most)[1])
    # A size that divides a head's views keeps two heads apart.
    size = next((each for each in range(size, 2 * size) if len(angles) % (2 * each) == 0), size)
    runs = itertools.pairwise([0, *jumps.tolist(), len(angles)])
    return np.concatenate([np.arange(start, stop, size) for start, stop in runs])
