"""The part of a scan that a task gets, and its loading."""

import math
from typing import Any

import numpy as np

from daskrecon.arrays import Array, sinogram_to_lanes, volume_to_lanes
from daskrecon.cluster.remote import ClusterRunner
from daskrecon.cluster.runner import Runner
from daskrecon.data.scan import Scan
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.subpixels import spread
from daskrecon.lazy.arrays import computed, holds_futures, part_of
from daskrecon.lazy.regions import windowed
from daskrecon.models.layers import LAYERS
from daskrecon.solvers.base import Method
from daskrecon.stores.input_files import NO_INPUTS


def slab_of(runner: Runner, scan: Scan, span: range, views: range | None = None) -> Any:
    """A slab to pass to a task. It holds paths and slices, unless the scan is in memory.

    `span` counts on from frame to frame.
    """
    frame, start = divmod(span.start, scan.slices)
    scan = scan.frame(frame) if scan.facts.frames else scan
    slab = scan.flattened().mapped(lambda _, values: windowed(values))
    slab = slab.changed(identity=None, inputs=NO_INPUTS, notes=()).select(start, start + len(span))
    slab = slab if views is None else slab.select_views(views)
    if slab.is_joined or not isinstance(runner, ClusterRunner):
        return slab
    persisted = [name for name, values in slab.layers.items() if holds_futures(values)]
    if not persisted:
        return slab
    arrays = [runner.lazy(slab.layers[name]) for name in persisted]
    slab = slab.holding(slab.layers | dict.fromkeys(persisted, np.zeros((1, 1, 1))))
    return runner.derive("scan", _with_arrays, slab, persisted, *arrays)


def with_neighbors(scan: Scan, span: range, method: Method) -> range:
    """An iterative method must solve for all the slices that its rows, or its prior, see."""
    before = span.start - span.start % scan.slices
    if not method.steps or len(span) == scan.slices:
        return span
    wide = scan.geometry.neighbors(span.start - before, span.stop - before)
    if scan.geometry.extent is None:
        wide = range(max(0, wide.start - method.reach), min(scan.slices, wide.stop + method.reach))
    return range(before + wide.start, before + wide.stop)


def _with_arrays(slab: Scan, names: list[str], *arrays: Array) -> Scan:
    return slab.holding(slab.layers | dict(zip(names, arrays, strict=True)))


def loaded(slab: Scan) -> Scan:
    """In memory, unless its rows are not slices: such sinograms are read a few views at a time."""
    if slab.geometry.extent:
        return slab
    return slab.mapped(lambda _, values: computed(values))


def clips(slab: Scan, name: str) -> bool:
    """Line integrals are no counts, and noise rightly makes some of them negative."""
    return LAYERS[name].negatives == "clip" and slab.kind != "line-integrals"


def load_lanes(slab: Scan, names: list[str] | None = None) -> dict[str, Array]:
    """The layers in memory with their lanes last, and "lanes": their slices and replicates."""
    layers = {}
    for name in held_layers(slab) if names is None else names:
        lanes = _as_lanes(slab, name, slab.layers[name])
        is_shared_image = LAYERS[name].space == "image" and lanes.shape[-1] == 1
        layers[name] = np.repeat(lanes, slab.slices, -1) if is_shared_image else lanes
    slices = slab.facts.first_slice + np.arange(slab.slices)
    return layers | {"lanes": np.stack([slices, np.zeros_like(slices)])}


def held_layers(slab: Scan) -> list[str]:
    """Those that a task loads whole."""
    by_views = slab.geometry.extent is not None
    return [name for name in slab.layers if not by_views or LAYERS[name].space == "image"]


def load_views(block: Scan, views: range) -> dict[str, Array]:
    """Some of the views of a block of one measurement, with the rows last."""
    return {
        name: _as_lanes(block, name, part_of(values, 0, views) if len(values) > 1 else values)
        for name, values in block.layers.items()
        if LAYERS[name].space == "sinogram"
    }


def _as_lanes(slab: Scan, name: str, values: Any) -> Array:
    to_lanes = volume_to_lanes if LAYERS[name].space == "image" else sinogram_to_lanes
    lanes = to_lanes(computed(values))
    return np.maximum(lanes, 0) if clips(slab, name) and lanes.min() < 0 else lanes


def is_given(name: str) -> bool:
    """Whether a solver may ask for a layer by `Problem.given`."""
    return name == "lanes" or (LAYERS[name].space == "image" and name != "mu_map")


def given_images(layers: dict[str, Array], factor: int) -> dict[str, Array]:
    return {
        name: layers[name] if name == "lanes" else spread(layers[name], factor)
        for name in filter(is_given, layers)
    }


# Each run gives an image to be added up, so one should have more values than that.
LEAST_RUN_BYTES = 1 << 23


def run_length(geometry: Geometry) -> int:
    """In views. It follows from the geometry alone, so that the plan changes no sum's order."""
    assert geometry.extent is not None
    image = 4 * geometry.extent.slices * math.prod(geometry.grid.shape)
    view = 4 * geometry.extent.rows * math.prod(geometry.sinogram_shape[1:])
    return max(1, max(LEAST_RUN_BYTES, 2 * image) // view)
