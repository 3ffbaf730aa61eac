"""The outside formats, told apart by content when read and by suffix when written."""

from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.io.formats import interfile, nifti, npy
from daskrecon.io.formats.base import Format

FORMATS = (npy.FORMAT, nifti.FORMAT, interfile.FORMAT)
_HEAD_BYTES = 8192


def find_format(path: Path) -> Format | None:
    try:
        if path.is_dir():
            head = b""
        else:
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return next((known for known in FORMATS if known.matches(path, head)), None)


def unreadable(path: Path, wanted: str, found: Format | None) -> InputError:
    """`wanted` is "scan" or "image"."""
    names = ", ".join(known.name for known in FORMATS if getattr(known, f"read_{wanted}"))
    return InputError(
        f"{path} should hold {'a scan' if wanted == 'scan' else 'an image'} in one of the formats "
        f"{names} or a daskrecon store, but is {found.name if found else 'none of them'}"
    )


def output_format(name: str) -> tuple[Format, str]:
    """The format that a file's name asks for, and the suffix that says so."""
    for known in FORMATS:
        for suffix in known.suffixes:
            if name.lower().endswith(suffix):
                return known, name[-len(suffix) :]
    suffixes = " ".join(suffix for known in FORMATS for suffix in known.suffixes)
    raise InputError(f"the output should end in one of .zarr {suffixes}, but is {name}")
