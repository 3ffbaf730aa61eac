"""Interfile 3.3: which kind of study a header describes."""

from pathlib import Path

from daskrecon.io.formats import interfile_image
from daskrecon.io.formats.base import Format, NotAScanError, Reading
from daskrecon.io.formats.interfile_header import Header, is_interfile, normalized
from daskrecon.io.formats.interfile_pet import read_pet
from daskrecon.io.formats.interfile_spect import read_spect
from daskrecon.io.options import ScanOptions


def _read_scan(path: Path, options: ScanOptions) -> Reading:
    header = Header(path)
    if any(key.startswith("%sms-mi") for key, _ in header.entries):
        raise header.error("Siemens' %sms-mi dialect is not read; convert it with STIR")
    if interfile_image.is_image(header):
        raise NotAScanError(f"{path} should hold projections, but holds a reconstructed image")
    for key in "number of time frames", "number of time windows":
        if (count := header.whole(key, default=1, least=0)) > 1:
            raise header.error(f"'{key}' should be 1, but is {count}; export one at a time")
    kind = header.text("type of data") or "tomographic"
    if normalized(kind) == "pet":
        return read_pet(header)
    if normalized(kind) != "tomographic":
        raise header.error(f"expected SPECT or PET projections, but found {kind:.40} data")
    return read_spect(header)


FORMAT: Format = Format(
    "Interfile",
    lambda path, head: is_interfile(head),
    _read_scan,
    interfile_image.read,
    (".hv",),
    interfile_image.write,
    lambda path: [interfile_image.data_path(path)],
)
