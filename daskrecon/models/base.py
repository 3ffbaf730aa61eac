"""Poisson counts, and how their means follow from an image."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from daskrecon.arrays import Array, lane_sums
from daskrecon.kernels.solving.poisson import add_saturated, ratio_in_place
from daskrecon.operators.base import Operator

if TYPE_CHECKING:
    from daskrecon.models.emission import EmissionModel


def of_views(values: Array, views: slice | Array) -> Array:
    """Some views of a sinogram, which may have one view that stands for all."""
    return values if len(values) == 1 else values[views]


class Gradient(NamedTuple):
    slope: Array
    likelihood: Array  # the log likelihood of each lane


@dataclasses.dataclass(frozen=True, eq=False)
class Model(ABC):
    """The likelihood of some views of some lanes. Every array field is a sinogram.

    All but `counts` may have axes of length one. Log likelihoods leave out the constant log y!.
    """

    operator: Operator
    counts: Array
    background: Array | None

    @abstractmethod
    def mean(self, image: Array) -> Array:
        """The expected counts."""

    @abstractmethod
    def gradient(self, image: Array) -> Gradient:
        """Of the log likelihood."""

    @abstractmethod
    def mean_change(self, image: Array, direction: Array) -> Array:
        """The derivative of `mean` along `direction`."""

    @abstractmethod
    def hessian_times(self, image: Array, direction: Array) -> Array:
        """Minus the Hessian of the log likelihood, applied to `direction`."""

    @abstractmethod
    def linear(self) -> "EmissionModel":
        """The data in a form that is linear in the image, for FBP and least squares."""

    def log_likelihood(self, image: Array) -> Array:
        sums = self._new_sums()
        self._to_ratio(slice(None), self.mean(image), sums)
        return self.by_slice(sums[0])

    def net_counts(self) -> Array:
        return self.counts if self.background is None else self.counts - self.background

    def total_counts(self) -> Array:
        return self.by_slice(lane_sums(self.counts))

    def counts_by_view(self) -> Array:
        """With a first axis to go through."""
        return self.counts

    def by_slice(self, sums: Array) -> Array:
        """Sums (..., row) for the image's lanes. Where rows are not slices, they share alike."""
        if (extent := self.operator.geometry.extent) is None:
            return sums
        return np.repeat(sums.sum(axis=-1, keepdims=True) / extent.slices, extent.slices, axis=-1)

    def restrict(self, positions: Array) -> Self:
        """The model of the views at these positions among its own."""
        if np.array_equal(positions, np.arange(len(self.counts))):
            return self
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        sinograms: dict[str, Any] = {
            name: of_views(value, positions)
            for name, value in fields.items()
            if isinstance(value, np.ndarray)
        }
        fields["operator"] = self.operator.restrict(positions)
        return type(self)(**fields | sinograms)

    @functools.cached_property
    def _saturated(self) -> Array:
        """The log likelihood if every mean equaled its count."""
        total = np.zeros(self.counts.shape[-1])
        add_saturated(self.counts.reshape(-1, len(total)), total)
        return total

    def _new_sums(self) -> Array:
        """(2, row): the log likelihood and the counts that the image can explain, so far."""
        return np.stack([self._saturated, np.zeros_like(self._saturated)])

    def _to_ratio(self, views: slice, means: Array, sums: Array) -> Array:
        lanes = means.shape[-1]
        ratio_in_place(self.counts[views].reshape(-1, lanes), means.reshape(-1, lanes), sums)
        return means
