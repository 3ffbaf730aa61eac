"""From a task's part of a scan to the problem that a solver works on."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array
from daskrecon.data.scan import Scan
from daskrecon.geometry.subpixels import finer
from daskrecon.models.assembly import Assembly
from daskrecon.models.base import Model
from daskrecon.operators.blocks import BlockSource
from daskrecon.plans.event_models import EventModels
from daskrecon.plans.held_blocks import HeldBlocks
from daskrecon.plans.loading import given_images
from daskrecon.plans.view_models import StreamedModels
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.base import Method
from daskrecon.solvers.problem import LocalProblem, subset_views


@dataclass(frozen=True)
class _Chained:
    """The models of several measurements, which are not held."""

    parts: list[StreamedModels]

    def __iter__(self) -> Iterator[Model]:
        return itertools.chain.from_iterable(self.parts)


@dataclass(frozen=True)
class Recipe:
    """What every task of a job needs beside its slab."""

    method: Method
    source: BlockSource
    coupled: bool
    streams: bool = False  # read the sinograms again for each projection
    is_lean: bool = False

    def assembly(self, slab: Scan, layers: dict[str, Array]) -> Assembly:
        """For a slab of one measurement."""
        (own,), method = slab.measurements, self.method
        geometry, source = own.geometry if self.coupled else own.geometry.uncoupled(), self.source
        if slab.is_joined:
            source = HeldBlocks(scanner_of(finer(geometry, method.fineness)).blocks())
        basis = method.basis(finer(slab.geometry, method.fineness), layers)
        options = (*basis, *own.maps), method.fineness, method.by_fourier
        return Assembly(geometry, slab.kind, slab.gain(own), source, *options)

    def subsets(self, slab: Scan, layers: dict[str, Array]) -> list[Iterable[Model]]:
        """The models of each subset, within the views that `slab` has. They begin a round."""
        geometry = slab.geometry
        count = self.method.subset_count(geometry.sinogram_shape[0])
        if geometry.extent:
            return self._by_views(slab, layers, count)
        views = slab.measurements[0].views
        is_whole = len(views) == geometry.sinogram_shape[0]
        model = self.assembly(slab, layers).model(layers, None if is_whole else np.array(views))
        return [[model.restrict(positions)] for positions in subset_views(len(views), count)]

    def _by_views(self, slab: Scan, layers: dict[str, Array], count: int) -> list[Iterable[Model]]:
        maps = {name: layers[name] for name in layers.keys() & {"mu_map"}}
        subsets = [_Chained([]) for _ in range(count)]
        for own in slab.measurements:
            block = slab.changed(measurements=(own,))
            assembly = self.assembly(block, layers)
            models = EventModels if block.lists else StreamedModels
            for at, subset in enumerate(subsets):
                if views := range(len(own.views))[(at - own.views.start) % count :: count]:
                    subset.parts.append(models(assembly, block, maps, views))
        return [each if self.streams else list(each) for each in subsets]

    def problem(
        self, slab: Scan, layers: dict[str, Array], check: Callable[[], None] = lambda: None
    ) -> LocalProblem:
        factor = self.method.fineness
        return LocalProblem(
            finer(slab.geometry if self.coupled else slab.geometry.uncoupled(), factor),
            self.subsets(slab, layers),
            given_images(layers, factor),
            coupled=self.coupled,
            is_lean=self.is_lean,
            is_list=bool(slab.lists),
            check=check,
        )
