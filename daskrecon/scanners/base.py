"""What the solvers need to know of a kind of scanner."""

from typing import Any, ClassVar

import numpy as np

from daskrecon.arrays import Array, sinogram_from_lanes, volume_to_lanes
from daskrecon.errors import InputError
from daskrecon.geometry.subpixels import finer
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource, NoBlocks, Partition
from daskrecon.operators.entries import UserBlocks, to_csr
from daskrecon.operators.ramp_filter import FilterName, shares_of_turn
from daskrecon.operators.sparse import SparseOperator
from daskrecon.phantoms.ellipsoids import Phantom
from daskrecon.specs import digest


class Scanner:
    """The physics of a geometry. As it stands, that of one known only by the user's matrix."""

    kinds: ClassVar[tuple[str, ...]] = ("emission", "transmission", "line-integrals")

    def __init__(self, geometry: Any) -> None:
        self.geometry = geometry

    def blocks(self) -> BlockSource:
        """The matrix that all slices share."""
        raise InputError(
            "a custom geometry has no matrix of its own; pass "
            "matrix=system_matrix(geometry, weights=your_sparse_matrix)"
        )

    def user_blocks(self, weights: Any) -> BlockSource:
        """A SciPy matrix in place of its own."""
        return UserBlocks(weights, self.partition())

    def partition(self) -> Partition:
        geometry = self.geometry
        return Partition(geometry.grid, geometry.sinogram_shape[0], geometry.beams[-1].rows.stop)

    def uses_blocks(self, attenuated: bool) -> bool:
        """False if `emission` projects without the matrix."""
        return True

    def entries(self, source: BlockSource) -> Any:
        """Its projector as a SciPy matrix."""
        if not self.uses_blocks(attenuated=False):
            raise InputError(
                "this projector is a product of several steps and has no stored entries; use "
                "as_linear_operator"
            )
        return to_csr(source)

    @property
    def has_fourier(self) -> bool:
        """Whether `FourierOperator` can stand for its `projector`."""
        return False

    def has_columns(self, attenuated: bool) -> bool:
        """Whether its emission operator suits the solvers that change one pixel at a time."""
        return True

    def emission(
        self,
        source: BlockSource,
        mu: Array | None,
        views: Array | None = None,
        *,
        bed: bool = False,
    ) -> tuple[Operator, Array | None]:
        """The operator, and each bin's chance to survive attenuation if the operator omits it."""
        operator = (self.bed_operator if bed else self.emission_operator)(source, mu)
        operator = operator if views is None else operator.restrict(views)
        factors = None if mu is None else self.attenuation_factors(source, operator.views, mu)
        return operator, factors

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return self.projector(source)

    def bed_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        """As `emission_operator`, for one of several beds, whose matrices no plan counts."""
        return self.emission_operator(source, mu)

    def projector(self, source: BlockSource, views: Array | None = None) -> Operator:
        """That of line integrals, but for `path_gain`."""
        operator = SparseOperator(self.geometry, source)
        return operator if views is None else operator.restrict(views)

    def attenuation_factors(self, source: BlockSource, views: Array, mu: Array) -> Array | None:
        """That of two photons in opposite directions, which is the same all along their line."""
        projection = self.projector(source, views).forward(mu)
        return np.exp(-self.path_gain(views) * projection)

    def efficiency(self, views: Array, given: Array | None) -> Array | None:
        """Of the bins of these views, from that which came with the scan, if any did."""
        return given

    def path_gain(self, views: Array) -> Array:
        """(view or 1, bin or 1, 1): turns the projection of attenuation into line integrals."""
        return np.ones((1, 1, 1), np.float32)

    def why_no_fbp(self, attenuated: bool) -> str | None:
        return (
            "filtered back projection needs angles, and a custom geometry has none; describe the "
            "scanner as a ParallelBeam, or choose an iterative method"
        )

    def line_shares(self, angles: Array) -> Array:
        """(view, bin or 1): the radians that FBP weights each line by, with these views alone."""
        return shares_of_turn(angles, 180)[:, None]

    def filtered_back(
        self, views: Array, sinogram: Array, window: FilterName, cutoff: float
    ) -> Array:
        """What `views` add to the image that projects to `sinogram`."""
        raise InputError(self.why_no_fbp(attenuated=False))

    def emitted(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        """(view, row, bin) by formula: the counts for unit activity in a square millimeter,
        or for a concentration of one where voxels hold no totals."""
        raise self._no_formula("emission")

    def transmitted(self, phantom: Phantom, slices: int) -> Array:
        """(view, row, bin) by formula: the counts for a blank of one."""
        raise self._no_formula("transmission")

    def _projected_finely(self, phantom: Phantom, slices: int, attenuated: bool) -> Array:
        """For `emitted` with blur, which has no formula: the projector on a grid twice as fine."""
        fine = type(self)(geometry := finer(self.geometry, 2))
        activity = volume_to_lanes(phantom.volume(geometry, slices, "activity", 2))
        if geometry.voxels_hold_totals:
            activity *= geometry.grid.pixel_area
        mu = volume_to_lanes(phantom.volume(geometry, slices, "mu", 2)) if attenuated else None
        operator, attenuation_factors = fine.emission(fine.blocks(), mu)
        counts = operator.forward(activity)
        for factors in self.efficiency(operator.views, None), attenuation_factors:
            counts = counts if factors is None else counts * factors
        return sinogram_from_lanes(counts)

    def _no_formula(self, kind: str) -> InputError:
        return InputError(
            f"there is no formula for {kind} scans in a {self.geometry.name} geometry"
        )


class MatrixFreeScanner(Scanner):
    """One whose projector works out its weights as it goes."""

    def blocks(self) -> BlockSource:
        return NoBlocks(self.partition(), digest(self.geometry.to_json()))

    def user_blocks(self, weights: object) -> BlockSource:
        raise InputError(
            f"a {self.geometry.name} scanner projects without a matrix; give yours with a "
            "CustomGeometry"
        )

    def uses_blocks(self, attenuated: bool) -> bool:
        return False
