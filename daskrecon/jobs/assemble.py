"""From a slab of a scan to the model and the problem that a solver works on."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain, sinogram_to_lanes, volume_to_lanes
from daskrecon.cluster.remote import ClusterRunner
from daskrecon.cluster.runner import Runner
from daskrecon.io.lazy import windowed
from daskrecon.models.base import Model
from daskrecon.models.emission import EmissionModel
from daskrecon.models.transmission import TransmissionModel
from daskrecon.operators.blocks import BlockSource
from daskrecon.operators.scanners import scanner_of
from daskrecon.operators.sieve import Sieve
from daskrecon.operators.sparse import SparseOperator
from daskrecon.scans.layers import LAYERS, computed, holds_futures
from daskrecon.scans.scan import Scan
from daskrecon.solvers.base import Method
from daskrecon.solvers.problem import LocalProblem
from daskrecon.solvers.subpixels import finer, spread


def slab_of(runner: Runner, scan: Scan, span: range) -> Any:
    """A slab to pass to a task. It holds paths and slices, unless the scan is in memory."""
    layers = {name: windowed(values) for name, values in scan.layers.items()}
    slab = scan.changed(layers=layers, identity=None, notes=()).select(span.start, span.stop)
    persisted = [name for name, values in slab.layers.items() if holds_futures(values)]
    if not persisted or not isinstance(runner, ClusterRunner):
        return slab
    arrays = [runner.lazy(slab.layers.pop(name)) for name in persisted]
    return runner.derive("scan", _with_arrays, slab, persisted, *arrays)


def _with_arrays(slab: Scan, names: list[str], *arrays: Array) -> Scan:
    return slab.changed(layers=slab.layers | dict(zip(names, arrays, strict=True)))


def loaded(slab: Scan) -> Scan:
    return slab.changed(layers={name: computed(values) for name, values in slab.layers.items()})


def clips(slab: Scan, name: str) -> bool:
    """Line integrals are no counts, and noise rightly makes some of them negative."""
    return LAYERS[name].negatives == "clip" and slab.kind != "line-integrals"


def load_lanes(slab: Scan, names: list[str] | None = None) -> dict[str, Array]:
    """The layers in memory with its lanes last, and "lanes": their slices and replicates."""
    layers = {}
    for name in slab.layers if names is None else names:
        values, is_image = slab.layers[name], LAYERS[name].space == "image"
        lanes = (volume_to_lanes if is_image else sinogram_to_lanes)(computed(values))
        if clips(slab, name) and lanes.min() < 0:
            lanes = np.maximum(lanes, 0)
        layers[name] = (
            np.repeat(lanes, slab.slices, -1) if is_image and lanes.shape[-1] == 1 else lanes
        )
    slices = slab.facts.first_slice + np.arange(slab.slices)
    return layers | {"lanes": np.stack([slices, np.zeros_like(slices)])}


def is_given(name: str) -> bool:
    """Whether a solver may ask for a layer by `Problem.given`."""
    return name == "lanes" or (LAYERS[name].space == "image" and name != "mu_map")


def given_images(layers: dict[str, Array], factor: int) -> dict[str, Array]:
    return {
        name: layers[name] if name == "lanes" else spread(layers[name], factor)
        for name in filter(is_given, layers)
    }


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


def _transmission(operator: SparseOperator, gain: Array, layers: dict[str, Array]) -> Model:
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
class Recipe:
    """What every task of a job needs beside its slab."""

    method: Method
    source: BlockSource
    coupled: bool

    def model(self, slab: Scan, layers: dict[str, Array]) -> Model:
        factor = self.method.fineness
        geometry = finer(slab.geometry if self.coupled else slab.geometry.uncoupled(), factor)
        scanner = scanner_of(geometry)
        counts, background = layers["counts"], layers.get("background")
        ones = np.ones((1,) * counts.ndim, np.float32)
        if slab.kind != "emission":
            sparse = SparseOperator(geometry, self.source)
            gain = scanner.path_gain(sparse.views)
            if slab.kind == "transmission":
                return _transmission(sparse, gain, layers)
            return EmissionModel(
                sparse, counts, background, _product(gain, layers.get("efficiency"))
            )
        operator, survival = scanner.emission(
            self.source, spread(layers["mu_map"], factor) if "mu_map" in layers else None
        )
        if fwhm := getattr(self.method, "sieve", None):
            operator = Sieve(operator, fwhm)
        # Small pixels keep the units of the large one that they make up.
        gain = ones * (slab.facts.gain(slab.geometry) / factor**2)
        efficiency = _product(gain, layers.get("efficiency"), survival)
        if "efficiency" in layers and not layers["efficiency"].all():
            live = layers["efficiency"] > 0
            counts, background = counts * live, None if background is None else background * live
        return EmissionModel(operator, counts, background, efficiency)

    def problem(
        self, slab: Scan, layers: dict[str, Array], check: Callable[[], None] = lambda: None
    ) -> LocalProblem:
        subsets = self.method.subset_count(len(layers["counts"]))
        images = given_images(layers, self.method.fineness)
        return LocalProblem(
            self.model(slab, layers), subsets, images, coupled=self.coupled, check=check
        )
