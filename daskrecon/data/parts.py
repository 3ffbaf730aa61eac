"""The sinograms of several scans as those of one, and that one's parts as scans again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain, volume_from_lanes, volume_to_lanes
from daskrecon.data.scan import Scan
from daskrecon.lazy.arrays import computed, part_of
from daskrecon.lazy.by_view import ByView, one_view
from daskrecon.lazy.windows import windowed
from daskrecon.models.layers import LAYERS
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.joint.geometry import JointGeometry

# A view at a time, smaller sinograms would be read over and over.
_LARGEST_LOADED = 1 << 27


class _Joined(ByView):
    def __init__(
        self, parts: Sequence[Any], views: Sequence[range], factors: Sequence[float]
    ) -> None:
        self._parts, self._views, self._factors = [*map(windowed, parts)], views, factors
        self.shape = (views[-1].stop, *np.broadcast_shapes(*(each.shape[1:] for each in parts)))
        self.digest = None

    def view(self, index: int) -> Array:
        at = next(at for at, views in enumerate(self._views) if index in views)
        values = one_view(self._parts[at], index - self._views[at].start)
        return np.broadcast_to(values * np.float32(self._factors[at]), self.shape[1:])


def joined(
    parts: Sequence[Any], views: Sequence[range], factors: Sequence[float] | None = None
) -> Any:
    """Each has its views, or one for all of them."""
    parts = [plain(computed(each)) if 4 * each.size <= _LARGEST_LOADED else each for each in parts]
    whole = _Joined(parts, views, factors or [1] * len(parts))
    return (
        whole[(slice(None),)]
        if all(isinstance(p, np.ndarray) for p in parts)
        and 4 * np.prod(whole.shape) <= _LARGEST_LOADED
        else whole.lazy()
    )


def own_efficiency(scan: Scan) -> Any:
    """With what a cylinder would add by itself: its pairs and its gaps."""
    geometry, given = scan.geometry, scan.layers.get("efficiency")
    if not isinstance(geometry, DetectorCylinder):
        return np.ones((1, 1, 1), np.float32) if given is None else given
    return _WithPairs(geometry, given).lazy()


class _WithPairs(ByView):
    def __init__(self, geometry: DetectorCylinder, given: Any) -> None:
        self._factors, self._given = (
            geometry.real_pairs(),
            given if given is None else windowed(given),
        )
        own = (*geometry.line_shape, *[1] * bool(geometry.time_bins))
        self.shape, self.digest = (
            np.broadcast_shapes(own, () if given is None else given.shape),
            None,
        )

    def view(self, index: int) -> Array:
        across, along = self._factors
        pairs = np.expand_dims(along[:, None] * across[index], tuple(range(2, len(self.shape) - 1)))
        return pairs if self._given is None else np.sign(pairs) * one_view(self._given, index)


def parts_of(scan: Scan) -> list[Scan]:
    geometry, found = scan.geometry, []
    assert isinstance(geometry, JointGeometry)
    mu = volume_to_lanes(computed(scan.layers["mu_map"])) if "mu_map" in scan.layers else None
    from daskrecon.scanners.joint.scanner import Stretch

    for part, views in zip(geometry.parts, geometry.part_views, strict=True):
        layers = {
            name: part_of(values, 0, views) if len(values) > 1 else values
            for name, values in scan.layers.items()
            if LAYERS[name].space == "sinogram"
        }
        if mu is not None:
            whole = np.broadcast_to(mu, (*mu.shape[:2], scan.slices))
            own = Stretch.of(geometry, part, blurred=False).taken(whole)
            layers["mu_map"] = volume_from_lanes(part.at_its_energy(own))
        x, y, z = scan.facts.origin
        facts = scan.facts.replace(origin=(x, y, z - part.first_slice * geometry.voxel_size[0]))
        found.append(scan.changed(geometry=geometry.on_the_grid(part), layers=layers, facts=facts))
    return found
