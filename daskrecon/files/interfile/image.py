"""Interfile images: STIR's and Siemens', with their position, and the standard's, without."""

import math
import re
from pathlib import Path

import numpy as np

from daskrecon.corrections.placement import PlacedImage
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Reading, first_bytes
from daskrecon.files.interfile.data import open_data, read_scale
from daskrecon.files.interfile.header import Header, is_siemens, normalized
from daskrecon.files.interfile.multi import is_multi
from daskrecon.files.interfile.position import read_placement
from daskrecon.files.interfile.study import read_step, refuse_series
from daskrecon.files.limits import check_shape
from daskrecon.files.text import as_float


def is_image(header: Header) -> bool:
    marks = header.all("process status", "PET data type", "matrix axis label [1]")
    return bool({"reconstructed", "image", "x"} & set(map(normalized, marks)))


def read(path: Path) -> PlacedImage:
    header, reading = Header(path), Reading("Interfile")
    if header.all("number of projections", "matrix size [4]") and not is_image(header):
        raise header.error("expected a reconstructed image, but found projections")
    refuse_series(header)
    if is_multi(first_bytes(path)):
        raise header.error("expected one image, but this lists several files; name one of them")
    if "simind" in header.says("originating system"):
        header.adopt_comments("scaling factor (mm/pixel) [3]")
    depth = next(
        filter(header.all, ("matrix size [3]", "number of slices")), "total number of images"
    )
    shape = header.whole(depth), header.whole("matrix size [2]"), header.whole("matrix size [1]")
    check_shape(path, shape, at_once=True)
    data = open_data(header, shape, reading)
    if reading.missing:
        raise InputError(reading.missing)
    _check_axes(header, reading)
    steps = _steps(header, shape[0], reading)
    corner = [header.number(f"first pixel offset (mm) [{axis}]") for axis in (3, 2, 1)]
    start = np.array([-(length - 1) / 2 for length in shape]) * steps
    ours = "daskrecon" in header.says("originating system")
    if None not in corner:
        # STIR's SPECT projector centers a grid that its header puts half a pixel off.
        nominal = -(np.array(shape) // 2) * steps
        spect = normalized(header.text("imaging modality") or "") in ("nucmed", "nm")
        off = spect and not ours and np.allclose(np.array(corner[1:]), nominal[1:], rtol=1e-4)
        start = np.array([corner[0], *start[1:]] if off else corner)
    elif is_siemens(header):  # centered on the scanner, as with a z offset of zero
        start[0], corner = 0, [*start]
    (dz, dy, dx), (z, y, x) = steps, start
    affine = np.array([[0, 0, dx, x], [0, dy, 0, y], [-dz, 0, 0, -z], [0, 0, 0, 1]])
    stirs = not ours and (None not in corner or "x" in header.says("matrix axis label"))
    placement = read_placement(header, reading)
    if str(lying := placement.position) and not stirs:
        reading.conflict(f"the patient is {lying}, and the image is taken to be turned so already")
    for way in ("horizontal", "vertical") if placement.offset is None else ():
        if any(moved := header.numbers_in(key := f"start {way} bed position (mm)")):
            reading.conflict(f"'{key}' is {moved[0]:g}, and is not used")
    for conflict in reading.conflicts:
        warn(f"{path}: {conflict.what}")
    units = "hu" if header.says("quantification units") & {"hu", "hounsfield"} else None
    if ours and (stated := re.search(r"; values are in ([^,\n]+)", path.read_text("latin-1"))):
        units = stated[1].strip()
    return PlacedImage(
        read_scale(header, shape[0]).apply(data[:]),
        affine,
        floating=None in corner,
        units=units,
        in_scanner=placement if stirs else None,
    )


def _check_axes(header: Header, reading: Reading) -> None:
    header.choice("slice orientation", ("transverse", "unknown"))
    labels = [normalized(header.text(f"matrix axis label [{axis}]") or "") for axis in (1, 2, 3)]
    if any(label in {*"xyz"} - {usual} for label, usual in zip(labels, "xyz", strict=True)):
        raise header.error(
            f"the axes should be x, y and z, but are labeled {labels!s:.80}; export the image in "
            "that order, or as NIfTI"
        )
    if header.says("oblique reconstruction") & {"y", "yes"}:
        reading.conflict("'oblique reconstruction' is Y, but the slices are taken as transverse")
    if header.each("$umap origin (pixels)"):
        raise header.error(
            "this is a map of hardware, which lies at an origin of its own; add it to the "
            "patient's map with the vendor's tools"
        )
    if header.numbers_in("%image orientation") not in ([], [1, 0, 0, 0, 1, 0]):
        raise header.error(
            "'%image orientation' should be {1,0,0,0,1,0}, but is "
            f"{header.each('%image orientation')[0]:.40}; export the image as DICOM"
        )


def _steps(header: Header, slices: int, reading: Reading) -> list[float]:
    dz, dy, dx = (read_step(header, axis) for axis in (3, 2, 1))
    if not dx or not dy:
        raise header.error("an image needs 'scaling factor (mm/pixel)' [1] and [2]")
    keys = "centre-centre slice separation (pixels)", "slice thickness (pixels)"
    in_pixels = next(filter(None, map(header.number, keys)), None)
    # STIR's .ahv has millimeters under the second key, and the true number in a comment.
    noted = as_float("".join(header.comments[normalized(keys[1])]))
    if not dz and in_pixels and noted and math.isclose(noted * dx, in_pixels, rel_tol=1e-4):
        dz = in_pixels
    if not dz and not in_pixels and slices > 1:
        reading.conflict("the slices' spacing is not stated, and is taken to be a pixel's width")
    return [dz or (in_pixels or 1.0) * (dx + dy) / 2, dy, dx]
