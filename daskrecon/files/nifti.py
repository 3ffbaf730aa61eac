"""NIfTI images, with the affine that places them in the patient."""

import gzip
import json
import math
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.placement import LPS_RAS, REVERSED, PlacedImage, as_placed
from daskrecon.errors import InputError
from daskrecon.files.arrays.raw import slabs
from daskrecon.files.base import Create, Format, Volume, first_bytes, parsing
from daskrecon.files.limits import check_held, check_shape, check_unpacked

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
    return read_frames(path, several=False)[0]


def read_frames(path: Path, *, several: bool = True) -> list[PlacedImage]:
    import nibabel

    head = first_bytes(path)
    kind: Any = nibabel.Nifti2Image if _unzipped(head)[4:8] == b"n+2\0" else nibabel.Nifti1Image
    zipped = head[:2] == _GZIP
    with parsing(path, "NIfTI"), gzip.open(path) if zipped else path.open("rb") as stream:
        # Without the extensions, whose stated sizes nibabel would allocate unchecked.
        header = kind.header_class(stream.read(kind.header_class.sizeof_hdr))
        # Zero stands for the usual place, where nibabel would read the header as voxels.
        header.set_data_offset(header.get_data_offset() or header.single_vox_offset)
        _check_header(path, header)
        size = math.prod(header.get_data_shape()) * header.get_data_dtype().itemsize
        end = header.get_data_offset() + size
        stream.seek(0)
        if zipped:
            check_unpacked(path, end, stream)
        else:
            check_held(path, end, path.stat().st_size)
        values: Any = nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False)
        frames = np.moveaxis(values, 3, 0) if several and values.ndim == 4 else [values]
        found = [as_placed(kind(each, header.get_best_affine(), header)) for each in frames]
        maker, _, units = header["descrip"].item().decode("latin-1").partition(", ")
    return [replace(each, units=units if maker == "daskrecon" else None) for each in found if each]


def _check_header(path: Path, header: Any) -> None:
    check_shape(path, header.get_data_shape(), at_once=True)
    if (dtype := header.get_data_dtype()).kind not in "biuf":
        raise InputError(
            f"{path} should hold real numbers, but holds {dtype}; save one channel of it"
        )
    if not (header["sform_code"] or header["qform_code"]):
        raise InputError(
            f"{path} does not say where it lies: it has neither a qform nor an sform; set one, or "
            "give the image as a .npy array on the grid, with slices from head to foot, rows from "
            "front to back and columns from the patient's right to their left"
        )


def _write(volume: Volume, path: Path, create: Create) -> None:
    import nibabel

    header: Any = nibabel.Nifti1Header(endianness="<")
    header.set_data_dtype(np.float32)
    header.set_data_shape(volume.values.shape[::-1])
    affine = LPS_RAS @ volume.affine @ REVERSED
    header.set_qform(affine, code="scanner")
    header.set_sform(affine, code="scanner")
    header.set_xyzt_units("mm" if volume.geometry.in_mm else "unknown")
    if volume.frames and (times := volume.frames.times):
        _write_times(header, np.array(times), path, create)
    header["descrip"] = f"daskrecon, {volume.units}".encode()
    with create(path) as file:
        zipped = path.name.lower().endswith(".gz")
        with gzip.GzipFile("", "wb", 1, file, mtime=0) if zipped else file as stream:
            header.write_to(stream)
            for slab in slabs(volume.values):
                stream.write(slab.data)


def times_path(path: Path) -> Path:
    return path.with_name(re.sub(r"(?i)\.nii(\.gz)?$", ".json", path.name))


def _write_times(header: Any, times: Array, path: Path, create: Create) -> None:
    """The header has room for even steps alone, so all go beside it, as BIDS has them."""
    steps = np.diff(times[:, 0]) if len(times) > 1 else times[:, 1]
    header["toffset"], header["pixdim"][4] = times[0, 0], steps[0] * np.allclose(steps, steps[0])
    header.set_xyzt_units(header.get_xyzt_units()[0], "sec")
    fields = dict(zip(("FrameTimesStart", "FrameDuration"), times.T.tolist(), strict=True))
    with create(times_path(path)) as file:
        file.write(json.dumps(fields, indent=1).encode())


FORMAT: Format = Format(
    "NIfTI", _matches, None, _read_image, (".nii", ".nii.gz"), _write, holds_frames=True
)
