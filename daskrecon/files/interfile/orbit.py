"""Where a SPECT camera's heads were: their angles, their radii and the axis."""

import dataclasses
import functools
import re

import numpy as np

from daskrecon.arrays import Array
from daskrecon.files.base import Reading
from daskrecon.files.interfile.header import Header, meaning
from daskrecon.files.limits import LARGEST_HEADER, check_text
from daskrecon.files.text import as_float, decode, lines_of

ORBIT_FILE = "non-uniform orbit file"
_FIRST = "first projection angle in data set"
_SAME_ANGLE = 0.01  # degrees; what six digits leave of an angle


@dataclasses.dataclass(frozen=True)
class ByHead:
    header: Header
    heads: int
    windows: int

    def __call__(self, key: str, *, shared: bool = True) -> list[str]:
        """A value for each head. If it may be `shared`, the first stands in for missing ones."""
        values = self.header.each(key)
        if len(values) not in (self.heads, self.heads * self.windows):
            if len(set(map(meaning, filter(None, values)))) > 1 and self.heads > 1:
                raise self.header.error(
                    f"'{key}' should be given once, or for each of the {self.heads} heads, but is "
                    f"given {len(values)} times"
                )
            values = [next(filter(None, values), ""), *[""] * (self.heads - 1)]
        found = []
        for head in range(self.heads):
            stated = [value for value in values[head :: self.heads] if value]
            if len(set(map(meaning, stated))) > 1:
                raise self.header.error(f"'{key}' differs between the energy windows")
            found.append(stated[0] if stated else "")
        return [value or (found[0] if shared else "") for value in found]


def read_angles(by_head: ByHead, views: int, writer: str, reading: Reading) -> Array:
    """`writer` is SIMIND, GATE, the standard or STIR."""
    header, angles = by_head.header, []
    sign, shift = {"SIMIND": (1, 0), "the standard": (-1, 0)}.get(writer, (1, -180))
    starts = _starts(by_head, reading)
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
        if writer == "GATE" and not adds:
            # It counts from its first head, in the direction in which they all turn.
            start = 2 * starts[0] - start
        step = extent / views * (1 if adds else -1)
        angles.append(sign * start + shift + step * np.arange(views))
    reading.assumed.append(
        f"start angle {starts[0]:g} is taken in {writer}'s sense, so the first view is at "
        f"{angles[0][0] + 0.0:g}°; --angles overrides it"
    )
    if writer == "GATE":
        reading.assumed.append(
            "GATE does not say where its first head stood, nor which way its rows and bins run; "
            "check the orientation"
        )
    if "continuous" in header.says("acquisition mode"):
        reading.conflict(
            "'acquisition mode' is continuous, but each view is taken at one angle; if that is "
            f"where it began, the image is turned by {abs(step) / 2:g}°"
        )
    return np.concatenate(angles)


def _starts(by_head: ByHead, reading: Reading) -> list[float]:
    header = by_head.header
    starts = [header.as_number("start angle", s) for s in by_head("start angle", shared=False)]
    firsts = header.numbers_in(_FIRST)
    if set(starts) == {None} and len(firsts) in (by_head.heads, by_head.heads * by_head.windows):
        starts = [*firsts[: by_head.heads]]
        if any(starts):
            reading.conflict(f"there is no start angle, so '{_FIRST}' is taken for it")
    if by_head.heads == 1 and len(set(header.numbers_in("start angle"))) > 1:
        reading.conflict("there are several start angles for one list of views", "angles")
    if None in starts[1:]:
        reading.conflict("the heads after the first have no start angle", "angles")
    found = [start or 0.0 for start in starts]
    for start, first in zip(found, firsts, strict=False):
        if abs((first - start + 180) % 360 - 180) > _SAME_ANGLE:
            reading.conflict(
                f"'{_FIRST}' is {first:g}, but the start angle of {start:g} is used; if the image "
                "is turned, pass --angles"
            )
            break
    return found


def check_axis(header: Header, bins: int, reading: Reading) -> None:
    """The axis is taken to be in the middle, and these keys may say otherwise."""
    if header.says("centre of rotation") != {"corrected"}:
        across, along = (header.numbers_in(f"{axis}_offset") for axis in "XY")
        if any(across):
            reading.conflict("X_offset moves the axis, and writers disagree on its sign", "center")
        if len(set(across)) > 1 and (len(header.says("X_offset")) > 1 or len(across) > 2):
            reading.conflict("X_offset differs between heads or views, but all get one center")
        if any(along):
            reading.conflict("Y_offset moves the rows along the axis, and is not applied")
    _check_middle(header.numbers_in("centre of rotation"), bins, "'center of rotation'", reading)


def _check_middle(centers: list[float], bins: int, where: str, reading: Reading) -> None:
    """SIMIND counts the middle as n / 2 in one place, and as n / 2 + 1 in another."""
    if off := [center for center in centers if center and not 0 <= center - bins // 2 <= 1]:
        reading.conflict(
            f"{where} puts the axis at pixel {off[0]:g} of {bins}, which is not used; pass "
            "--center auto"
        )


def read_radii(by_head: ByHead, views: int, simind: bool, reading: Reading) -> Array | None:
    header = by_head.header
    if simind and (name := header.text(ORBIT_FILE)) and not header.all("radii"):
        lists = [_orbit_file(header, name, reading)]
    else:
        stated = zip(by_head("radii"), by_head("radius"), strict=True)
        # Once for all the heads that share a list.
        parsed = functools.cache(lambda text: _radii_in(header, text, views, simind))
        lists = [parsed(many or one) for many, one in stated]
        if simind and _in_cm(header) and any(lists):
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
    if np.ptp(lists[0]) > 0.1 and "circular" in header.says("orbit"):
        reading.conflict("the orbit is said to be circular, but its radii vary; they are used")
    if len(lists[0]) == 1 < views and header.says("orbit") & {"noncircular", "non-circular"}:
        reading.conflict("the orbit is said not to be circular, but its one radius is used")
    return radii if np.ptp(radii) else radii[:1]


def _in_cm(header: Header) -> bool:
    version = re.search(r"\d{1,3}", header.text("program version") or "8")
    return bool(version and int(version[0]) < 8)


def _radii_in(header: Header, text: str, views: int, simind: bool) -> list[float]:
    if views != 2 and re.fullmatch(r"\d+,\d+", text):
        text = text.replace(",", ".")
    unit = 10 if simind and _in_cm(header) else 1
    return [unit * radius for radius in header.as_numbers("radii", text)]


def _orbit_file(header: Header, name: str, reading: Reading) -> list[float]:
    if (path := header.beside(name)) is None:
        reading.conflict(f"the orbit file {name:.200} is missing, so the radii are unknown")
        return []
    reading.assumed.append(f"the radii in {path.name} are taken to be in cm")
    check_text(path, LARGEST_HEADER)
    rows = [row for line in lines_of(decode(path.read_bytes())) if (row := line.split())]
    centers = [as_float(row[1]) or 0 for row in rows if len(row) > 1]
    _check_middle(centers, header.whole("matrix size [1]"), path.name, reading)
    return [10 * (header.as_number(path.name, row[0]) or 0) for row in rows]
