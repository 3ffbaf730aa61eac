"""A `Scan` into a store or a file, and back."""

from typing import Any

from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.base import Volume
from daskrecon.files.exporting import export, is_store_name
from daskrecon.stores.location import Location
from daskrecon.stores.scans import ScanContent, read_content, write_scan


def read_scan(location: Location) -> Scan:
    geometry, facts, layers = read_content(location)
    rois = layers.pop("rois", None)
    counts = layers.pop("counts")
    scan = Scan(counts, geometry).with_layers(**layers).changed(facts=facts)
    if rois is not None:
        scan.layers["rois"] = rois
    return scan


def content_of(scan: Scan) -> ScanContent:
    return ScanContent(scan.geometry, scan.facts, scan.layers)


def save_scan(scan: Scan, path: Any, overwrite: bool) -> None:
    location = Location.of(path)
    if is_store_name(location):
        return write_scan(content_of(scan), location, overwrite=overwrite)
    if not location.url.lower().endswith(".npy"):
        raise InputError(
            f"a scan is written to .zarr, or its counts to .npy, but the output is {path}"
        )
    counts = scan.counts if scan.counts.ndim > 2 else scan.counts[None]
    volume = Volume(counts, scan.counts.ndim == 2, scan.geometry, scan.affine, "counts")
    return export({"counts": volume}, location, overwrite)
