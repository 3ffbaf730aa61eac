"""Interfile images: STIR's, with their position, and the standard's, without."""

from pathlib import Path

import numpy as np

from daskrecon.corrections.placement import PlacedImage
from daskrecon.errors import InputError
from daskrecon.io.formats.base import Create, Reading, Volume
from daskrecon.io.formats.interfile_header import Header, normalized
from daskrecon.io.formats.limits import check_shape
from daskrecon.io.formats.raw import slabs


def is_image(header: Header) -> bool:
    marks = header.all("process status", "PET data type", "matrix axis label [1]")
    return bool({"reconstructed", "image", "x"} & set(map(normalized, marks)))


def read(path: Path) -> PlacedImage:
    header, reading = Header(path), Reading("Interfile")
    if header.all("number of projections", "matrix size [4]") and not is_image(header):
        raise header.error("expected a reconstructed image, but found projections")
    depth = next(
        filter(header.all, ("matrix size [3]", "number of slices")), "total number of images"
    )
    shape = header.whole(depth), header.whole("matrix size [2]"), header.whole("matrix size [1]")
    check_shape(path, shape, at_once=True)
    data = header.data(shape, reading)
    if reading.missing:
        raise InputError(reading.missing)
    header.choice("slice orientation", ("transverse", "unknown"))
    steps = _steps(header)
    corner = [header.number(f"first pixel offset (mm) [{axis}]") for axis in (3, 2, 1)]
    start = np.array([-(length - 1) / 2 for length in shape]) * steps
    if None not in corner:
        # STIR's SPECT projector centers a grid that its header puts half a pixel off.
        nominal = -(np.array(shape) // 2) * steps
        spect = normalized(header.text("imaging modality") or "") in ("nucmed", "nm")
        off = spect and np.allclose(np.array(corner[1:]), nominal[1:], rtol=1e-4)
        start = np.array([corner[0], *start[1:]] if off else corner)
    (dz, dy, dx), (z, y, x) = steps, start
    affine = np.array([[0, 0, dx, x], [0, dy, 0, y], [-dz, 0, 0, -z], [0, 0, 0, 1]])
    values, scale = data[:], header.scale()
    return PlacedImage(values if scale == 1 else values * scale, affine, floating=None in corner)


def _steps(header: Header) -> list[float]:
    dz, dy, dx = (header.number(f"scaling factor (mm/pixel) [{axis}]") for axis in (3, 2, 1))
    if not dx or not dy:
        raise header.error("an image needs 'scaling factor (mm/pixel)' [1] and [2]")
    keys = "centre-centre slice separation (pixels)", "slice thickness (pixels)"
    in_pixels = next(filter(None, map(header.number, keys)), 1.0)
    return [dz or in_pixels * (dx + dy) / 2, dy, dx]


def data_path(path: Path) -> Path:
    """A header cannot spell a name with a comment mark, a line end or spaces at its ends."""
    stem = "".join(c if c.isprintable() and c not in ';\\"' else "_" for c in path.stem)
    return path.with_name(f"{stem.strip()}.v")


def write(volume: Volume, path: Path, create: Create) -> None:
    """With both the standard's keys and STIR's."""
    shape, steps = volume.values.shape, volume.geometry.voxel_size
    x, y, z = volume.affine[:3, 3]
    in_pixels = f"{2 * steps[0] / (steps[1] + steps[2]):.9g}"
    lines = [
        "!INTERFILE :=",
        "!imaging modality := nucmed",
        "!originating system := daskrecon",
        "!version of keys := 3.3",
        f"; values are in {volume.units}" + ", and lengths in bins" * (not volume.geometry.in_mm),
        "!GENERAL DATA :=",
        "!data offset in bytes := 0",
        f"!name of data file := {data_path(path).name}",
        "!GENERAL IMAGE DATA :=",
        "!type of data := Tomographic",
        f"!total number of images := {shape[0]}",
        "imagedata byte order := LITTLEENDIAN",
        "number of energy windows := 1",
        "!SPECT STUDY (general) :=",
        "number of detector heads := 1",
        f"!number of images/energy window := {shape[0]}",
        "!process status := Reconstructed",
        "!number format := float",
        "!number of bytes per pixel := 4",
        "patient orientation := head_in",
        "patient rotation := supine",
        "number of dimensions := 3",
    ]
    for axis, (name, offset) in enumerate(zip("xyz", (x, y, -z + 0.0), strict=True), 1):
        lines += [
            f"matrix axis label [{axis}] := {name}",
            f"!matrix size [{axis}] := {shape[-axis]}",
            f"scaling factor (mm/pixel) [{axis}] := {steps[-axis]:.9g}",
            f"first pixel offset (mm) [{axis}] := {offset:.9g}",
        ]
    lines += [
        "!SPECT STUDY (reconstructed data) :=",
        f"!number of slices := {shape[0]}",
        "slice orientation := Transverse",
        f"slice thickness (pixels) := {in_pixels}",
        f"centre-centre slice separation (pixels) := {in_pixels}",
        "!END OF INTERFILE :=",
    ]
    with create(data_path(path)) as file:
        for slab in slabs(volume.values):
            file.write(slab.data)
    with create(path) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())
