"""The physics of a fan."""

from typing import Any

from daskrecon.arrays import Array
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.converging.projector import ConvergingOperator, FanOperator
from daskrecon.scanners.converging.scanner import ConvergingScanner
from daskrecon.scanners.fan.geometry import FanBeam


class FanScanner(ConvergingScanner):
    geometry: FanBeam

    def projector(self, source: BlockSource, views: Array | None = None) -> Operator:
        """An X-ray passes no collimator."""
        operator = FanOperator(self.geometry.replace(psf=None))
        return operator if views is None else operator.restrict(views)

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        is_plain = mu is None and self.geometry.psf is None
        return self.projector(source) if is_plain else ConvergingOperator(self.geometry, mu)

    def entries(self, source: BlockSource) -> Any:
        if self.geometry.psf is None:
            return ConvergingOperator(self.geometry).entries()
        return super().entries(source)

    def why_no_fbp(self, attenuated: bool) -> str | None:
        if self.geometry.psf:
            return "fbp cannot model collimator blur; use --method osem, or leave out --psf"
        return super().why_no_fbp(attenuated)

    def has_columns(self, attenuated: bool) -> bool:
        return not attenuated

    def emitted(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        if self.geometry.psf is None:
            return super().emitted(phantom, slices, attenuated)
        return self._projected_finely(phantom, slices, attenuated)
