"""The physics of a cylinder: its projectors, and the pairs in each bin."""

import functools

import numpy as np

from daskrecon.arrays import Array, divide, plain
from daskrecon.errors import InputError
from daskrecon.kernels.pet.ring_pairs import add_ring_fans, add_ring_products
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.events import Bins
from daskrecon.operators.gaussian import Blur
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.scanners.cylinder.formulas import pair_integrals
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.projector import CylinderEvents, CylinderOperator
from daskrecon.scanners.pairs.scanner import PairScanner

_MOST_FITTED = 4096  # detectors in a ring; the fit holds a table of all their pairs
_real_pairs = functools.lru_cache(maxsize=4)(DetectorCylinder.real_pairs)


@functools.lru_cache(maxsize=4)
def _detector_pairs(geometry: DetectorCylinder) -> Array:
    return geometry.detector_pairs


class CylinderScanner(PairScanner):
    geometry: DetectorCylinder

    @property
    def _resolution(self) -> Blur:
        return Blur(self.geometry, self.geometry.psf_fwhm)

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return self._resolution.before(CylinderOperator(self.geometry))

    def event_operator(self, bins: Bins) -> Operator:
        return self._resolution.before(CylinderEvents(self.geometry, bins))

    def pairs(self, views: Array, *, counted: bool) -> Array:
        across, along = (each if counted else np.sign(each) for each in _real_pairs(self.geometry))
        across = across[:1, :1] if (across == across[0, 0]).all() else across[views]
        return self._for_all_times(across[..., None] * along)

    def pair_products(
        self, factors: Array, view: int, across: Array | None = None, along: Array | None = None
    ) -> Array:
        """With further factors (mashed view, bin) and (ring, ring)."""
        geometry = self.geometry
        rows, by_ring = geometry.row_table.of_pair, plain(factors).reshape(geometry.rings, -1)
        sums = np.zeros(geometry.line_shape[1:], np.float32)
        along = plain(np.ones(rows.shape) if along is None else along)
        for at, ends in enumerate(_detector_pairs(geometry)[view]):
            firsts = by_ring[:, ends[:, 0]] * (1 if across is None else across[at])
            add_ring_products(plain(firsts), plain(by_ring[:, ends[:, 1]]), rows, along, sums)
        return sums

    def shared_out(self, counts: Array, factors: Array, view: int) -> Array:
        """For each crystal, its share of a view's counts (row, bin), by its pairs' products."""
        geometry = self.geometry
        ratios = plain(divide(counts, self.pair_products(factors, view)))
        by_ring = plain(factors).reshape(geometry.rings, -1)
        fans = np.zeros(by_ring.shape)
        for ends in _detector_pairs(geometry)[view]:
            own = [plain(by_ring[:, each]) for each in ends.T]
            shares = np.zeros((2, *own[0].shape), np.float32)
            add_ring_fans(*own, geometry.row_table.of_pair, ratios, *shares)
            for each, share in zip(ends.T, shares, strict=True):
                np.add.at(fans.T, each, share.T)
        return fans.ravel()

    def partner_sums(self, factors: Array) -> Array:
        geometry = self.geometry
        if geometry.detectors > _MOST_FITTED:
            raise InputError(
                f"randoms are fitted for up to {_MOST_FITTED:,} detectors in a ring, but there "
                f"are {geometry.detectors:,}; pass --singles, or --randoms none"
            )
        across = np.zeros((geometry.detectors,) * 2)
        across[*_detector_pairs(geometry).reshape(-1, 2).T] = 1
        along = (geometry.row_table.of_pair >= 0).astype(float)
        by_ring = factors.reshape(geometry.rings, -1)
        return (along @ by_ring @ across.T + along.T @ by_ring @ across).ravel()

    def emitted(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        if self.geometry.psf_fwhm:
            return self._projected_finely(phantom, slices, attenuated)
        return pair_integrals(phantom, self.geometry, attenuated)
