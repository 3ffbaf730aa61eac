"""DICOM headers and frames, and the patient's identity."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.io.formats.base import files_in, first_bytes, parsing
from daskrecon.io.formats.limits import check_shape

# What a derived image keeps. The standard wants the first group present, if only empty.
REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber", "PositionReferenceIndicator"),
    *("RadiopharmaceuticalInformationSequence", "PatientOrientationCodeSequence"),
    "PatientGantryRelationshipCodeSequence",
)
_KEPT = (
    *REQUIRED,
    *("StudyInstanceUID", "FrameOfReferenceUID", "StudyDescription", "IssuerOfPatientID"),
    *("PatientAge", "PatientSize", "PatientWeight", "AcquisitionDate", "AcquisitionTime"),
    *("BodyPartExamined", "EnergyWindowInformationSequence", "RotationInformationSequence"),
)


@dataclass(frozen=True)
class Identity:
    """Whose study a scan is. It goes into DICOM output alone, and never shows."""

    elements: Any = field(repr=False)
    window: int | None = None  # which of its energy windows was used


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
    """Call within `quietly`. Long values, the pixels among them, stay on disk."""
    import pydicom

    dataset = pydicom.dcmread(path, defer_size=1 << 16, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit = dataset.original_encoding[0]
        uid = pydicom.uid
        syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = syntax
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


def shape_of(dataset: Any, path: Path) -> tuple[int, int, int]:
    """(frame, row, column), checked against the bytes that are there."""
    from pydicom.pixels import get_decoder

    if "PixelData" not in dataset or first(dataset, "SamplesPerPixel", 1) != 1:
        kind = getattr(dataset.get("SOPClassUID"), "name", "file")
        raise InputError(f"{path} should hold gray pixels, but this {kind:.60} has none")
    shape = int(first(dataset, "NumberOfFrames", 1)), int(dataset.Rows), int(dataset.Columns)
    check_shape(path, shape)
    check_shape(path, shape[1:], at_once=True)
    syntax = dataset.file_meta.TransferSyntaxUID
    if not get_decoder(syntax).is_available:
        raise InputError(f"{path} is compressed as {syntax.name}; pip install 'pylibjpeg[all]'")
    if not syntax.is_compressed and not syntax.is_deflated:
        element = dataset.get_item("PixelData", keep_deferred=True)
        size = min(element.length, path.stat().st_size - element.value_tell)
        wanted = -(-shape[0] * shape[1] * shape[2] * dataset.BitsAllocated // 8)
        if size not in (wanted, wanted + wanted % 2):
            raise InputError(
                f"{path} should have {wanted} bytes of pixels for shape {shape}, but has {size}: "
                "it is truncated, or the header's sizes are wrong"
            )
    return shape


def rescaling(item: Any) -> tuple[float, float]:
    mapping = first(item, "RealWorldValueMappingSequence", {})
    slope = first(item, "RescaleSlope", first(mapping, "RealWorldValueSlope", 1))
    offset = first(item, "RescaleIntercept", first(mapping, "RealWorldValueIntercept", 0))
    return float(slope), float(offset)


@dataclass(frozen=True)
class FrameReader:
    path: Path
    slope: float
    intercept: float
    streams: bool  # whether pydicom can decode one frame without loading the file

    @classmethod
    def of(cls, dataset: Any, path: Path, scale: tuple[float, float]) -> "FrameReader":
        streams = dataset.preamble is not None
        return cls(path, *scale, streams and not dataset.file_meta.TransferSyntaxUID.is_deflated)

    def __call__(self, frames: Sequence[int], rows: slice) -> Iterator[Array]:
        from pydicom.pixels import iter_pixels

        with parsing(self.path, "DICOM"):
            source = self.path if self.streams else read_header(self.path)
            for frame in iter_pixels(source, indices=list(frames), raw=True):
                yield (frame[rows] * np.float64(self.slope) + self.intercept).astype(np.float32)


def identity_of(dataset: Any) -> Identity:
    import pydicom

    kept = pydicom.Dataset()
    for keyword in _KEPT:
        if keyword in dataset:
            kept.add(dataset[keyword])
    # Decodes the nested texts while their character set is still known.
    kept.remove_private_tags()
    return Identity(kept)
