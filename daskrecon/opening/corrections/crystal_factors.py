"""Sinograms that are expanded from factors of the crystals: normalizations and randoms."""

import hashlib
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain, sinogram_from_lanes, volume_to_lanes
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.interfile.normalization import Components
from daskrecon.kernels.pet.module_pairs import ModulePairs, scale_by_modules
from daskrecon.lazy.arrays import computed
from daskrecon.lazy.by_view import ByView, one_view, source_of
from daskrecon.lazy.regions import windowed
from daskrecon.scanners.crystals.geometry import CrystalTable
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.scanner import CylinderScanner
from daskrecon.scanners.pairs.geometry import PairGeometry
from daskrecon.scanners.registry import pair_scanner_of

# Of the attenuation along a line: a normalization hardly follows it, and attenuation factors do.
_PROBED_VIEWS, _LEAST_ATTENUATION, _FOLLOWS = 4, 0.3, 0.6


class _OfLines(ByView):
    """The same for all time bins."""

    def __init__(self, geometry: PairGeometry, *content: Any) -> None:
        self._geometry = geometry
        self.shape = (*geometry.line_shape, *[1] * bool(geometry.time_bins))
        hashed = hashlib.sha256(f"{type(self).__name__}{self.shape}".encode())
        for each in content:
            hashed.update(np.ascontiguousarray(each).data)
        self.digest = hashed.hexdigest()


class Randoms(_OfLines):
    """`shares` are those of the time bins, or one for each of them."""

    def __init__(self, geometry: PairGeometry, factors: Array, shares: Array) -> None:
        self._factors = plain(factors / np.sqrt(1 / shares[0]) if len(shares) == 1 else factors)
        self._shares = plain(shares) if len(shares) > 1 else None
        super().__init__(geometry, self._factors, *[shares] * (len(shares) > 1))
        self.shape = (*self.shape[:3], len(shares))[: len(self.shape)]

    def view(self, index: int) -> Array:
        products = self._products(index).reshape(*self.shape[1:3], *[1] * (len(self.shape) - 3))
        return products if self._shares is None else products * self._shares

    def at(self, index: int, places: list[Array]) -> Array:
        products = self._products(index)[places[0], places[1]]
        return products if self._shares is None else products * self._shares[places[2]]

    def _products(self, index: int) -> Array:
        return pair_scanner_of(self._geometry).pair_products(self._factors, index)


class Normalization(_OfLines):
    _geometry: DetectorCylinder

    def __init__(self, geometry: PairGeometry, components: Components) -> None:
        own = components.scanner
        if (
            not isinstance(geometry, DetectorCylinder)
            or geometry.arc_corrected
            or (geometry.detectors, geometry.rings) != (own.detectors, own.rings)
            or geometry.bins > own.bins
        ):
            found = geometry.describe().get("rings", f"a {geometry.name} geometry")
            raise InputError(
                f"the normalization is another scanner's: it is for the mMR's {own.rings} rings of "
                f"{own.detectors} detectors without arc correction, but the scan has {found}"
            )
        first = own.bins // 2 - geometry.bins // 2
        self._bins, self._components = slice(first, first + geometry.bins), components
        super().__init__(geometry, *components[1:])

    def view(self, index: int) -> Array:
        geometry, parts = self._geometry, self._components
        views = index * geometry.mashing + np.arange(geometry.mashing)
        across = parts.interference[views % len(parts.interference), self._bins]
        sums = CylinderScanner(geometry).pair_products(parts.crystals, index, across, parts.axial)
        sums *= parts.geometric[geometry.row_table.plane, self._bins]
        return sums.reshape(self.shape[1:])


class ModuleEfficiency(_OfLines):
    _geometry: CrystalTable

    def __init__(self, geometry: PairGeometry, pairs: ModulePairs) -> None:
        if not isinstance(geometry, CrystalTable) or len(geometry.positions) != len(pairs.crystals):
            raise InputError(
                f"the list's efficiencies are for its own {len(pairs.crystals)} crystals; give "
                "--geometry as a table of as many, or leave it out"
            )
        self._pairs = pairs
        super().__init__(geometry, *pairs)

    def view(self, index: int) -> Array:
        geometry = self._geometry
        values = pair_scanner_of(geometry).pair_products(np.ones(len(geometry.positions)), index)
        ends = geometry.crystals_of(np.array(index), *np.indices(values.shape))
        scale_by_modules(self._pairs, *(each.ravel() for each in ends), values.reshape(-1))
        return values.reshape(self.shape[1:])


class Inverse(ByView):
    """The efficiency that a sinogram of corrections stands for. Zero stands for a dead bin."""

    def __init__(self, corrections: Any) -> None:
        self._corrections, self.shape, self.digest = windowed(corrections), corrections.shape, None

    def view(self, index: int) -> Array:
        values = one_view(self._corrections, index)
        with np.errstate(divide="ignore", over="ignore"):
            return np.where(values == 0, np.float32(0), 1 / values)


def follows_attenuation(scan: Scan) -> bool:
    """Whether the logarithm of its efficiency falls as the map's line integrals rise."""
    efficiency, geometry = scan.layers.get("efficiency"), scan.geometry.pet_3d.without_time()
    # What is made of the crystals' own factors has none.
    if (
        efficiency is None
        or efficiency.shape[2] == 1
        or getattr(source_of(efficiency), "digest", None)
    ):
        return False
    views = np.arange(_PROBED_VIEWS) * geometry.sinogram_shape[0] // _PROBED_VIEWS
    mu = np.broadcast_to(computed(scan.layers["mu_map"]), (scan.slices, *geometry.grid.shape))
    scanner = pair_scanner_of(geometry)
    attenuation_factors = scanner.attenuation_factors(
        scanner.blocks(), views, volume_to_lanes(np.nan_to_num(mu).clip(0))
    )
    given = np.stack([one_view(efficiency, view) for view in views.tolist()])
    given = given.mean(axis=-1) if given.ndim > 3 else given
    pair = np.broadcast_arrays(sinogram_from_lanes(attenuation_factors), given)
    live = (pair[0] > 0) & (pair[1] > 0) & np.isfinite(pair[1])
    logs = [np.log(np.where(live, each, 1)) for each in pair]
    # Each row has a number of pairs, and so a level, of its own.
    x, y = (
        (v - v.sum(-1, keepdims=True) / live.sum(-1, keepdims=True).clip(1)) * live for v in logs
    )
    if -logs[0].min() < _LEAST_ATTENUATION:
        return False
    return bool(
        (x * y).sum() > _FOLLOWS * max((x * x).sum(), np.sqrt((x * x).sum() * (y * y).sum()))
    )
