"""Siemens' normalization: the factors whose product is the efficiency of a pair of crystals."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError
from daskrecon.files.arrays.raw import RawArray
from daskrecon.files.base import Reading, first_bytes
from daskrecon.files.interfile.data import data_file
from daskrecon.files.interfile.header import Header, is_interfile, normalized
from daskrecon.files.interfile.position import KNOWN
from daskrecon.files.interfile.siemens import rows_in_file
from daskrecon.scanners.cylinder.geometry import DetectorCylinder

_NAMES = "geometric effects", "crystal interference", "crystal efficiencies", "axial effects"


class Components(NamedTuple):
    scanner: DetectorCylinder
    geometric: Array  # (sum of the two rings, bin)
    interference: Array  # (view within a block, bin)
    crystals: Array  # (ring, detector)
    axial: Array  # (ring, ring); zero where they have no plane


def has_components(path: Path) -> bool:
    is_header = path.is_file() and is_interfile(first_bytes(path))
    return is_header and bool(Header(path).all("%number of normalization components"))


def read_components(path: Path) -> Components:
    header, reading = Header(path), Reading("normalization")
    system = header.text("originating system") or "not stated"
    if KNOWN.get(normalized(system)) != "mmr":
        raise header.error(
            f"only the mMR's components are known (2008), but 'originating system' is "
            f"{system:.40}; have the vendor's tools expand them to a sinogram"
        )
    data, scanner = data_file(header, reading), DetectorCylinder.preset("mmr")
    if reading.missing:
        raise InputError(reading.missing)
    (rows, planes), table = scanner.extent, scanner.row_table
    shapes = (planes, scanner.bins), (scanner.bins, 9), (scanner.rings, scanner.detectors), (rows,)
    geometric, interference, crystals, axial = (
        _component(header, data, *each) for each in zip(_NAMES, shapes, strict=True)
    )
    # The file's first detector is our second, and it holds about 1 for the gaps.
    crystals = np.roll(crystals, 1, axis=1)
    crystals[:, list(scanner.virtual_detectors)] = 0
    by_row = np.zeros(rows + 1)
    by_row[rows_in_file(table.sizes)] = np.divide(1, axial, where=axial > 0, out=0 * axial)
    return Components(scanner, geometric, interference.T, crystals, plain(by_row[table.of_pair]))


def _component(header: Header, data: Path, name: str, shape: tuple[int, ...]) -> Array:
    names = [normalized(each) for each in header.each("%normalization component")]
    if normalized(name) not in names:
        raise header.error(f"the normalization should have {name}, but has {names!s:.120}")
    at = names.index(normalized(name)) + 1
    if (sizes := header.numbers(f"%matrix size [{at}]")) != list(shape[::-1]):
        raise header.error(f"the mMR's {name} should be {shape[::-1]}, but are {sizes!s:.40}")
    offset = header.whole(f"data offset in bytes [{at}]", least=0)
    if data.stat().st_size < offset + 4 * math.prod(shape):
        raise InputError(f"{data} is cut short within its {name}; copy it again")
    values = plain(RawArray(data, np.dtype("<f4"), shape, offset)[:])
    if not ((values >= 0) & (values < 1e6)).all():
        raise InputError(f"the {name} in {data} should be positive factors; copy the file again")
    return values
