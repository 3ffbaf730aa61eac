"""Regions from a DICOM segmentation or an RT structure set."""

from pathlib import Path

from daskrecon.corrections.regions import Regions
from daskrecon.errors import InputError
from daskrecon.files.dicom.header import dicom_files, quietly, read_header, term
from daskrecon.files.dicom.segments import read_segments
from daskrecon.files.dicom.structures import read_structures


def read_regions(path: Path) -> Regions | None:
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
