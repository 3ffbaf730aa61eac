"""Interfile SPECT projections, with several heads and energy windows, and SIMIND's dialect."""

import dataclasses
import math
import re

import dask.array as da
import numpy as np

from daskrecon.arrays import Array
from daskrecon.io.formats.base import Reading, Window, first_bytes
from daskrecon.io.formats.interfile_header import Header, normalized
from daskrecon.io.formats.limits import LARGEST_HEADER, MOST_PARTS
from daskrecon.io.formats.text import decode, lines_of

_LEVELS = "energy window lower level", "energy window upper level"
_ORBIT_FILE = "non-uniform orbit file"


def read_spect(header: Header) -> Reading:
    reading, simind = Reading("Interfile SPECT"), _is_simind(header)
    if simind:
        header.adopt_comments(*_LEVELS, "radius", _ORBIT_FILE)
        reading.assumed.append("SIMIND's values are rates; scale them to counts if noise matters")
    windows = header.whole("number of energy windows", default=1, most=MOST_PARTS)
    heads, views = _heads_and_views(header, windows, reading)
    frame = header.whole("matrix size [2]"), header.whole("matrix size [1]")
    data, scale = header.data((windows * heads * views, *frame), reading), header.scale()
    shape = heads * views, *frame
    for index in range(windows):
        offset = data.offset + index * math.prod(shape) * data.dtype.itemsize
        part = dataclasses.replace(data, shape=shape, offset=offset)
        counts = da.empty(shape, dtype=data.dtype, chunks=-1) if reading.missing else part.lazy()
        counts = counts if scale == 1 else counts * np.float32(scale)
        reading.windows.append(Window(counts, *_window(header, index, windows)))
    by_head = _ByHead(header, heads, windows)
    reading.geometry = {
        "angles": _angles(by_head, views, simind, reading),
        "bin_size": header.number("scaling factor (mm/pixel) [1]"),
        "slice_size": header.number("scaling factor (mm/pixel) [2]"),
        "radius": _radii(by_head, views, simind, reading),
    }
    shifted = any(header.as_number("X_offset", value) for value in header.each("X_offset"))
    if shifted and "corrected" not in map(normalized, header.all("centre of rotation")):
        reading.conflict("X_offset moves the axis, and writers disagree on its sign", "center")
    lying = {normalized(each) for each in header.all("patient orientation", "patient rotation")}
    if unusual := lying & {"feetin", "prone"}:
        reading.assumed.append(
            f"the patient is {' and '.join(sorted(unusual))}, and the angles and rows are taken "
            "to be relative to them; check left and right"
        )
    return reading


def _is_simind(header: Header) -> bool:
    program = header.all("program author", "program version")
    names = " ".join(program + header.all("originating system")).lower()
    return bool(program) and ("simind" in names or "ljungberg" in names)


def _heads_and_views(header: Header, windows: int, reading: Reading) -> tuple[int, int]:
    heads = header.whole("number of detector heads", default=1, most=MOST_PARTS)
    views = header.whole("number of projections")
    total = header.whole("total number of images", default=0, least=0)
    each = header.whole("number of images/energy window", default=total // windows, least=0)
    if heads > 1 and each == views and total in (0, views * windows):
        apart = len({value for value in header.each("start angle") if value}) > 1
        reading.conflict(
            f"{heads} heads of {views} projections are declared, but {views} images in all; they "
            "are read as one head's",
            "angles" if apart else None,
        )
        return 1, views
    if each not in (0, views, heads * views) or total not in (0, windows * heads * views):
        reading.conflict(
            f"{windows} windows, {heads} heads and {views} projections do not make the "
            f"{total or each} images that are declared; the data file's size bears out the former"
        )
    return heads, views


def _window(header: Header, index: int, count: int) -> tuple[tuple[tuple[float, float], ...], str]:
    values = []
    for key in *_LEVELS, "energy window":
        repeated = header.each(key)
        usual = repeated[index] if len(repeated) == count else None
        values.append(next(iter(header.all(f"{key} [{index + 1}]")), usual))
    low, high = map(header.as_number, _LEVELS, values)
    known = low is not None and high is not None and 0 <= low < high
    return ((low or 0.0, high or 0.0),) if known else (), values[2] or ""


@dataclasses.dataclass(frozen=True)
class _ByHead:
    header: Header
    heads: int
    windows: int

    def __call__(self, key: str, *, shared: bool = True) -> list[str]:
        """A value for each head. If it may be `shared`, the first stands in for missing ones."""
        values = self.header.each(key)
        if len(values) not in (self.heads, self.heads * self.windows):
            if len(set(filter(None, values))) > 1 and self.heads > 1:
                raise self.header.error(
                    f"'{key}' should be given once, or for each of the {self.heads} heads, but is "
                    f"given {len(values)} times"
                )
            values = [next(filter(None, values), ""), *[""] * (self.heads - 1)]
        found = []
        for head in range(self.heads):
            stated = [value for value in values[head :: self.heads] if value]
            if len(set(map(normalized, stated))) > 1:
                raise self.header.error(f"'{key}' differs between the energy windows")
            found.append(stated[0] if stated else "")
        return [value or (found[0] if shared else "") for value in found]


def _angles(by_head: _ByHead, views: int, simind: bool, reading: Reading) -> Array:
    header, angles = by_head.header, []
    writers = " ".join(header.all("conversion program", "program author")).lower()
    if simind:
        sign, shift, sense = 1, 0, "SIMIND's"
    elif "medcon" in writers or header.path.suffix.lower() == ".h33":
        sign, shift, sense = -1, 0, "the standard's"
    else:
        sign, shift, sense = 1, -180, "STIR's"
    starts = [header.as_number("start angle", s) for s in by_head("start angle", shared=False)]
    if by_head.heads == 1 and len(set(filter(None, header.each("start angle")))) > 1:
        reading.conflict("there are several start angles for one list of views", "angles")
    if None in starts[1:]:
        reading.conflict("the heads after the first have no start angle", "angles")
    turns = zip(
        starts, by_head("extent of rotation"), by_head("direction of rotation"), strict=True
    )
    for start, stated, direction in turns:
        extent = header.as_number("extent of rotation", stated)
        if extent is None or not 0 < extent <= 360:
            found = "missing" if extent is None else f"{extent:g}"
            reading.conflict(f"'extent of rotation' should be up to 360, but is {found}", "angles")
            extent = 360
        adds = header.choice("direction of rotation", ("cw", "ccw"), direction or "cw") == "ccw"
        step = extent / views * (1 if adds else -1)
        angles.append(sign * (start or 0.0) + shift + step * np.arange(views))
    reading.assumed.append(
        f"start angle {starts[0] or 0:g} is taken in {sense} sense, so the first view is at "
        f"{angles[0][0] + 0.0:g}°; --angles overrides it"
    )
    return np.concatenate(angles)


def _radii(by_head: _ByHead, views: int, simind: bool, reading: Reading) -> Array | None:
    header = by_head.header
    if simind and (name := header.text(_ORBIT_FILE)) and not header.all("radii"):
        lists = [_orbit_file(header, name, reading)]
    else:
        stated = zip(by_head("radii"), by_head("radius"), strict=True)
        lists = [header.as_numbers("radii", many or one) for many, one in stated]
        version = re.search(r"\d{1,3}", header.text("program version") or "8") if simind else None
        if version and int(version[0]) < 8 and any(lists):
            lists = [[10 * radius for radius in radii] for radii in lists]
            reading.assumed.append("before version 8, SIMIND gives the radius in cm")
    if not any(map(any, lists)):
        return None
    if len(lists[0]) == views * by_head.heads:
        lists = np.reshape(lists[0], (-1, views)).tolist()
    if len(lists) < by_head.heads or any(len(r) not in (1, views) or min(r) <= 0 for r in lists):
        reading.conflict(
            f"there should be one positive radius, or one for each of the {views} views, but there "
            f"are {len(lists[0])}; they are not used"
        )
        return None
    radii = np.concatenate([np.broadcast_to(each, views) for each in lists])
    if np.ptp(lists[0]) > 0.1 and "circular" in map(normalized, header.all("orbit")):
        reading.conflict("the orbit is said to be circular, but its radii vary; they are used")
    return radii if np.ptp(radii) else radii[:1]


def _orbit_file(header: Header, name: str, reading: Reading) -> list[float]:
    if (path := header.beside(name)) is None:
        reading.conflict(f"the orbit file {name:.200} is missing, so the radii are unknown")
        return []
    reading.assumed.append(f"the radii in {path.name} are taken to be in cm")
    rows = (line.split() for line in lines_of(decode(first_bytes(path, LARGEST_HEADER))))
    return [10 * (header.as_number(path.name, row[0]) or 0) for row in rows if row]
