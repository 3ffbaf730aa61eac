"""From a task's part of a scan to the problem that a solver works on."""

from collections.abc import Callable
from dataclasses import dataclass

from daskrecon.arrays import Array
from daskrecon.data.scan import Scan
from daskrecon.models.assembly import Assembly
from daskrecon.models.base import Model
from daskrecon.operators.blocks import BlockSource
from daskrecon.plans.loading import given_images
from daskrecon.solvers.base import Method
from daskrecon.solvers.problem import LocalProblem


@dataclass(frozen=True)
class Recipe:
    """What every task of a job needs beside its slab."""

    method: Method
    source: BlockSource
    coupled: bool

    def model(self, slab: Scan, layers: dict[str, Array]) -> Model:
        method, geometry = self.method, slab.geometry if self.coupled else slab.geometry.uncoupled()
        assembly = Assembly(geometry, slab.facts, self.source, method.fineness, method.sieve_fwhm)
        return assembly.model(layers)

    def problem(
        self, slab: Scan, layers: dict[str, Array], check: Callable[[], None] = lambda: None
    ) -> LocalProblem:
        subsets = self.method.subset_count(len(layers["counts"]))
        images = given_images(layers, self.method.fineness)
        return LocalProblem(
            self.model(slab, layers), subsets, images, coupled=self.coupled, check=check
        )
