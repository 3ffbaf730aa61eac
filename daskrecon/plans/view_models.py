"""The models of a scan whose rows are not slices, made a few views at a time.

No array is then larger than such a run of views, and a subset need not be in memory at all.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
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
            yield self.assembly.model(layers, self.block.measurements[0].first_view + np.array(run))


@dataclass(frozen=True)
class _Chained:
    """The models of several measurements, which are not held."""

    parts: tuple[Iterable[Model], ...]

    def __iter__(self) -> Iterator[Model]:
        return itertools.chain.from_iterable(self.parts)


def subsets_of(
    parts: Sequence[tuple[Assembly, Scan]], layers: dict[str, Array], subsets: int, streams: bool
) -> list[Iterable[Model]]:
    """Each part is a block of one measurement. `layers` has the scan's images."""
    maps = {name: layers[name] for name in layers.keys() & {"mu_map"}}

    def models(subset: int) -> Iterator[Iterable[Model]]:
        for assembly, block in parts:
            held = block.measurements[0].views
            if views := range(len(held))[(subset - held.start) % subsets :: subsets]:
                yield (EventModels if block.lists else StreamedModels)(assembly, block, maps, views)

    found = [_Chained(tuple(models(at))) for at in range(subsets)]
    return [each if streams else list(each) for each in found]
