"""The emission model: counts ~ Poisson(efficiency * A image + background)."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.kernels.lanes import lane_dots
from daskrecon.models.base import Gradient, Model, of_views

_ALL = slice(None)


class BackRatio(NamedTuple):
    correction: Array  # the back projection of counts over means
    likelihood: Array  # the log likelihood of each lane
    counts: Array  # those in bins with a positive mean, for each lane


class NetData(NamedTuple):
    """Of least squares."""

    right_side: Array  # of the normal equations
    squared_length: Array


@dataclasses.dataclass(frozen=True, eq=False)
class EmissionModel(Model):
    efficiency: Array | None

    def mean(self, image: Array) -> Array:
        return self._to_mean(_ALL, self.operator.forward(image))

    def sensitivity(self) -> Array:
        """Each pixel's chance to be counted. It has one lane if all lanes share it."""
        efficiency = np.ones(1, np.float32) if self.efficiency is None else self.efficiency
        extent = self.operator.geometry.extent
        lanes = extent.rows if extent else max(self.operator.lanes_needed, efficiency.shape[-1])
        shape = (*self.operator.sinogram_shape, lanes)
        return self.operator.back(plain(np.broadcast_to(efficiency, shape)))

    def back_ratio(self, image: Array) -> BackRatio:
        sums = self._new_sums()

        def ratio(views: slice, projection: Array) -> Array:
            means = self._to_mean(views, projection)
            return self._detected(views, self._to_ratio(views, means, sums))

        correction = self.operator.forward_back(image, ratio)
        return BackRatio(correction, *self.by_slice(sums))

    def gradient(self, image: Array) -> Gradient:
        found = self.back_ratio(image)
        return Gradient(found.correction - self.sensitivity(), found.likelihood)

    def mean_change(self, image: Array, direction: Array) -> Array:
        return self._detected(_ALL, self.operator.forward(direction))

    def hessian_times(self, image: Array, direction: Array) -> Array:
        mean = self.mean(image)
        weighted = divide(self.counts, mean) * divide(self.mean_change(image, direction), mean)
        return self.operator.back(self._detected(_ALL, weighted))

    def linear(self) -> Self:
        return self

    def back_net(self) -> NetData:
        net = self.net_counts()
        right_side = self.operator.back(self._detected(_ALL, net.copy()))
        return NetData(right_side, self.by_slice(lane_dots(net, net)))

    def normal_times(self, direction: Array) -> Array:
        """The left side of the normal equations."""
        return self.operator.forward_back(
            direction, lambda views, values: self._detected(views, self._detected(views, values))
        )

    def corrected(self) -> Array:
        """An estimate of `A image`. Dead bins are filled in from their neighbors in the row."""
        if self.efficiency is None:
            return self.net_counts()
        values = divide(self.net_counts(), self.efficiency)
        live = np.moveaxis(np.broadcast_to(self.efficiency > 0, values.shape), 1, -1)
        rows, bins = np.moveaxis(values, 1, -1), np.arange(values.shape[1])
        for row in map(tuple, np.argwhere(live.any(axis=-1) & ~live.all(axis=-1))):
            rows[row] = np.interp(bins, bins[live[row]], rows[row][live[row]])
        return values

    def _detected(self, views: slice, projection: Array) -> Array:
        if self.efficiency is not None:
            projection *= of_views(self.efficiency, views)
        return projection

    def _to_mean(self, views: slice, projection: Array) -> Array:
        means = self._detected(views, projection)
        if self.background is not None:
            means += of_views(self.background, views)
        return means
