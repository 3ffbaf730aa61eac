"""Interfile 3.3: which kind of study a header describes."""

from pathlib import Path

from daskrecon.files.base import Format, NotAScanError, Reading, first_bytes
from daskrecon.files.interfile import image, writer
from daskrecon.files.interfile.cylinder import read_cylinder
from daskrecon.files.interfile.frames import read_frames
from daskrecon.files.interfile.header import Header, is_interfile, is_siemens, normalized
from daskrecon.files.interfile.multi import is_multi, read_multi
from daskrecon.files.interfile.pet import read_pet, time_bins_of
from daskrecon.files.interfile.petlink import read_petlink
from daskrecon.files.interfile.siemens import read_siemens
from daskrecon.files.interfile.spect import read_spect
from daskrecon.files.interfile.study import name_unused, read_nuclides, refuse_series
from daskrecon.files.interfile.timing import read_timing
from daskrecon.files.options import ReadOptions


def _read_scan(path: Path, options: ReadOptions) -> Reading:
    header = Header(path)
    if is_multi(first_bytes(path)):
        return read_multi(header, lambda one: _read_scan(one, options))
    if image.is_image(header) and "sinogram" not in header.says("data format"):
        raise NotAScanError(f"{path} should hold projections, but holds a reconstructed image")
    refuse_series(header, *["time frames"] if is_siemens(header) else ["scan data types"])
    kind = "pet" if is_siemens(header) else header.text("type of data") or "tomographic"
    if normalized(kind) not in ("pet", "tomographic", "gspect"):
        raise header.error(f"expected SPECT or PET projections, but found {kind:.40} data")
    is_pet = normalized(kind) == "pet"
    reading = read_frames(
        header, lambda one: _read_pet(one, options) if is_pet else read_spect(one, options)
    )
    reading.nuclides, reading.timing = read_nuclides(header), read_timing(header)
    name_unused(header, reading, is_joined=options.is_joined)
    return reading


def _is_list(header: Header) -> bool:
    return is_siemens(header) and "coincidencelist" in header.says("data format")


def _read_pet(header: Header, options: ReadOptions) -> Reading:
    is_always_3d = is_siemens(header) or time_bins_of(header) > 1
    if is_always_3d and options.fully_3d is False:
        raise header.error(
            "Siemens' and time-of-flight data are never rebinned; leave out --no-fully-3d"
        )
    if _is_list(header):
        return read_petlink(header, options)
    if is_siemens(header):
        return read_siemens(header, options)
    return read_cylinder(header, options) if is_always_3d or options.fully_3d else read_pet(header)


FORMAT: Format = Format(
    "Interfile",
    lambda path, head: is_interfile(head) or is_multi(head),
    _read_scan,
    image.read,
    (".hv",),
    writer.write,
    lambda path: [writer.data_path(path)],
    is_list=lambda path: _is_list(Header(path)),
)
