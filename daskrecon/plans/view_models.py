"""The models of a scan whose rows are not slices, made a few views at a time.

No array is then larger than such a run of views, and a subset need not be in memory at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array
from daskrecon.data.scan import Scan
from daskrecon.models.assembly import Assembly
from daskrecon.models.base import Model
from daskrecon.plans.loading import load_views, run_length


@dataclass(frozen=True)
class StreamedModels:
    """Reads its views again each time that it is gone through."""

    assembly: Assembly
    block: Scan
    maps: dict[str, Array]
    views: range  # counted within the block

    def __iter__(self) -> Iterator[Model]:
        for layers, numbers in self._runs(self.block):
            yield self.assembly.model(layers, numbers)

    @property
    def _first(self) -> int:
        return self.block.measurements[0].first_view

    def _runs(self, block: Scan) -> Iterator[tuple[dict[str, Array], Array]]:
        """The layers of a few views at a time, and those views' numbers in the scan."""
        length = run_length(block.geometry)
        for start in range(0, len(self.views), length):
            run = self.views[start : start + length]
            yield load_views(block, run) | self.maps, self._first + np.array(run)
