"""The outside formats, told apart by content when read and by suffix when written."""

from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.files import dicom, hdf5, interfile, nifti, table, tiff
from daskrecon.files.arrays import matlab, npy, npz
from daskrecon.files.base import Format, first_bytes
from daskrecon.files.list_mode import gate, petsird

# DICOM's preamble may look like TIFF, MATLAB 7.3 is HDF5 too, and text has no mark at all.
FORMATS = tuple(
    module.FORMAT
    for module in (npy, npz, gate, petsird, nifti, dicom, tiff, matlab, hdf5, interfile, table)
)


def find_format(path: Path) -> Format | None:
    try:
        if not path.is_dir() and not path.is_file():
            raise InputError(f"{path} should be a file or a folder, but is a pipe or a device")
        head = b"" if path.is_dir() else first_bytes(path)
        return next((known for known in FORMATS if known.matches(path, head)), None)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def unreadable(path: Path, wanted: str, found: Format | None) -> InputError:
    """`wanted` is "scan" or "image"."""
    names = [known.name for known in FORMATS if getattr(known, f"read_{wanted}") or known.variables]
    empty = path.is_file() and path.stat().st_size == 0
    other = "empty" if empty else "none of them; if it is raw data, give its header instead"
    return InputError(
        f"{path} should hold {'a scan' if wanted == 'scan' else 'an image'} in one of the formats "
        f"{', '.join(names)} or a daskrecon store, but is {found.name if found else other}"
    )


def output_format(name: str) -> tuple[Format, str]:
    """The format that a file's name asks for, and the suffix that says so."""
    for known in FORMATS:
        for suffix in known.suffixes:
            if name.lower().endswith(suffix):
                return known, name[-len(suffix) :]
    suffixes = " ".join(suffix for known in FORMATS for suffix in known.suffixes)
    raise InputError(f"the output should end in one of .zarr {suffixes}, but is {name}")
