"""Priors: β times a weighted sum of one potential over all pairs of neighbors."""

import itertools
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, lane_sums, plain
from daskrecon.kernels.solving import neighbors, potentials

PriorName: TypeAlias = Literal[
    "quadratic", "huber", "log-cosh", "relative-difference", "geman-mcclure"
]


class Family(NamedTuple):
    potential: Any
    default_delta: float  # as a share of the image's typical value
    strength: float  # of the default β: a potential that spares edges can afford more
    # The least default curvature, over the data's. With many counts the error left is that of the
    # pixels at edges, which does not fall, and a weaker prior would only fit it better.
    floor: float


FAMILIES: dict[PriorName, Family] = {
    "quadratic": Family(potentials.Quadratic, 1.0, 0.3, 0.7),
    "huber": Family(potentials.Huber, 0.1, 2.0, 3.0),
    "log-cosh": Family(potentials.LogCosh, 0.1, 2.0, 3.0),
    "relative-difference": Family(potentials.RelativeDifference, 0.01, 1.0, 1.5),
    "geman-mcclure": Family(potentials.GemanMcClure, 1.0, 0.7, 1.0),
}


def make_potential(name: PriorName, **parameters: float) -> potentials.Potential:
    """Each potential takes those of the `parameters` that it has."""
    kind = FAMILIES[name].potential
    return kind(*(np.float32(parameters[field]) for field in kind._fields))


def neighborhood(
    voxel_size: tuple[float, float, float], dimensions: int, diagonals: bool
) -> tuple[Array, Array]:
    """Half of the steps (y, x, slice) to a voxel's neighbors, and the weight of each.

    A weight is the pixel's width over the distance.
    """
    axial = (-1, 0, 1) if dimensions == 3 else (0,)
    steps = np.array(
        [
            step
            for step in itertools.product((-1, 0, 1), (-1, 0, 1), axial)
            if step > (0, 0, 0) and (diagonals or np.count_nonzero(step) == 1)
        ]
    )
    depth, height, width = voxel_size
    return steps, plain(width / np.linalg.norm(steps * (height, width, depth), axis=1))


class Descent(NamedTuple):
    """All that a step needs of a prior, which is quicker to work out together."""

    cost: Array
    gradient: Array
    bounding_curvature: Array


@dataclass(frozen=True, eq=False)
class Prior:
    """Its methods take a volume (y, x, lane) and the `bonds` of its voxels."""

    potential: potentials.Potential
    beta: float
    steps: Array
    weights: Array

    @property
    def halo(self) -> int:
        """How many slices away a voxel's neighbors can be."""
        return int(np.abs(self.steps[:, 2]).max())

    def bonds(self, inside: Array, anatomy: Array | None = None, keep: int | None = None) -> Array:
        """Which neighbors each voxel counts: all, or the `keep` most like it in `anatomy`."""
        bonds = np.zeros(inside.shape, np.int32)
        if anatomy is None or keep is None:
            neighbors.bond_all(plain(inside), self.steps, bonds)
        else:
            neighbors.make_bonds(plain(inside), plain(anatomy), self.steps, keep, bonds)
        return bonds

    def cost(self, image: Array, bonds: Array) -> Array:
        """For each lane; a pair that spans two gives half to each."""
        return lane_sums(self._sums(neighbors.COST, image, bonds))

    def gradient(self, image: Array, bonds: Array) -> Array:
        return self._sums(neighbors.SLOPE, image, bonds)

    def hessian_diagonal(self, image: Array, bonds: Array) -> Array:
        return self._sums(neighbors.SECOND, image, bonds)

    def bounding_curvature(self, image: Array, bonds: Array) -> Array:
        """That of a parabola above the cost when one voxel moves; double it if all move."""
        return self._sums(neighbors.BOUND, image, bonds)

    def descent(self, image: Array, bonds: Array) -> Descent:
        pairs = self._pairs(bonds, image)
        costs, sums = np.zeros(image[0].size), [aligned_zeros(image.shape) for _ in range(2)]
        neighbors.add_descent_sums(self.potential, plain(image), *pairs, costs, *sums)
        return Descent(costs.reshape(-1, image.shape[-1]).sum(axis=0), *sums)

    def hessian_times(self, image: Array, direction: Array, bonds: Array) -> Array:
        return self._sums(neighbors.HESSIAN_TIMES, image, bonds, plain(direction))

    def _sums(
        self, term: neighbors.Term, image: Array, bonds: Array, along: Array | None = None
    ) -> Array:
        image, sums = plain(image), aligned_zeros(image.shape)
        along = image if along is None else along
        pairs = self._pairs(bonds, image, along)
        neighbors.add_neighbor_sums(term, self.potential, image, along, *pairs, sums)
        return sums

    def _pairs(self, bonds: Array, image: Array, *others: Array) -> tuple[Array, Array, Array]:
        """As the kernels take them, which check no bounds."""
        if any(each.shape != bonds.shape for each in (image, *others)):
            raise ValueError(f"an image of shape {image.shape} does not fit the prior's bonds")
        return np.ascontiguousarray(bonds), self.steps, plain(self.beta * self.weights)
