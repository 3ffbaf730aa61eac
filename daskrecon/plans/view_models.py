"""The models of a scan whose rows are not slices, made a few views at a time.

No array is then larger than such a run of views, and a subset need not be in memory at all.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array
from daskrecon.data.scan import Scan
from daskrecon.models.assembly import Assembly
from daskrecon.models.base import Model
from daskrecon.plans.event_models import EventModels
from daskrecon.plans.loading import load_views, run_length


@dataclass(frozen=True)
class StreamedModels:
    """Reads its views again each time that it is gone through."""

    assembly: Assembly
    block: Scan
    maps: dict[str, Array]
    views: range  # counted within the block

    def __iter__(self) -> Iterator[Model]:
        length = run_length(self.block.geometry)
        for start in range(0, len(self.views), length):
            run = self.views[start : start + length]
            layers = load_views(self.block, run) | self.maps
            yield self.assembly.model(layers, self.block.first_view + np.array(run))


def subsets_of(
    assembly: Assembly, block: Scan, layers: dict[str, Array], subsets: int, streams: bool
) -> list[Iterable[Model]]:
    """`layers` has the scan's images."""
    wanted = ["mu_map", *["anatomy"] * bool(assembly.kernel)]
    maps = {name: layers[name] for name in wanted if name in layers}
    views = range(len(block.layers["counts"]))
    models = StreamedModels if block.events is None else EventModels
    found = [models(assembly, block, maps, views[at::subsets]) for at in range(subsets)]
    return [each if streams else list(each) for each in found]
