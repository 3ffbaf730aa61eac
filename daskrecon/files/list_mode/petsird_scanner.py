"""PETSIRD's scanner, whose modules of several kinds become one table of crystals."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.files.base import Reading

if TYPE_CHECKING:
    from daskrecon.kernels.pet.module_pairs import ModulePairs


def _placed(points: Array, transforms: Any) -> Array:
    """(transform * point, 3)."""
    matrices = np.array([each.matrix for each in transforms], float)
    return (points @ matrices[:, :, :3].swapaxes(1, 2) + matrices[:, None, :, 3]).reshape(-1, 3)


class Modules:
    """Crystals are numbered by the kind of module, the module, and then within it."""

    def __init__(self, scanner: Any) -> None:
        kinds = scanner.scanner_geometry.replicated_modules
        places, self._sizes, self._counts = [], list[int](), list[int]()
        for kind in kinds:
            crystals = kind.object.detecting_elements
            middle = np.mean([corner.c for corner in crystals.object.shape.corners], axis=0)
            places.append(_placed(_placed(middle[None], crystals.transforms), kind.transforms))
            self._sizes.append(len(crystals.transforms))
            self._counts.append(len(kind.transforms))
        self.kinds, self.positions = len(kinds), np.concatenate(places).round(4)
        self._energies = [max(1, len(each.edges) - 1) for each in scanner.event_energy_bin_edges]
        self._firsts = np.cumsum([0, *map(len, places)])

    def crystals(self, kind: int, bins: Array) -> Array:
        """Of detection bins. One beyond its kind gets a number beyond the scanner."""
        numbers = self._firsts[kind] + bins // self._energies[kind]
        return np.where(numbers < self._firsts[kind + 1], numbers, numbers + len(self.positions))

    def singles(self, block: Any, scanner: Any) -> Array:
        """For each crystal. Those of a unit are shared equally among its crystals."""
        if len(by_bins := block.singles_per_detection_bin_histogram):
            parts = zip(by_bins, np.diff(self._firsts), strict=True)
            return np.concatenate([np.reshape(each, (n, -1)).sum(axis=1) for each, n in parts])
        by_kind = zip(scanner.module_singles_unit_idx_lu_ts, self._sizes, strict=True)
        units = np.concatenate([np.repeat(table, size) for table, size in by_kind]).astype(int)
        totals = np.array([np.sum(each) for each in block.singles_per_singles_unit_histogram])
        # Those that no unit counts, which -1 marks, see what the others do on average.
        counted = units[units >= 0]
        shares = totals[counted] / np.bincount(counted)[counted]
        rates = np.full(len(units), shares.mean() if len(shares) else 0.0)
        rates[units >= 0] = shares
        return rates

    def efficiencies(self, given: Any) -> "ModulePairs":
        """A part that is missing counts as one."""
        kinds = np.repeat(np.arange(self.kinds), np.diff(self._firsts))
        sizes, energies = np.take(self._sizes, kinds), np.take(self._energies, kinds)
        module, element = np.divmod(np.arange(len(kinds)) - self._firsts[kinds], sizes)
        before = np.cumsum([0, *self._counts])
        bins = given.detection_bin_efficiencies or []
        is_whole = len(bins) == self.kinds and all(map(len, bins))
        factors = np.concatenate(bins) if is_whole else np.ones(energies.sum())
        if len(factors) != energies.sum():
            raise ValueError(f"{energies.sum()} detection bins have {len(factors)} efficiencies")
        from daskrecon.kernels.pet.module_pairs import APART, UNIFORM, ModulePairs

        starts, values = np.full((before[-1],) * 2, UNIFORM), [np.zeros(0)]
        for kind, other in itertools.combinations_with_replacement(range(self.kinds)[::-1], 2):
            groups = _entry(given.module_pair_sgidlut, kind, other)
            places = []
            for table in _entry(given.module_pair_efficiencies_vectors, kind, other):
                shape = [self._sizes[each] * self._energies[each] for each in (kind, other)]
                places.append(sum(map(len, values)))
                values.append(plain(table.values).reshape(shape).ravel())
            for one, row in enumerate(groups):
                found = [APART if at < 0 else places[at] if places else UNIFORM for at in row]
                starts[before[kind] + one, before[other] : before[other + 1]][: len(found)] = found
        crystals = before[kinds] + module, element * energies, sizes * energies
        table = np.stack([*crystals, np.cumsum(energies) - energies, energies], axis=1)
        scale = float(given.calibration_factor or 1)
        return ModulePairs(table, plain(factors), starts, plain(np.concatenate(values)), scale)


def _entry(triangle: Any, kind: int, other: int) -> Any:
    is_there = triangle and len(triangle) > kind and len(triangle[kind]) > other
    return (triangle[kind][other] if is_there else None) or []


def timing_of(scanner: Any, reading: Reading) -> dict[str, Any]:
    """The geometry's fields for time of flight."""
    edges = [np.asarray(each.edges, float) for row in scanner.tof_bin_edges for each in row]
    if all(len(each) <= 2 for each in edges):
        return {}
    resolutions = np.concatenate(scanner.tof_resolution)
    even = np.linspace(-1, 1, len(edges[0])) * edges[0][-1]
    size = even[1] - even[0]
    is_even = all(
        len(each) == len(even) and np.allclose(each, even, 0, size / 100) for each in edges
    )
    if not is_even or np.ptp(resolutions) > resolutions.max() / 100:
        reading.conflict(
            "time of flight is not used, since its bins are uneven or differ between the kinds of "
            "module; a --geometry with time bins puts them into its own"
        )
        return {}
    return {"time_bins": len(even) - 1, "time_bin_size": size, "along_fwhm": resolutions[0]}
