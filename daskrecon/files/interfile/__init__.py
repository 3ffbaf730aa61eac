"""Interfile 3.3: which kind of study a header describes."""

from pathlib import Path

from daskrecon.files.base import Format, NotAScanError, Reading
from daskrecon.files.interfile import image, writer
from daskrecon.files.interfile.header import Header, is_interfile, normalized
from daskrecon.files.interfile.pet import read_pet
from daskrecon.files.interfile.spect import read_spect
from daskrecon.files.interfile.study import name_unused, read_nuclides, refuse_series
from daskrecon.files.options import ScanOptions


def _read_scan(path: Path, options: ScanOptions) -> Reading:
    header = Header(path)
    if any(key.startswith("%sms-mi") for key in header.values):
        raise header.error("Siemens' %sms-mi dialect is not read; convert it with STIR")
    if image.is_image(header):
        raise NotAScanError(f"{path} should hold projections, but holds a reconstructed image")
    refuse_series(header)
    kind = header.text("type of data") or "tomographic"
    if normalized(kind) not in ("pet", "tomographic"):
        raise header.error(f"expected SPECT or PET projections, but found {kind:.40} data")
    reading = read_pet(header) if normalized(kind) == "pet" else read_spect(header)
    reading.nuclides = read_nuclides(header)
    name_unused(header, reading)
    return reading


FORMAT: Format = Format(
    "Interfile",
    lambda path, head: is_interfile(head),
    _read_scan,
    image.read,
    (".hv",),
    writer.write,
    lambda path: [writer.data_path(path)],
)
