"""DICOM files, their headers, and the values in them."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from daskrecon.files.base import files_in, first_bytes, parsing
from daskrecon.files.dicom.deflated import InflatedHeader

_FLOAT_PIXEL_DATA, _PIXEL_DATA = 0x7FE00008, 0x7FE00010
_LONGEST_LOADED = 1 << 16  # bytes; longer values are vendors' own, and stay on disk


class PixelElement(NamedTuple):
    """Where the pixels lie. In a deflated file, `offset` counts inflated bytes from `body`."""

    body: int
    offset: int
    length: int
    vr: str | None


def is_dicom(head: bytes) -> bool:
    # An old file has no preamble, and starts with an early element of group 2 or 8.
    bare = head[:2] in (b"\2\0", b"\x08\0") and head[3:4] == b"\0" and b"1.2.840.10008" in head
    return head[128:132] == b"DICM" or bare


def dicom_files(folder: Path) -> Iterator[Path]:
    return (p for p in files_in(folder) if p.name != "DICOMDIR" and is_dicom(first_bytes(p, 1024)))


@contextlib.contextmanager
def quietly(path: Path) -> Iterator[None]:
    """pydicom's warnings quote values, and so could put a patient's name in a log."""
    with parsing(path, "DICOM"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield


def read_header(path: Path) -> Any:
    """Call within `quietly`. The dataset's `pixel_element` is a `PixelElement`, or None."""
    from pydicom import filereader, uid
    from pydicom.dataset import FileMetaDataset

    found: list[PixelElement] = []

    def at_pixels(tag: int, vr: str | None, length: int) -> bool:
        if tag == _PIXEL_DATA:
            found.append(PixelElement(body, source.tell(), length, vr))
        return _FLOAT_PIXEL_DATA <= tag <= _PIXEL_DATA

    with path.open("rb") as file:
        filereader.read_preamble(file, force=True)
        meta = filereader.read_dataset(file, False, True, stop_when=lambda tag, *_: tag >> 16 != 2)
        body = file.tell()
        source: Any = file
        dataset: Any
        if meta.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
            # pydicom would inflate the whole file before any size in it could be checked.
            source = InflatedHeader(file, path)
            try:
                dataset = filereader.read_dataset(source, False, True, stop_when=at_pixels)
            finally:
                # The parser swallows some errors, and rewords others.
                if source.overflowed:
                    raise source.refusal()
            dataset.file_meta = FileMetaDataset(meta)
        else:
            file.seek(0)
            dataset = filereader.read_partial(file, at_pixels, _LONGEST_LOADED, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    dataset.pixel_element = found[-1] if found else None
    return dataset


def values_of(item: Any, keyword: str) -> list[Any]:
    """An element's values as a list, which is empty if it is absent or has none."""
    value = item.get(keyword)
    if value is None or value == "":
        return []
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def floats(item: Any, keyword: str) -> list[float]:
    return [float(value) for value in values_of(item, keyword)]


def first(item: Any, keyword: str, default: Any = None) -> Any:
    return next(iter(values_of(item, keyword)), default)


def terms(item: Any, keyword: str) -> list[str]:
    """Defined terms, in the capitals that not every writer keeps to."""
    return [str(value).strip().upper() for value in values_of(item, keyword)]


def term(item: Any, keyword: str) -> str:
    return next(iter(terms(item, keyword)), "")
