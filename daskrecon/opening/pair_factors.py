"""Sinograms that are expanded from factors of the crystals: normalizations and randoms."""

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError
from daskrecon.files.interfile.normalization import Components
from daskrecon.lazy.by_view import ByView, one_view
from daskrecon.lazy.windows import windowed
from daskrecon.scanners.crystals.geometry import CrystalTable
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.pairs.geometry import PairGeometry

if TYPE_CHECKING:
    from daskrecon.kernels.module_pairs import ModulePairs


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
    """They are shared equally among the time bins."""

    def __init__(self, geometry: PairGeometry, factors: Array) -> None:
        self._factors = plain(factors / np.sqrt(geometry.time_bins or 1))
        super().__init__(geometry, self._factors)

    def view(self, index: int) -> Array:
        from daskrecon.scanners.registry import pair_scanner_of

        products = pair_scanner_of(self._geometry).pair_products(self._factors, index)
        return products.reshape(self.shape[1:])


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
        from daskrecon.scanners.cylinder.scanner import CylinderScanner

        sums = CylinderScanner(geometry).pair_products(parts.crystals, index, across, parts.axial)
        sums *= parts.geometric[geometry.row_table.plane, self._bins]
        return sums.reshape(self.shape[1:])


class ModuleEfficiency(_OfLines):
    _geometry: CrystalTable

    def __init__(self, geometry: PairGeometry, pairs: "ModulePairs") -> None:
        if not isinstance(geometry, CrystalTable) or len(geometry.positions) != len(pairs.crystals):
            raise InputError(
                f"the list's efficiencies are for its own {len(pairs.crystals)} crystals; give "
                "--geometry as a table of as many, or leave it out"
            )
        self._pairs = pairs
        super().__init__(geometry, *pairs)

    def view(self, index: int) -> Array:
        geometry = self._geometry
        from daskrecon.scanners.registry import pair_scanner_of

        values = pair_scanner_of(geometry).pair_products(np.ones(len(geometry.positions)), index)
        ends = geometry.crystals_of(np.array(index), *np.indices(values.shape))
        from daskrecon.kernels.module_pairs import scale_by_modules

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
