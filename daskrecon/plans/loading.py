"""The part of a scan that a task gets, and its loading."""

from typing import Any

import numpy as np

from daskrecon.arrays import Array, sinogram_to_lanes, volume_to_lanes
from daskrecon.cluster.remote import ClusterRunner
from daskrecon.cluster.runner import Runner
from daskrecon.data.scan import Scan
from daskrecon.geometry.subpixels import spread
from daskrecon.lazy.arrays import computed, holds_futures
from daskrecon.lazy.windows import windowed
from daskrecon.models.layers import LAYERS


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
