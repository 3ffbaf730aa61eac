"""Single-scatter simulation (Watson 2000), between a few detectors that stand for a cylinder's.

It is smooth in where a line's two ends lie, so any bin of the cylinder is interpolated from them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy

from daskrecon.arrays import Array, divide, plain
from daskrecon.corrections.compton import angle_table
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.kernels.pet.single_scatter import FIELDS, sum_pairs, trace_legs
from daskrecon.models.metadata import PetEnergyWindow
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.lines import mean_ends, row_depths

_AROUND = 64
# Rings lie this share of the radius apart, as the detectors of a ring about do.
_RING_STEP, _MOST_RINGS = 0.11, 16
_POINTS = 1500
# Per mm: a twentieth of water's. Thinner matter scatters too little to be a point.
_THINNEST = 5e-4


class Body(NamedTuple):
    """Centered on the scanner."""

    activity: Array  # (z, y, x), in counts per mm
    mu: Array  # per mm
    voxel: tuple[float, float, float]

    def points(self, radius: float) -> Array:
        """(point, 4): z, y and x of the matter's center in each cell, and its μ times volume."""
        where = np.argwhere(self.mu > _THINNEST)
        places = (where - (np.array(self.mu.shape) - 1) / 2) * self.voxel
        inside = np.hypot(*places[:, 1:].T) < 0.95 * radius
        places, mass = places[inside], self.mu[*where[inside].T] * math.prod(self.voxel)
        side = (len(mass) * math.prod(self.voxel) / _POINTS) ** (1 / 3)
        cells = np.floor(places / np.maximum(side, self.voxel)).astype(np.int64)
        cell = np.unique(cells @ (1 << 40, 1 << 20, 1), return_inverse=True)[1]
        *moments, masses = (np.bincount(cell, mass * each) for each in (*places.T, 1))
        return np.stack([*(each / masses for each in moments), masses], axis=1)


@dataclass(frozen=True)
class Probes:
    """The detectors that are simulated, in the image's axes. They span the rings evenly."""

    radius: float
    half_length: float
    rings: int
    field: float  # the radius within which lines are needed

    @classmethod
    def of(cls, geometry: DetectorCylinder) -> Self:
        radius, half = float(np.abs(mean_ends(geometry)).mean()), float(geometry.ring_depths[-1])
        rings = min(math.ceil(2 * half / (_RING_STEP * radius)) + 1, _MOST_RINGS)
        return cls(radius, half, rings, geometry.field_of_view / 2)

    def simulate(self, body: Body, points: Array, window: PetEnergyWindow, timed: bool) -> Array:
        """(pair, 3): these points' part of the scatter, and of its moments in time."""
        turns = np.exp(2j * np.pi * np.arange(_AROUND) / _AROUND) * self.radius
        depths = np.linspace(-self.half_length, self.half_length, self.rings)
        places = np.stack(np.broadcast_arrays(depths, turns.imag[:, None], turns.real[:, None]), -1)
        volumes = np.stack([body.activity, body.mu], axis=-1)
        volumes = np.pad(
            volumes.repeat(1 + (len(volumes) == 1), 0), [(0, 0), (1, 1), (1, 1), (0, 0)]
        )
        legs = np.empty((_AROUND * self.rings, len(points), FIELDS), np.float32)
        trace_legs(
            plain(volumes), np.array(body.voxel), points[:, :3].copy(), places.reshape(-1, 3), legs
        )
        sums = np.empty((len(pairs := self._pairs()), 3))
        sum_pairs(legs, plain(points[:, 3]), angle_table(window), pairs, timed, sums)
        return sums

    def field_of(self, sums: Array) -> "ScatterField":
        """From `simulate`'s sum over all points."""
        first, second = self._pairs().T
        full = np.zeros((_AROUND * self.rings,) * 2 + (3,))
        full[first, second], full[second, first] = sums, sums * (1, -1, 1)
        full = full.reshape(_AROUND, self.rings, _AROUND, self.rings, 3).swapaxes(1, 2)
        # Over the rate of a straight line within a ring, which gives the units of its integral.
        rates = full[..., 0].reshape(_AROUND, _AROUND, -1) * 4 * self.radius**2
        total, mean, squares = np.moveaxis(full.sum(axis=(2, 3)), -1, 0)
        mean = divide(mean, total)
        times = np.stack([mean, divide(squares, total) - mean**2], axis=-1)
        return ScatterField(self, plain(rates), plain(times))

    def _pairs(self) -> Array:
        """Those that the field's lines are interpolated from. A ring is the faster index."""
        first, second = np.triu_indices(_AROUND * self.rings, 1)
        apart = np.abs(second // self.rings - first // self.rings - _AROUND / 2)
        needed = apart <= _AROUND / np.pi * math.asin(min(1, self.field / self.radius)) + 4
        return np.stack([first[needed], second[needed]], axis=1)


@dataclass(frozen=True, eq=False)
class ScatterField:
    probes: Probes
    rates: Array  # (first detector, second, pair of rings)
    times: Array  # (first detector, second, mean and variance in mm)


class ScatterLines:
    """A field at a cylinder's bins, in the units of a line integral."""

    def __init__(self, field: ScatterField, geometry: DetectorCylinder) -> None:
        self._field, self._geometry, self._ends = field, geometry, mean_ends(geometry)
        middles, rises = (each * geometry.ring_direction for each in row_depths(geometry))
        first, second = (self._ring_shares(middles + side * rises / 2) for side in (-1, 1))
        self._along = plain((first[:, :, None] * second[:, None]).reshape(len(rises), -1))
        self.middles, self._rises = middles, plain(rises)

    def view(self, index: int) -> Array:
        """(row, bin)."""
        rates = self._along @ self._around(self._field.rates, index).T
        chords = plain(np.abs(np.diff(self._ends[index])[:, 0]))
        # An oblique line's own rate falls with the fourth power of its cosine.
        rates *= np.square(1 + np.square(self._rises[:, None] / chords))
        return np.maximum(rates, 0, out=rates)

    def time_shares(self, index: int) -> Array:
        """(bin, time): a Gaussian with the scatter's mean and variance, and the timing's error."""
        mean, variance = self._around(self._field.times, index).T[..., None]
        own = (self._geometry.along_fwhm or 0) / FWHM_PER_SIGMA
        below = scipy.special.ndtr(
            (self._geometry.time_edges - mean) / np.sqrt(variance.clip(0) + own**2)
        )
        return plain(divide(np.diff(below), below[:, -1:] - below[:, :1]))

    def _ring_shares(self, depths: Array) -> Array:
        probes = self._field.probes
        places = (divide(depths, probes.half_length).clip(-1, 1) + 1) / 2 * (probes.rings - 1)
        return np.maximum(1 - np.abs(places[:, None] - np.arange(probes.rings)), 0)

    def _around(self, values: Array, view: int) -> Array:
        """(bin, ...), by Catmull and Rom's cubic at both ends."""
        before, t = np.divmod(np.angle(self._ends[view]) * _AROUND / (2 * np.pi), 1)
        cubics = [
            ((2 - t) * t - 1) * t,
            (3 * t - 5) * t * t + 2,
            ((4 - 3 * t) * t + 1) * t,
            (t - 1) * t * t,
        ]
        weights = plain(np.stack(cubics, axis=-1) / 2)
        near = (before.astype(int)[..., None] + np.arange(-1, 3)) % _AROUND
        both = (weights[:, 0, :, None] * weights[:, 1, None]).reshape(-1, 1, 16)
        found = values[near[:, 0, :, None], near[:, 1, None]].reshape(len(both), 16, -1)
        return np.asarray((both @ found)[:, 0])
