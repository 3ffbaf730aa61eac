"""From a task's part of a scan to the problem that a solver works on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array
from daskrecon.data.scan import Scan
from daskrecon.geometry.subpixels import finer
from daskrecon.models.assembly import Assembly
from daskrecon.models.base import Model
from daskrecon.operators.blocks import BlockSource
from daskrecon.plans.loading import given_images
from daskrecon.plans.view_models import subsets_of
from daskrecon.solvers.base import Method
from daskrecon.solvers.problem import LocalProblem, subset_views


@dataclass(frozen=True)
class Recipe:
    """What every task of a job needs beside its slab."""

    method: Method
    source: BlockSource
    coupled: bool
    streams: bool = False  # read the sinograms again for each projection
    is_lean: bool = False

    def assembly(self, slab: Scan) -> Assembly:
        method, geometry = self.method, slab.geometry if self.coupled else slab.geometry.uncoupled()
        options = method.fineness, method.sieve_fwhm, method.by_fourier, method.kernel_options
        return Assembly(geometry, slab.facts, self.source, *options)

    def subsets(self, slab: Scan, layers: dict[str, Array]) -> list[Iterable[Model]]:
        """The models of each subset, within the views that `slab` has. They begin a round."""
        assembly, geometry = self.assembly(slab), slab.geometry
        count = self.method.subset_count(geometry.sinogram_shape[0])
        if geometry.extent:
            return subsets_of(assembly, slab, layers, count, self.streams)
        views = len(layers["counts"])
        is_whole = views == geometry.sinogram_shape[0]
        model = assembly.model(layers, None if is_whole else slab.first_view + np.arange(views))
        return [[model.restrict(positions)] for positions in subset_views(views, count)]

    def problem(
        self, slab: Scan, layers: dict[str, Array], check: Callable[[], None] = lambda: None
    ) -> LocalProblem:
        factor = self.method.fineness
        return LocalProblem(
            finer(self.assembly(slab).geometry, factor),
            self.subsets(slab, layers),
            given_images(layers, factor),
            coupled=self.coupled,
            is_lean=self.is_lean,
            is_list=slab.events is not None,
            check=check,
        )
