"""The physics that scanners of crystal pairs share: line integrals, gaps and attenuation."""

from abc import abstractmethod

import numpy as np

from daskrecon.arrays import Array
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.events import Bins
from daskrecon.scanners.base import MatrixFreeScanner
from daskrecon.scanners.pairs.geometry import PairGeometry


class PairScanner(MatrixFreeScanner):
    geometry: PairGeometry
    kinds = ("emission",)

    @abstractmethod
    def event_operator(self, bins: Bins) -> Operator:
        """The emission operator's rows for these bins alone."""

    @abstractmethod
    def pairs(self, views: Array, *, counted: bool) -> Array:
        """(view or 1, bin or 1, [1,] row): each bin's real pairs, or one if it has any."""

    @abstractmethod
    def pair_products(self, factors: Array, view: int) -> Array:
        """(row, bin): the products of two crystals' factors, added up over each bin's pairs."""

    @abstractmethod
    def partner_sums(self, factors: Array) -> Array:
        """For each crystal, the factors of all those that it has a bin with."""

    def attenuation_factors(self, source: BlockSource, views: Array, mu: Array) -> Array:
        whole = self._of_whole_lines().emission_operator(source, None).restrict(views)
        return self._for_all_times(self._surviving(whole.forward(mu)))

    def event_attenuation_factors(self, bins: Bins, mu: Array) -> Array:
        lines = bins._replace(time=np.zeros_like(bins.time))
        return self._surviving(self._of_whole_lines().event_operator(lines).forward(mu))

    def efficiency(self, views: Array, given: Array | None) -> Array:
        if given is None:
            return self.pairs(views, counted=True)
        # A bin in a gap counts nothing, whatever attenuation factor it has been given.
        real = self.pairs(views, counted=False)
        return given if real.all() else given * real

    def why_no_fbp(self, attenuated: bool) -> str | None:
        return "fbp inverts one slice at a time, and oblique lines cross several; use --method osem"

    def _of_whole_lines(self) -> "PairScanner":
        return type(self)(self.geometry.without_time().replace(psf_fwhm=0))

    def _surviving(self, integrals: Array) -> Array:
        integrals *= np.float32(-1 / self.geometry.attenuation_length)
        return np.exp(integrals, out=integrals)

    def _for_all_times(self, values: Array) -> Array:
        return values[:, :, None] if self.geometry.time_bins else values
