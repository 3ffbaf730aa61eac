"""The physics of a cylinder: line integrals, the pairs in each bin, and attenuation."""

import functools

import numpy as np

from daskrecon.arrays import Array, sinogram_from_lanes, volume_to_lanes
from daskrecon.errors import InputError
from daskrecon.geometry.subpixels import finer
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource, NoBlocks
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.cylinder.formulas import pair_integrals
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.projector import CylinderOperator
from daskrecon.specs import digest

_real_pairs = functools.lru_cache(maxsize=4)(DetectorCylinder.real_pairs)


class CylinderScanner(Scanner):
    geometry: DetectorCylinder
    kinds = ("emission",)

    def blocks(self) -> BlockSource:
        return NoBlocks(self.partition(), digest(self.geometry.to_json()))

    def user_blocks(self, weights: object) -> BlockSource:
        raise InputError(
            "a cylinder projects without a matrix; give yours with a CustomGeometry that has "
            "rows and slices"
        )

    def uses_blocks(self, attenuated: bool) -> bool:
        return False

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return CylinderOperator(self.geometry)

    def survival(self, source: BlockSource, views: Array, mu: Array) -> Array:
        whole = CylinderOperator(self.geometry.without_time().replace(psf_fwhm=0))
        losses = whole.restrict(views).forward(mu)
        losses *= np.float32(-1 / self.geometry.attenuation_length)
        return self._for_all_times(np.exp(losses, out=losses))

    def efficiency(self, views: Array, given: Array | None) -> Array | None:
        if given is None:
            return self.pairs(views, counted=True)
        # A bin in a gap counts nothing, whatever attenuation factor it has been given.
        real = self.pairs(views, counted=False)
        return given if real.all() else given * real

    def pairs(self, views: Array, *, counted: bool) -> Array:
        """(view or 1, bin or 1, [1,] row): each bin's real pairs, or one if it has any."""
        across, along = (each if counted else np.sign(each) for each in _real_pairs(self.geometry))
        across = across[:1, :1] if (across == across[0, 0]).all() else across[views]
        return self._for_all_times(across[..., None] * along)

    def why_no_fbp(self, attenuated: bool) -> str | None:
        return (
            "fbp inverts one slice at a time, and oblique lines cross several; use --method osem, "
            "or leave out --fully-3d to have them rebinned"
        )

    def emitted(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        """With a resolution model, which has no formula, by the projector on a finer grid."""
        geometry = self.geometry
        if not geometry.psf_fwhm:
            return pair_integrals(phantom, geometry, attenuated)
        fine, views = CylinderScanner(finer(geometry, 2)), np.arange(geometry.sinogram_shape[0])
        activity, mu = (
            volume_to_lanes(phantom.volume(fine.geometry, slices, what, 2))
            for what in ("activity", "mu")
        )
        operator, survival = fine.emission(fine.blocks(), mu if attenuated else None)
        counts = operator.forward(activity) * self.efficiency(views, None)
        return sinogram_from_lanes(counts if survival is None else counts * survival)

    def _for_all_times(self, values: Array) -> Array:
        return values[:, :, None] if self.geometry.time_bins else values
