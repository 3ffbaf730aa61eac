"""The emission model of a list of events: that of its histogram, at the bins that have counts.

The other bins add only minus their expected counts to the log likelihood. Over all bins, those are
the sensitivity times the image, and a constant for the background. Both are left out here, and the
solvers, which have the sensitivity, add the first.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from daskrecon.arrays import Array, lane_sums
from daskrecon.models.emission import EmissionModel


@dataclasses.dataclass(frozen=True, eq=False)
class EventModel(EmissionModel):
    # Gives the sensitivity of all the bins of its subset; of a subset's models, one has it.
    of_all_bins: Callable[[], Array] | None

    def sensitivity(self) -> Array:
        return np.zeros((1, 1, 1), np.float32) if self.of_all_bins is None else self.of_all_bins()

    def counts_by_view(self) -> Array:
        return self.counts[None]

    def _to_ratio(self, views: slice, means: Array, sums: Array) -> Array:
        sums[0] += lane_sums(means)
        return super()._to_ratio(views, means, sums)
