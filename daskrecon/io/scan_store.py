"""A scan in zarr: one array for each of its layers, and the rest in the root's attributes."""

import os
import uuid
from typing import Any

import dask.array as da
import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.geometry import geometry_from_json
from daskrecon.io.exporting import export, is_store_name
from daskrecon.io.formats.base import Volume
from daskrecon.io.location import Location, writing
from daskrecon.io.stores import StoredArray, check_target, open_root, write_root
from daskrecon.scans.layers import LAYERS, holds_futures, slab_chunks
from daskrecon.scans.scan import Scan, ScanFacts

_AXES = {"sinogram": ("view", "slice", "bin", "part"), "image": ("slice", "y", "x", "roi")}


def read_scan(location: Location) -> Scan:
    root = open_root(location, "scan")
    try:
        geometry, facts = geometry_from_json(root["geometry"]), ScanFacts(**root["facts"])
        names = [name for name in root["layers"] if LAYERS[name]]
    except (KeyError, TypeError) as error:
        raise InputError(f"{location} is damaged: its attributes lack {error}") from None
    layers = {name: StoredArray(location / name).lazy(LAYERS[name].slice_axis) for name in names}
    rois = layers.pop("rois", None)
    counts = layers.pop("counts")
    scan = Scan(counts, geometry).with_layers(**layers).changed(facts=facts)
    if rois is not None:
        scan.layers["rois"] = rois
    return scan


def save_scan(scan: Scan, path: Any, overwrite: bool) -> None:
    location = Location.of(path)
    if is_store_name(location):
        return write_scan(scan, location, overwrite=overwrite)
    if not location.url.lower().endswith(".npy"):
        raise InputError(
            f"a scan is written to .zarr, or its counts to .npy, but the output is {path}"
        )
    counts = scan.counts if scan.counts.ndim > 2 else scan.counts[None]
    volume = Volume(counts, scan.counts.ndim == 2, scan.geometry, scan.affine, "counts")
    return export({"counts": volume}, location, overwrite)


def write_scan(scan: Scan, location: Location, *, overwrite: bool = False) -> None:
    """Whatever was there stays until the new scan is whole, where the storage can rename."""
    existing = check_target(location, "scan")
    if existing and existing.get("complete") and not overwrite:
        raise InputError(f"{location} holds a scan already; pass --overwrite to replace it")
    if existing and existing.get("complete") and not location.is_local:
        raise InputError(
            f"{location} cannot be replaced safely, since its storage cannot rename; write to "
            "another URL, or remove it first"
        )
    draft = (
        Location(f"{location}.{uuid.uuid4().hex[:8]}.partial") if location.is_local else location
    )
    try:
        with writing(location):
            _write(scan, draft)
            if draft != location:
                location.remove()
                os.replace(draft.url, location.url)
    except BaseException:
        draft.remove()
        raise


def _write(scan: Scan, location: Location) -> None:
    root = {"geometry": scan.geometry.to_json(), "facts": scan.facts.to_json()}
    write_root(location, "scan", root | {"complete": False})
    for name in scan.layers:
        write_layer(scan, name, location / name)
    write_root(location, "scan", root | {"layers": list(scan.layers), "complete": True})


def write_layer(scan: Scan, name: str, location: Location) -> da.Array:
    """Gives the layer as it is stored."""
    values, layer = scan.layers[name], LAYERS[name]
    sizes = dict(zip(_AXES["sinogram"], scan.layers["counts"].shape, strict=False))
    chunks = slab_chunks(values.shape, layer.slice_axis)
    # xarray needs another name for an axis that has been shrunk to one.
    axes = [
        axis if sizes.get(axis, length) == length else f"{name}_{axis}"
        for axis, length in zip(_AXES[layer.space], values.shape, strict=False)
    ]
    array: Any = StoredArray(location)
    array.create(values.shape, chunks, axes, compress=True)
    lazy = values if isinstance(values, da.Array) else da.from_array(values, chunks, name=False)
    checked = lazy.rechunk(chunks).map_blocks(_finite, name, meta=np.empty(0, np.float32))
    da.store(checked, array, lock=False, scheduler=None if holds_futures(checked) else "threads")
    return array.lazy(layer.slice_axis)


def _finite(values: Array, name: str) -> Array:
    with np.errstate(over="ignore"):
        values = values.astype(np.float32)
    if not np.isfinite(values).all():
        raise InputError(f"{name} should be finite, but holds NaN or infinite values")
    return values
