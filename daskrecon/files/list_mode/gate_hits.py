"""The crystals that a simulation's photons hit, and whether the geometry fits those hits."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.scanners.pairs.events import real_crystals
from daskrecon.scanners.pairs.geometry import PairGeometry

# In mm: no crystal is so long that a hit in it lies further from its middle.
_DEEPEST = 30.0
_FEWEST_HITS = 500
# Hits lie on both sides of their crystals' middles, unless the radius is wrong.
_ONE_SIDED = 0.98
_LEAST_SCALE_ERROR = 0.01
_MOST_BEYOND = 0.01


class Hits:
    def __init__(self, geometry: PairGeometry, path: Path) -> None:
        is_real, self._path = real_crystals(geometry), path
        self._numbers, self._places = np.flatnonzero(is_real), geometry.crystal_positions()[is_real]
        self._tree = scipy.spatial.KDTree(self._places)
        self._farthest = _DEEPEST + 2 * geometry.sampling
        depths = np.unique(self._places[:, 2].round(2))
        self._ends = depths[0], depths[-1]
        self._pitch = max(
            2 * geometry.sampling, np.median(np.diff(depths)) if depths[1:].size else 0
        )
        self._count = self._outside = self._beyond = 0
        self._radii, self._low, self._high = np.zeros(2), np.inf, -np.inf

    def crystals(self, hits: Array) -> Array:
        distances, nearest = self._tree.query(hits) if np.isfinite(hits).all() else (np.inf, hits)
        if (farthest := np.max(distances, initial=0)) > self._farthest:
            raise InputError(
                f"the list has crystals beyond its scanner: a hit in {self._path} lies "
                f"{farthest:.0f} mm from the nearest one; correct --geometry"
            )
        radii = [np.hypot(each[:, 0], each[:, 1]) for each in (hits, self._places[nearest])]
        along, (low, high) = hits[:, 2], self._ends
        self._count += len(hits)
        self._outside += int(np.count_nonzero(radii[0] > radii[1]))
        overshoot = abs(along - along.clip(low, high))
        self._beyond += int(np.count_nonzero(overshoot > 0.75 * self._pitch))
        self._radii += [each.sum(dtype=float) for each in radii]
        self._low, self._high = along.min(initial=self._low), along.max(initial=self._high)
        return self._numbers[nearest]

    def misfits(self) -> Iterator[str]:
        if self._count < _FEWEST_HITS:
            return
        (found, stated), (low, high) = self._radii / self._count, self._ends
        is_one_sided = max(self._outside, self._count - self._outside) > _ONE_SIDED * self._count
        if is_one_sided and abs(found / stated - 1) > _LEAST_SCALE_ERROR:
            yield (
                f"the hits lie {found:.1f} mm from the axis and the geometry's crystals "
                f"{stated:.1f}, so the image is {stated / found:.2f} times its size; give the "
                "radius of the crystals' middles or of the mean depth of interaction"
            )
        # Wherever a source lies, its pairs of photons reach one end of the scanner.
        is_short = min(self._low - low, high - self._high) > self._pitch
        if is_short or self._beyond > _MOST_BEYOND * self._count:
            yield (
                f"the hits reach from z = {self._low:.0f} to {self._high:.0f} mm, but the "
                f"geometry's crystals from {low:.0f} to {high:.0f}; correct its rings, or its "
                "position"
            )
