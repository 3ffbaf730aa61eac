"""A scan in zarr: an array for each layer and term, and the rest in the root's attributes."""

import contextlib
import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError, JobError
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import on_threads, slab_chunks, view_chunks
from daskrecon.lazy.dask_array import da, is_dask
from daskrecon.lazy.retrying import writing
from daskrecon.models.layers import LAYERS, Layer
from daskrecon.models.metadata import ScanMetadata
from daskrecon.scanners import geometry_from_json
from daskrecon.stores.arrays import StoredArray
from daskrecon.stores.location import Location
from daskrecon.stores.regrouping import on_disk_if_large
from daskrecon.stores.root import Seal, open_root
from daskrecon.stores.writer import StoreWriter, check_target

_AXES = {"sinogram": ("view", "slice", "bin", "part"), "image": ("slice", "y", "x", "roi")}
_ROWS_A_FILE = 64  # of a large cone beam, whose slabs read some rows of every view
_ROW_AXES = {"sinogram": ("view", "row", "bin", "part")}


class ScanContent(NamedTuple):
    geometry: Geometry
    facts: ScanMetadata
    layers: dict[str, Any]
    by_views: bool = False  # how the sinograms are to be chunked
    framed: tuple[str, ...] = ()  # the layers that have a first axis of frames
    about: Mapping[str, Any] = {}  # its clock and its measurements, as JSON

    def layer_of(self, name: str) -> Layer:
        """A term has that of its role."""
        return LAYERS[self.about.get("roles", {}).get(name, name)]


def read_content(location: Location) -> ScanContent:
    root = open_root(location, "scan")
    try:
        geometry, facts = geometry_from_json(root["geometry"]), ScanMetadata(**root["facts"])
        scan = ScanContent(geometry, facts, {}, framed=tuple(root.get("framed", ())), about=root)
        axes = {n: scan.layer_of(n).slice_axis + (n in scan.framed) for n in root["layers"]}
    except (KeyError, TypeError) as error:
        raise InputError(f"{location} is damaged: its attributes lack {error}") from None
    seal = Seal.of(location, root)
    layers = {n: StoredArray.open(location / _path(n), seal).lazy(axis) for n, axis in axes.items()}
    return scan._replace(layers=layers)


def _path(name: str) -> str:
    return name.replace(" ", "_")


def write_scan(scan: ScanContent, location: Location, *, overwrite: bool = False) -> None:
    """Whatever was there stays until the new scan is whole."""
    check_target(location, "scan")
    root: dict[str, Any] = {"geometry": scan.geometry.to_json(), "facts": scan.facts.to_json()}
    # The stamp tells this scan from another of the same geometry that replaces it.
    root |= {"layers": list(scan.layers), "stamp": uuid.uuid4().hex}
    root |= {"framed": list(scan.framed)} if scan.framed else {}
    root |= scan.about
    with writing(location), StoreWriter(location) as writer:
        if writer.finished and not overwrite:
            raise InputError(f"{location} holds a scan already; pass --overwrite to replace it")
        writer.begin("scan", root, afresh=True)
        try:
            for name in scan.layers:
                write_layer(scan, name, writer.place / _path(name), writer.scratch(name))
        except BaseException:
            with contextlib.suppress(OSError, JobError):
                writer.abandon()
            raise
        writer.commit("scan", root)


def write_layer(scan: ScanContent, name: str, location: Location, scratch: Location) -> "da.Array":
    """Gives the layer as it is stored."""
    values, layer = scan.layers[name], scan.layer_of(name)
    names = _AXES | (_ROW_AXES if scan.geometry.extent else {})
    sizes = dict(
        zip(names["sinogram"], scan.layers["counts"].shape["counts" in scan.framed :], strict=False)
    )
    if extent := scan.geometry.extent:
        sizes["slice"] = extent.slices
    leading = int(name in scan.framed)
    shape = values.shape[leading:]
    along, chunks = layer.slice_axis, slab_chunks(shape, layer.slice_axis)
    files = chunks
    if scan.by_views and layer.space == "sinogram" and shape[0] > 1:
        along, chunks, files = 0, view_chunks(shape), view_chunks(shape, stored=True)
    # xarray needs another name for an axis that has been shrunk to one.
    axes = [
        axis if sizes.get(axis, length) == length else f"{_path(name)}_{axis}"
        for axis, length in zip(names[layer.space], shape, strict=False)
    ]
    if scan.geometry.cuts_into_slabs and along == 0 and layer.space == "sinogram" and files[0] == 1:
        files = (1, min(shape[1], _ROWS_A_FILE), *files[2:])
    if leading:
        axes, chunks, files, along = ["frame", *axes], (1, *chunks), (1, *files), along + 1
    array: Any = StoredArray.create(location, values.shape, files, axes, compress=True)
    lazy = values if is_dask(values) else da.from_array(values, chunks, name=False)
    lazy = on_disk_if_large(lazy, along, on_threads, scratch)
    checked = lazy.rechunk(chunks).map_blocks(_finite, name, meta=np.empty(0, np.float32))
    on_threads(da.store(checked, array, lock=False, compute=False))
    return array.lazy(layer.slice_axis + leading)


def _finite(values: Array, name: str) -> Array:
    with np.errstate(over="ignore"):
        values = values.astype(np.float32)
    if not np.isfinite(values).all():
        raise InputError(f"{name} should be finite, but holds NaN or infinite values")
    return values
