"""DICOM: NM projections in; NM, CT, PET and MR images and regions in; NM images out."""

from pathlib import Path

from daskrecon.corrections.regions import Regions
from daskrecon.errors import InputError
from daskrecon.files.base import Format, NotAScanError, Reading
from daskrecon.files.dicom import image, writer
from daskrecon.files.dicom.header import dicom_files, is_dicom, quietly, read_header, term, terms
from daskrecon.files.dicom.identity import Identity, identity_of
from daskrecon.files.dicom.segments import read_segments
from daskrecon.files.dicom.structures import read_structures
from daskrecon.files.dicom.tomo import read_tomo
from daskrecon.files.options import ReadOptions
from daskrecon.stores.input_files import note_input


def _matches(path: Path, head: bytes) -> bool:
    return any(dicom_files(path)) if path.is_dir() else is_dicom(head)


def _kind(path: Path) -> str:
    with quietly(path):
        dataset = read_header(path)
        modality, types = term(dataset, "Modality") or "NM", terms(dataset, "ImageType")
        if modality != "NM":
            return modality
        if types[2:3] in ([], ["GATED TOMO"], ["DYNAMIC"]) and "AngularViewVector" in dataset:
            return "TOMO"
        return types[2] if len(types) > 2 else modality


def _read_scan(path: Path, options: ReadOptions) -> Reading:
    kinds = {each: _kind(each) for each in (dicom_files(path) if path.is_dir() else [path])}
    scans = [each for each, kind in kinds.items() if kind == "TOMO"]
    if len(scans) > 1:
        names = ", ".join(each.name for each in scans)
        raise InputError(f"{path} holds several scans: {names:.200}. Name one of the files")
    if not scans:
        found = sorted(set(kinds.values()))
        error = NotAScanError if {"RECON TOMO", "CT", "PT", "MR"} & {*found} else InputError
        raise error(
            f"{path} should hold NM projections of type TOMO, but holds {', '.join(found):.80} data"
        )
    with quietly(scans[0]):
        reading = read_tomo(read_header(scans[0]), scans[0], options)
    if others := sorted({kind for kind in kinds.values() if kind != "TOMO"}):
        reading.assumed.append(
            f"the folder's other DICOM files ({len(kinds) - 1}, with {', '.join(others):.80} data) "
            "are not read"
        )
    return reading


def _read_regions(path: Path) -> Regions | None:
    """None for an ordinary image. Of a folder, its one file of regions."""
    found = []
    for file in dicom_files(path) if path.is_dir() else [path]:
        with quietly(file):
            if term(dataset := read_header(file), "Modality") in ("SEG", "RTSTRUCT"):
                found.append((file, dataset))
    if len(found) > 1:
        raise InputError(f"{path} holds {len(found)} files of regions; name one of them")
    if not found:
        return None
    (file, dataset), regions = found[0], Regions()
    with quietly(file):
        read = read_segments if term(dataset, "Modality") == "SEG" else read_structures
        for number, name, region in read(file, dataset):
            regions[f"{name} ({number})" if name in regions else name or str(number)] = region
    if not regions:
        raise InputError(f"{file} should hold regions, but has no segment or closed contour")
    return regions


def read_identity(path: Path) -> Identity:
    found = next(dicom_files(path), path) if path.is_dir() else path
    with quietly(found):
        dataset = read_header(note_input(found))
        if "StudyInstanceUID" not in dataset:
            raise InputError(f"{path} should be a DICOM file of the study, but names no study")
        return identity_of(dataset)


FORMAT: Format = Format(
    "DICOM",
    _matches,
    _read_scan,
    image.read,
    (".dcm",),
    writer.write,
    read_regions=_read_regions,
    holds_frames=True,
)
