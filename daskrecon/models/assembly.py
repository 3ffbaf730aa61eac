"""The model that a scan's layers make: dark counts, dead bins, attenuation and gains."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.subpixels import finer, spread
from daskrecon.models.base import Model
from daskrecon.models.emission import EmissionModel
from daskrecon.models.events import EventModel
from daskrecon.models.metadata import Kind
from daskrecon.models.transmission import TransmissionModel
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.composed import ImageMap
from daskrecon.operators.events import Bins
from daskrecon.operators.fourier import FourierOperator
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.multi_bed.bed import Bed
from daskrecon.scanners.registry import pair_scanner_of, scanner_of
from daskrecon.specs import digest


def _product(*factors: Any) -> Array | None:
    present = [np.asarray(f, np.float32) for f in factors if f is not None and not np.all(f == 1)]
    return functools.reduce(np.multiply, present) if present else None


def open_beam(layers: dict[str, Array]) -> Array:
    """The counts with no object, less the dark counts; zero where a bin is dead."""
    blank = layers["blank"]
    dark, efficiency = (
        layers.get(name, np.float32(value)) for name, value in (("dark", 0), ("efficiency", 1))
    )
    if blank.ndim == 4:  # by source, and measured without the dark counts
        return blank * np.expand_dims(efficiency * np.ones((1, 1, 1), np.float32), 2)
    return np.maximum(blank - dark, 0) * efficiency


def _transmission(operator: Operator, gain: Array, layers: dict[str, Array]) -> Model:
    counts, background, blank = layers["counts"], layers.get("background"), open_beam(layers)
    beams, bins = operator.geometry.beams, counts.shape[1]
    blank = blank if blank.ndim == 4 else blank[:, :, None]
    blank = np.broadcast_to(blank, (len(blank), bins, *blank.shape[2:]))
    live = blank.any(axis=2)
    counted = plain((counts == np.rint(counts)).all(axis=1, keepdims=True))
    if "dark" in layers:
        counts = np.maximum(counts - layers["dark"], 0)
    if not live.all():
        counts, background = counts * live, None if background is None else background * live
    if background is not None:
        background = np.broadcast_to(background, (len(background), bins, background.shape[2]))
    rows = np.concatenate(
        [blank[:, beam.bins.start : beam.bins.stop, beam.source] for beam in beams], 1
    )
    return TransmissionModel(operator, counts, background, rows, gain, beams, counted)


@dataclass(frozen=True)
class Assembly:
    """Makes one measurement's models, on pixels that are `fineness` times smaller than its own."""

    geometry: Geometry
    kind: Kind
    gain: float
    source: BlockSource
    maps: tuple[ImageMap, ...] = ()  # from the unknowns towards the scanner
    fineness: int = 1
    fourier: bool = False

    def model(self, layers: dict[str, Array], views: Array | None = None) -> Model:
        """`layers` have their lanes last, and hold these `views`, or all."""
        scanner = scanner_of(finer(self.geometry, self.fineness))
        if self.kind != "emission":
            operator = self._projector(scanner, views)
            gain, operator = scanner.path_gain(operator.views), self._composed(operator)
            if self.kind == "transmission":
                return _transmission(operator, gain, layers)
            efficiency = _product(gain, layers.get("efficiency"))
            return EmissionModel(operator, layers["counts"], layers.get("background"), efficiency)
        is_bed = any(isinstance(each, Bed) for each in self.maps)
        operator, attenuation_factors = scanner.emission(
            self.source, self._mu(layers), views, bed=is_bed
        )
        if self.fourier:
            operator = self._projector(scanner, views)
        of_bins = scanner.efficiency(operator.views, layers.get("efficiency"))
        return EmissionModel(*self._emission(operator, layers, of_bins, attenuation_factors))

    def event_model(
        self, bins: Bins, layers: dict[str, Array], sensitivity: Callable[[], Array] | None
    ) -> Model:
        """`layers` have the sinograms' values at the `bins`, with the whole efficiency."""
        scanner, mu = pair_scanner_of(finer(self.geometry, self.fineness)), self._mu(layers)
        attenuation_factors = None if mu is None else scanner.event_attenuation_factors(bins, mu)
        terms = self._emission(
            scanner.event_operator(bins), layers, layers["efficiency"], attenuation_factors
        )
        return EventModel(*terms, sensitivity)

    def sensitivity(self, layers: dict[str, Array], views: Array) -> Array:
        """Of all the bins of these views of a list, whatever their counts."""
        geometry, efficiency = pair_scanner_of(self.geometry).geometry, layers.get("efficiency")
        is_timeless = efficiency is None or efficiency.shape[2] == 1
        if geometry.time_bins and geometry.keeps_all_times and is_timeless:
            layers = layers | ({} if efficiency is None else {"efficiency": efficiency[:, :, 0]})
            return replace(self, geometry=geometry.without_time()).sensitivity(layers, views)
        nothing = np.zeros((1,) * (len(geometry.sinogram_shape) + 1), np.float32)
        model = self.model(layers | {"counts": nothing}, views)
        assert isinstance(model, EmissionModel)
        return model.sensitivity()

    def key(self, layers: dict[str, Array]) -> str:
        """Tells its operator, with the attenuation map in `layers`, from any other."""
        mu = self._mu(layers)
        content = None if mu is None else hashlib.sha256(plain(mu).data).hexdigest()
        maps = [each.key for each in self.maps]
        return digest([self.source.key, self.gain, self.fineness, maps, content])

    def _projector(self, scanner: Scanner, views: Array | None) -> Operator:
        if not self.fourier:
            return scanner.projector(self.source, views)
        operator = FourierOperator(scanner.geometry)
        return operator if views is None else operator.restrict(views)

    def _mu(self, layers: dict[str, Array]) -> Array | None:
        if "mu_map" not in layers:
            return None
        mu = spread(layers["mu_map"], self.fineness)
        return functools.reduce(lambda values, each: each.attenuation(values), self.maps, mu)

    def _composed(self, operator: Operator) -> Operator:
        return functools.reduce(lambda inner, each: each.before(inner), self.maps[::-1], operator)

    def _emission(
        self,
        operator: Operator,
        layers: dict[str, Array],
        of_bins: Array | None,
        attenuation_factors: Array | None,
    ) -> tuple[Operator, Array, Array | None, Array | None]:
        counts, background = layers["counts"], layers.get("background")
        # Small pixels keep the units of the large one that they make up.
        gain = self.gain / self.fineness ** (2 * self.geometry.voxels_hold_totals)
        efficiency = _product(
            np.full((1,) * counts.ndim, gain, np.float32), of_bins, attenuation_factors
        )
        if of_bins is not None and not of_bins.all():
            live = of_bins > 0
            counts, background = counts * live, None if background is None else background * live
        return self._composed(operator), counts, background, efficiency
