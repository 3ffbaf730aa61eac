"""Images as Interfile, for STIR and for readers of the standard."""

from pathlib import Path

from daskrecon.files.arrays.raw import slabs
from daskrecon.files.base import Create, Volume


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
