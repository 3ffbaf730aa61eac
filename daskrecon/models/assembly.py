"""The model that a scan's layers make: dark counts, dead bins, attenuation and gains."""

import functools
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
from daskrecon.models.facts import ScanFacts
from daskrecon.models.transmission import TransmissionModel
from daskrecon.operators.base import Operator
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.events import Bins
from daskrecon.operators.fourier import FourierOperator
from daskrecon.operators.guided import Guided, KernelOptions
from daskrecon.operators.sieve import Sieve
from daskrecon.scanners.base import Scanner
from daskrecon.scanners.pairs.geometry import PairGeometry
from daskrecon.scanners.registry import pair_scanner_of, scanner_of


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
    """Makes models on pixels that are `fineness` times smaller than the geometry's."""

    geometry: Geometry
    facts: ScanFacts
    source: BlockSource
    fineness: int = 1
    sieve: float | None = None
    fourier: bool = False
    kernel: KernelOptions | None = None

    def model(self, layers: dict[str, Array], views: Array | None = None) -> Model:
        """`layers` have their lanes last, and hold these `views`, or all."""
        factor = self.fineness
        scanner = scanner_of(finer(self.geometry, factor))
        counts, background = layers["counts"], layers.get("background")
        if self.facts.kind != "emission":
            operator = self._projector(scanner, views)
            gain = scanner.path_gain(operator.views)
            if self.facts.kind == "transmission":
                return _transmission(operator, gain, layers)
            efficiency = _product(gain, layers.get("efficiency"))
            return EmissionModel(operator, counts, background, efficiency)
        mu = spread(layers["mu_map"], factor) if "mu_map" in layers else None
        operator, survival = scanner.emission(self.source, mu, views)
        if self.fourier:
            operator = self._projector(scanner, views)
        of_bins = scanner.efficiency(operator.views, layers.get("efficiency"))
        return EmissionModel(*self._emission(operator, layers, of_bins, survival))

    def _projector(self, scanner: Scanner, views: Array | None) -> Operator:
        if not self.fourier:
            return scanner.projector(self.source, views)
        operator = FourierOperator(scanner.geometry)
        return operator if views is None else operator.restrict(views)

    def event_model(
        self, bins: Bins, layers: dict[str, Array], exposure: Callable[[], Array] | None
    ) -> Model:
        """`layers` have the sinograms' values at the `bins`, with the whole efficiency."""
        scanner, mu = pair_scanner_of(finer(self.geometry, self.fineness)), layers.get("mu_map")
        survival = None if mu is None else scanner.event_survival(bins, spread(mu, self.fineness))
        terms = self._emission(scanner.event_operator(bins), layers, layers["efficiency"], survival)
        return EventModel(*terms, exposure)

    def exposure(self, layers: dict[str, Array], views: Array) -> Array:
        """The sensitivity of all the bins of these views, whatever their counts."""
        geometry, efficiency = self.geometry, layers.get("efficiency")
        assert isinstance(geometry, PairGeometry)
        is_timeless = efficiency is None or efficiency.shape[2] == 1
        if geometry.time_bins and geometry.keeps_all_times and is_timeless:
            layers = layers | ({} if efficiency is None else {"efficiency": efficiency[:, :, 0]})
            return replace(self, geometry=geometry.without_time()).exposure(layers, views)
        nothing = np.zeros((1,) * (len(geometry.sinogram_shape) + 1), np.float32)
        model = self.model(layers | {"counts": nothing}, views)
        assert isinstance(model, EmissionModel)
        return model.sensitivity()

    def _emission(
        self,
        operator: Operator,
        layers: dict[str, Array],
        of_bins: Array | None,
        survival: Array | None,
    ) -> tuple[Operator, Array, Array | None, Array | None]:
        counts, background, factor = layers["counts"], layers.get("background"), self.fineness
        if self.sieve:
            operator = Sieve(operator, self.sieve)
        if self.kernel:
            operator = Guided(operator, self.kernel, layers["anatomy"])
        # Small pixels keep the units of the large one that they make up.
        gain = self.facts.gain(self.geometry) / factor ** (2 * self.geometry.voxels_hold_totals)
        efficiency = _product(np.full((1,) * counts.ndim, gain, np.float32), of_bins, survival)
        if of_bins is not None and not of_bins.all():
            live = of_bins > 0
            counts, background = counts * live, None if background is None else background * live
        return operator, counts, background, efficiency
