"""The physics of joined scans: each part's own, on the slices that it sees."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, aligned_zeros, plain
from daskrecon.errors import InputError
from daskrecon.operators.base import Operator, Transform
from daskrecon.operators.blocks import BlockSource, NoBlocks
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.cylinder.scanner import CylinderScanner
from daskrecon.scanners.joint.geometry import JointGeometry, Part
from daskrecon.scanners.parallel.camera import CameraOperator
from daskrecon.scanners.parallel.geometry import ParallelBeam
from daskrecon.scanners.parallel.scanner import ParallelScanner
from daskrecon.specs import digest


class Stretch(NamedTuple):
    """The slices that a part sees. They may lie between the volume's, by `share` of one."""

    slices: range
    share: float
    rows: slice  # its own among them; blur brings in counts from the others

    @classmethod
    def of(cls, geometry: JointGeometry, part: Part, *, blurred: bool = True) -> "Stretch":
        own, halo, first = part.geometry, 0, math.floor(part.first_slice)
        if blurred and isinstance(own, ParallelBeam) and own.psf and own.psf.axial:
            variance = own.psf.variance(own.radii.max() + geometry.grid.reach / 2)
            halo = math.ceil(3 * math.sqrt(variance) / own.voxel_size[0])
        stop = first + geometry.part_slices
        slices = range(max(0, first - halo), min(geometry.extent.slices, stop + halo))
        rows = slice(first - slices.start, stop - slices.start) if halo else slice(None)
        return cls(slices, part.first_slice - first, rows)

    def taken(self, image: Array) -> Array:
        lanes = image[..., self.slices.start : self.slices.stop]
        if not self.share:
            return plain(lanes)
        following = image[..., np.minimum(np.array(self.slices) + 1, image.shape[-1] - 1)]
        return plain(lanes + np.float32(self.share) * (following - lanes))

    def add(self, lanes: Array, image: Array) -> None:
        start, stop = self.slices.start, self.slices.stop
        if self.share:
            moved = np.float32(self.share) * lanes
            lanes = lanes - moved
            image[..., start + 1 : stop] += moved[..., :-1]
            image[..., min(stop, image.shape[-1] - 1)] += moved[..., -1]
        image[..., start:stop] += lanes


def _runs(geometry: JointGeometry, views: Array) -> Iterator[tuple[Part, slice, Array]]:
    """Each part that has some of these views, their places among them, and its own numbers."""
    starts = np.array([each.start for each in geometry.part_views])
    owners = np.searchsorted(starts, views, "right") - 1
    edges = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(views)]
    for start, stop in itertools.pairwise(edges):
        owner = owners[start]
        yield geometry.parts[owner], slice(start, stop), views[start:stop] - starts[owner]


class JointOperator(Operator):
    geometry: JointGeometry

    def __init__(self, geometry: JointGeometry, mu: Array | None) -> None:
        super().__init__(geometry)
        self._mu, self._made = mu, dict[Part, Operator]()

    def forward(self, image: Array) -> Array:
        parts = self._parts()
        return np.concatenate([own.forward(s.taken(image))[..., s.rows] for _, s, own in parts])

    def back(self, sinogram: Array) -> Array:
        image = aligned_zeros((*self.geometry.grid.shape, self.geometry.extent.slices))
        for places, stretch, operator in self._parts():
            stretch.add(operator.back(_widened(sinogram[places], stretch)), image)
        return image

    def forward_back(self, image: Array, transform: Transform) -> Array:
        total = aligned_zeros(image.shape)
        for places, stretch, operator in self._parts():
            own = functools.partial(_transformed, transform, places, stretch)
            stretch.add(operator.forward_back(stretch.taken(image), own), total)
        return total

    def _parts(self) -> Iterator[tuple[slice, Stretch, Operator]]:
        for part, places, views in _runs(self.geometry, self.views):
            stretch = Stretch.of(self.geometry, part)
            if part not in self._made:
                self._made[part] = self._operator(part, stretch)
            yield places, stretch, self._made[part].restrict(views)

    def _operator(self, part: Part, stretch: Stretch) -> Operator:
        own = self.geometry.on_the_grid(part)
        if not isinstance(own, ParallelBeam):
            return (scanner := CylinderScanner(own)).emission_operator(scanner.blocks(), None)
        if self._mu is None or own.detects_pairs:
            return CameraOperator(own, None)
        return CameraOperator(own, part.at_its_energy(stretch.taken(self._mu)))


def _widened(values: Array, stretch: Stretch) -> Array:
    if stretch.rows == slice(None):
        return plain(values)
    wide = np.zeros((*values.shape[:-1], len(stretch.slices)), np.float32)
    wide[..., stretch.rows] = values
    return wide


def _transformed(
    transform: Transform, places: slice, stretch: Stretch, views: slice, projection: Array
) -> Array:
    own = range(places.start, places.stop)[views]
    return _widened(
        transform(slice(own.start, own.stop), plain(projection[..., stretch.rows])), stretch
    )


class JointScanner(Scanner):
    geometry: JointGeometry
    kinds = ("emission",)

    def blocks(self) -> BlockSource:
        return NoBlocks(self.partition(), digest(self.geometry.to_json()))

    def user_blocks(self, weights: object) -> BlockSource:
        raise InputError("joined scans project without a matrix; leave it out")

    def uses_blocks(self, attenuated: bool) -> bool:
        return False

    def emission_operator(self, source: BlockSource, mu: Array | None) -> Operator:
        return JointOperator(self.geometry, mu)

    def survival(self, source: BlockSource, views: Array, mu: Array) -> Array | None:
        if not self.geometry.detects_pairs:
            return None
        found = []
        for part, _, own in _runs(self.geometry, views):
            scanner, stretch = self._scanner(part), Stretch.of(self.geometry, part)
            found.append(scanner.survival(scanner.blocks(), own, stretch.taken(mu)))
        return np.concatenate(found)  # type: ignore[arg-type]

    def why_no_fbp(self, attenuated: bool) -> str | None:
        return "fbp cannot weigh beds or photopeaks by their counts; use --method osem"

    def _scanner(self, part: Part) -> Scanner:
        own = self.geometry.on_the_grid(part)
        return ParallelScanner(own) if isinstance(own, ParallelBeam) else CylinderScanner(own)
