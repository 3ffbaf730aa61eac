"""The transmission model: counts ~ Poisson(Σ blank exp(-line integral) + background).

The sum runs over the sources that light a bin (Yu, Fessler and Ficaro 2000, equation 1). A *row*
is a source and a bin; with one source, rows are bins.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.geometry.base import Beam
from daskrecon.kernels.solving.surrogates import optimal_curvatures
from daskrecon.models.base import Gradient, Model, of_views
from daskrecon.models.emission import EmissionModel

_ALL = slice(None)
# FBP takes a bin with no net counts to have half a count; or, where the values are not counts of
# photons, this share of the blank if that is less.
_DARKEST = 1e-3
# A view's say in its bin's gain ends at this many deviations, plus this share of its counts.
_OUTLYING, _CREEP = 2.0, 0.005


class Parabolas(NamedTuple):
    """One for each row, in the operator's projection."""

    slopes: Array
    curvatures: Array
    likelihood: Array  # the log likelihood of each lane


class GainedGradient(NamedTuple):
    slope: Array
    likelihood: Array
    excess: Array  # (bin, lane): the weighted sum over the views of counts / means - 1
    weights: Array


@dataclasses.dataclass(frozen=True, eq=False)
class TransmissionModel(Model):
    blank: Array  # by rows
    gain: Array  # from the operator's projection to line integrals
    beams: tuple[Beam, ...]
    counted: Array | None = None  # (view, 1, lane): one where all values were whole numbers

    def mean(self, image: Array) -> Array:
        return self._mean(_ALL, self._passing(_ALL, self.operator.forward(image)))

    def gradient(self, image: Array) -> Gradient:
        return self._gradient(image, None)

    def with_gains(self, gains: Array | None) -> Self:
        """With the blank of each (bin, lane) multiplied."""
        if gains is None:
            return self
        other = dataclasses.replace(self, blank=self.blank * gains)
        vars(other)["_saturated"] = self._saturated
        return other

    def gained_gradient(self, image: Array, gains: Array) -> GainedGradient:
        totals = np.zeros((2, *gains.shape))
        return GainedGradient(*self.with_gains(gains)._gradient(image, totals), *totals)

    def _gradient(self, image: Array, totals: Array | None) -> Gradient:
        sums = self._new_sums()

        def slopes(views: slice, projection: Array) -> Array:
            passing = self._passing(views, projection)
            ratio = self._to_ratio(views, self._mean(views, passing), sums)
            if totals is not None:
                # Edges misfit in the few views that graze them, which must not decide.
                roots = np.sqrt(passing)
                most = _OUTLYING + _CREEP * roots
                scores = np.clip((ratio - 1) * roots, -most, most)
                totals[:] += [each.sum(0, np.float64) for each in (scores, roots)]
            passing *= self._by_rows(np.subtract(1, ratio, out=ratio))
            passing *= of_views(self.gain, views)
            return passing

        slope = self.operator.forward_back(image, slopes)
        return Gradient(slope, self.by_slice(sums[0]))

    def mean_change(self, image: Array, direction: Array) -> Array:
        passing = self._passing(_ALL, self.operator.forward(image))
        return -self._by_bins(passing * self.gain * self.operator.forward(direction))

    def hessian_times(self, image: Array, direction: Array) -> Array:
        """Equation 28, whose first term should weigh each source by what passes from it."""
        passing = self._passing(_ALL, self.operator.forward(image))
        mean, change = self._mean(_ALL, passing), self.gain * self.operator.forward(direction)
        ratio = divide(self.counts, mean)
        shared = self._by_rows(ratio * divide(self._by_bins(passing * change), mean))
        return self.operator.back(
            self.gain * passing * (self._by_rows(1 - ratio) * change + shared)
        )

    def linear(self) -> EmissionModel:
        """The line integrals that the counts suggest, as if each bin had one ray."""
        blank = self._by_bins(self.blank)
        net = self.net_counts()
        live = blank > 0
        counted = (blank >= 1) & (self.counted is None or self.counted > 0)
        least = np.minimum(np.float32(0.5), np.float32(_DARKEST) * blank + counted)
        exact = ~counted & (net > 0) & (self.background is None)
        passed = np.where(exact, net, np.maximum(net, least))
        integrals = np.log(np.where(live, divide(blank, passed), 1))
        return EmissionModel(self.operator, plain(integrals), None, plain(self.gain * live))

    def surrogate(self, image: Array, optimal: bool) -> Parabolas:
        """With `optimal` curvatures their sum lies below the likelihood."""
        projection, sums = self.operator.forward(image), self._new_sums()
        integrals = self.gain * projection
        passing = self._passing(_ALL, projection)
        ratio = self._by_rows(self._to_ratio(_ALL, self._mean(_ALL, passing), sums))
        slopes = self.gain * passing * (1 - ratio)
        if not optimal:
            return Parabolas(slopes, self.gain**2 * self.fixed_curvatures, sums[0])
        # Each source gets its share of the counts, and an equal share of the background.
        background = self._background_by_rows
        arrays = np.broadcast_arrays(
            ratio * (passing + background), self.blank, background, integrals
        )
        curvatures = np.empty(passing.shape, np.float32)
        optimal_curvatures(*(plain(each).ravel() for each in arrays), curvatures.ravel())
        return Parabolas(slopes, self.gain**2 * curvatures, sums[0])

    @functools.cached_property
    def fixed_curvatures(self) -> Array:
        """Each row's curvature in its line integral at the data, with the blank's shares."""
        blank = self._by_bins(self.blank)
        net = self.counts if self.background is None else np.maximum(self.net_counts(), 0)
        least = np.minimum(np.float32(1), np.float32(_DARKEST) * blank)
        curvatures = np.maximum(net * divide(net, self.counts), least)
        return self._by_rows(curvatures) * divide(self.blank, self._by_rows(blank))

    def separable_curvatures(self) -> Array:
        """For each pixel: a diagonal that lies above the Hessian with `fixed_curvatures`."""
        ones = np.ones((*self.operator.geometry.grid.shape, self.operator.lanes_needed), np.float32)
        weighted = self.gain**2 * self.operator.forward(ones) * self.fixed_curvatures
        del vars(self)["fixed_curvatures"]  # needed once, and as large as the counts
        return self.operator.back(weighted)

    @property
    def _is_single(self) -> bool:
        return len(self.beams) == 1 and len(self.beams[0].bins) == self.counts.shape[1]

    @property
    def _background_by_rows(self) -> Array:
        if self.background is None:
            return np.zeros((1, 1, 1), np.float32)
        lit = plain(self.blank > 0)
        return lit * self._by_rows(divide(self.background, self._by_bins(lit)))

    def _passing(self, views: slice, projection: Array) -> Array:
        projection *= -of_views(self.gain, views)
        np.exp(np.clip(projection, -60, 20, out=projection), out=projection)
        projection *= of_views(self.blank, views)
        return projection

    def _mean(self, views: slice, passing: Array) -> Array:
        mean = self._by_bins(passing)
        return mean + (0 if self.background is None else of_views(self.background, views))

    def _by_bins(self, rows: Array) -> Array:
        if self._is_single:
            return rows
        bins = np.zeros((len(rows), self.counts.shape[1], rows.shape[2]), np.float32)
        for beam in self.beams:
            bins[:, beam.bins.start : beam.bins.stop] += rows[:, beam.rows.start : beam.rows.stop]
        return bins

    def _by_rows(self, bins: Array) -> Array:
        if self._is_single:
            return bins
        return np.concatenate([bins[:, beam.bins.start : beam.bins.stop] for beam in self.beams], 1)
