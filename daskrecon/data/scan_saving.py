"""A `Scan` into a store or a file, and back."""

import io
from typing import Any, get_args

from daskrecon.data.frames import stacked
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.base import Volume
from daskrecon.files.exporting import export, is_store_name
from daskrecon.lazy.arrays import Chunking
from daskrecon.lazy.retrying import writing
from daskrecon.stores.location import Location
from daskrecon.stores.scans import ScanContent, read_content, write_scan


def read_scan(location: Location) -> Scan:
    content = read_content(location)
    geometry, facts, layers = content[:3]
    rois = layers.pop("rois", None)
    stacks = {name: layers.pop(name) for name in content.framed}
    scan = Scan(stacks["counts"][0] if stacks else layers.pop("counts"), geometry)
    scan = scan.with_layers(**layers).changed(facts=facts)
    if facts.frames:
        own = [
            {name: stack[at] for name, stack in stacks.items()} for at in range(facts.frames.count)
        ]
        scan = scan.with_frames(
            [scan.changed(layers=scan.layers | each) for each in own], facts.frames
        )
    if rois is not None:
        scan.layers["rois"] = rois
    return scan.acquired(content.acquisition) if content.acquisition else scan


def content_of(scan: Scan, chunks: Chunking | None = None) -> ScanContent:
    by_views = chunks == "views" if chunks else scan.geometry.extent is not None
    framed = tuple(scan.by_frame[0].layers) if scan.by_frame else ()
    stacks = {name: stacked([each.layers[name] for each in scan.by_frame]) for name in framed}
    return ScanContent(
        scan.geometry, scan.facts, scan.layers | stacks, by_views, framed, scan.acquisition
    )


def save_scan(scan: Scan, path: Any, overwrite: bool, chunks: Chunking | None) -> None:
    location = Location.of(path)
    if chunks not in (None, *get_args(Chunking)) or (chunks and not is_store_name(location)):
        raise InputError(
            f"chunks should be slices or views, for a .zarr store, but are {chunks!r} for {path}"
        )
    if not (is_store_name(location) and _is_opened_from(scan, location)):
        scan.inputs.protect(location)
    if is_store_name(location):
        return write_scan(content_of(scan, chunks), location, overwrite=overwrite)
    if location.url.lower().endswith(".png"):
        return _save_picture(scan, location, overwrite)
    if not location.url.lower().endswith(".npy"):
        raise InputError(
            f"a scan is written to .zarr, or its counts to .npy or .png, but the output is {path}"
        )
    counts = scan.counts if scan.counts.ndim > 2 else scan.counts[None]
    volume = Volume(counts, scan.counts.ndim == 2, scan.geometry, scan.affine, "counts")
    return export({"counts": volume}, location, overwrite, scan.inputs)


def _is_opened_from(scan: Scan, store: Location) -> bool:
    """A program may save a scan back into its own store, as one saves a document."""
    return scan.geometry.name != "joint" and scan.inputs.paths[:1] == (store.url,)


def _save_picture(scan: Scan, location: Location, overwrite: bool) -> None:
    if location.exists() and not overwrite:
        raise InputError(f"{location} exists already; pass --overwrite to replace it")
    scan.plot().savefig(picture := io.BytesIO(), format="png")
    with writing(location):
        location.write(picture.getvalue())
