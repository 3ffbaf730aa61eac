"""NIfTI images, with the affine that places them in the patient."""

import gzip
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.placement import LPS_RAS, REVERSED, PlacedImage, as_placed
from daskrecon.errors import InputError
from daskrecon.io.formats.base import Create, Format, Volume, first_bytes, parsing
from daskrecon.io.formats.limits import check_shape
from daskrecon.io.formats.raw import slabs

_GZIP = b"\x1f\x8b"


def _unzipped(head: bytes) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(head, 1024) if head[:2] == _GZIP else head
    except zlib.error:
        return b""


def _matches(path: Path, head: bytes) -> bool:
    start = _unzipped(head)
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def _read_image(path: Path) -> Array | PlacedImage:
    import nibabel

    head = first_bytes(path)
    kind: Any = nibabel.Nifti2Image if _unzipped(head)[4:8] == b"n+2\0" else nibabel.Nifti1Image
    with (
        parsing(path, "NIfTI"),
        gzip.open(path) if head[:2] == _GZIP else path.open("rb") as stream,
    ):
        image = kind.from_stream(stream)
        check_shape(path, image.shape, at_once=True)
        placed = as_placed(image)
    if placed is None or not (image.header["sform_code"] or image.header["qform_code"]):
        raise InputError(
            f"{path} does not say where it lies: it has neither a qform nor an sform; set one, or "
            "give the image as a .npy array (slice, y, x) on the grid"
        )
    return placed


def _write(volume: Volume, path: Path, create: Create) -> None:
    import nibabel

    header: Any = nibabel.Nifti1Header(endianness="<")
    header.set_data_dtype(np.float32)
    header.set_data_shape(volume.values.shape[::-1])
    affine = LPS_RAS @ volume.affine @ REVERSED
    header.set_qform(affine, code="scanner")
    header.set_sform(affine, code="scanner")
    header.set_xyzt_units("mm" if volume.geometry.in_mm else "unknown")
    header["descrip"] = f"daskrecon, {volume.units}".encode()
    with create(path) as file:
        zipped = path.name.lower().endswith(".gz")
        with gzip.GzipFile("", "wb", 1, file, mtime=0) if zipped else file as stream:
            header.write_to(stream)
            for slab in slabs(volume.values):
                stream.write(slab.data)


FORMAT: Format = Format("NIfTI", _matches, None, _read_image, (".nii", ".nii.gz"), _write)
