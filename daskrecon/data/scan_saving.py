"""A `Scan` into a store or a file."""

import io
from typing import Any, get_args

from daskrecon.data.scan import Scan
from daskrecon.data.scan_store import content_of
from daskrecon.errors import InputError
from daskrecon.files.base import Volume
from daskrecon.files.exporting import export, is_store_name
from daskrecon.lazy.arrays import Chunking
from daskrecon.lazy.retrying import writing
from daskrecon.stores.location import Location
from daskrecon.stores.scans import write_scan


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
    return not scan.is_joined and scan.inputs.paths[:1] == (store.url,)


def _save_picture(scan: Scan, location: Location, overwrite: bool) -> None:
    if location.exists() and not overwrite:
        raise InputError(f"{location} exists already; pass --overwrite to replace it")
    scan.plot().savefig(picture := io.BytesIO(), format="png")
    with writing(location):
        location.write(picture.getvalue())
