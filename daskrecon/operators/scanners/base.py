"""What the solvers need to know of a kind of scanner."""

from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource, Partition
from daskrecon.operators.filtered import Window
from daskrecon.operators.sparse import SparseOperator

NO_ANGLES = (
    "filtered back projection needs angles, and a custom geometry has none; describe the scanner "
    "as a ParallelBeam, or choose an iterative method"
)


class Scanner:
    """The physics of a geometry. As it stands, that of one known only by the user's matrix."""

    def __init__(self, geometry: Any) -> None:
        self.geometry = geometry

    def blocks(self) -> BlockSource:
        """The matrix that all slices share."""
        raise InputError(
            "a custom geometry has no matrix of its own; pass "
            "matrix=system_matrix(geometry, weights=your_sparse_matrix)"
        )

    def partition(self) -> Partition:
        return Partition(self.geometry.grid, *self.geometry.sinogram_shape[:2])

    def uses_blocks(self, attenuated: bool) -> bool:
        """False if `emission` projects without the matrix."""
        return True

    def emission(
        self, source: BlockSource, mu: Array | None, views: Array | None = None
    ) -> tuple[Operator, Array | None]:
        """The operator, and each bin's chance to survive attenuation if the operator omits it."""
        operator = self.emission_operator(source, mu)
        operator = operator if views is None else operator.restrict(views)
        return operator, None if mu is None else self.survival(operator, mu)

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return SparseOperator(self.geometry, source)

    def survival(self, operator: Operator, mu: Array) -> Array | None:
        """That of a pair of photons, which is the same all along their line."""
        return np.asarray(np.exp(-self.path_gain * operator.forward(mu)))

    @property
    def path_gain(self) -> Any:
        """Turns the matrix's projection of attenuation coefficients into line integrals."""
        return np.float32(1)

    def filtered_back(self, views: Array, sinogram: Array, window: Window, cutoff: float) -> Array:
        """What `views` add to the image that projects to `sinogram`."""
        raise InputError(NO_ANGLES)
