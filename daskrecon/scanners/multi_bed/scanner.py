"""The projector of joined scans as a whole, for `system_matrix`. Jobs model each part by itself."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from daskrecon.arrays import Array
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.scanners.base import MatrixFreeScanner, Scanner
from daskrecon.scanners.multi_bed.bed import beds_of
from daskrecon.scanners.multi_bed.geometry import MultiBedGeometry


class _Stacked(Operator):
    geometry: MultiBedGeometry

    def __init__(self, geometry: MultiBedGeometry, parts: list[Operator]) -> None:
        super().__init__(geometry)
        self._parts = parts

    def forward(self, image: Array) -> Array:
        return np.concatenate([own.forward(image) for _, own in self._runs()])

    def back(self, sinogram: Array) -> Array:
        return functools.reduce(np.add, (own.back(sinogram[at]) for at, own in self._runs()))

    def _runs(self) -> Iterator[tuple[slice, Operator]]:
        for part, places, views in _runs(self.geometry, self.views):
            yield places, self._parts[part].restrict(views)


def _runs(geometry: MultiBedGeometry, views: Array) -> Iterator[tuple[int, slice, Array]]:
    """Each part that has some of these views, their places among them, and its own numbers."""
    starts = np.array([each.start for each in geometry.part_views])
    owners = np.searchsorted(starts, views, "right") - 1
    for start, stop in itertools.pairwise([0, *np.flatnonzero(np.diff(owners)) + 1, len(views)]):
        yield owners[start], slice(start, stop), views[start:stop] - starts[owners[start]]


class MultiBedScanner(MatrixFreeScanner):
    geometry: MultiBedGeometry

    def __init__(self, geometry: MultiBedGeometry, of: Callable[..., Scanner]) -> None:
        super().__init__(geometry)
        self._beds = beds_of(geometry)
        self._parts = [of(bed.own_geometry) for bed in self._beds]
        self.kinds = self._parts[0].kinds  # type: ignore[misc]

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        parts = [
            bed.before(own.bed_operator(own.blocks(), mu if mu is None else bed.attenuation(mu)))
            for own, bed in zip(self._parts, self._beds, strict=True)
        ]
        return _Stacked(self.geometry, parts)

    def attenuation_factors(self, source: BlockSource, views: Array, mu: Array) -> Array | None:
        if not self.geometry.is_pet:
            return None
        found = [
            self._parts[at].attenuation_factors(
                self._parts[at].blocks(), own, self._beds[at].attenuation(mu)
            )
            for at, _, own in _runs(self.geometry, views)
        ]
        return np.concatenate(found)  # type: ignore[arg-type]

    def why_no_fbp(self, attenuated: bool) -> str | None:
        return "fbp cannot weigh beds or photopeaks by their counts; use an iterative method"
