"""The lines of a text file: which hold numbers, and which are titles and comments."""

import collections
import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.limits import check_text
from daskrecon.files.text import as_float, decode, lines_of, pieces_of, typed
from daskrecon.geometry.base import LARGEST_AXIS

_NUMBERS_ONLY = re.compile(r"""(?:[\s,;|"'°+.\d-]|(?<=[\d.])[eEdD])*+""")
# Not what a spreadsheet puts where a number should be: #N/A, #DIV/0!, #NV or ####.
_COMMENT = re.compile(
    r"(?:^\s*%|(?<!#)#(?![A-ZÄÖÜ/0]+[!?]|N/A|(?:NV|#{2,}+)(?:[,;|\t] ?[-+.\d])|NV\b)).*"
)
_SEPARATORS = ' \t,;|"'
_MOST_TITLES = 16  # kept from just above the numbers, to look for the columns' names in


class Title(NamedTuple):
    place: int
    text: str
    comment: bool


class Rows(NamedTuple):
    """Lines of numbers, joined: one string for each would take many times the file's size."""

    places: Array
    text: str


@dataclass
class Lines:
    rows: list[Rows] = field(default_factory=list)
    above: collections.deque[Title] = field(
        default_factory=lambda: collections.deque(maxlen=_MOST_TITLES)
    )
    titles: int = 0
    doubts: list[str] = field(default_factory=list)


def without_comment(line: str) -> str:
    return (_COMMENT.sub("", line) if "#" in line or "%" in line else line).strip(" []{}")


def is_row(line: str) -> bool:
    """Numbers, or mostly so: a damaged first row must not be passed over as a title."""
    if _NUMBERS_ONLY.fullmatch(line):
        return bool(re.search(r"\d", line))
    cells = [cell.strip("\"'()") for cell in re.split(r"[\s,;|]+", line.strip()) if cell]
    numbers = sum(as_float(cell) is not None or cell.lower() in ("nan", "inf") for cell in cells)
    return 2 * numbers > len(cells)


def _check_length(path: Path, place: int, line: str) -> None:
    """Before the line is split. Beside the bins it may have columns with other roles."""
    ends = re.finditer(r"[,;|\t]| +(?<=[^,;| ] )", line)
    if next(itertools.islice(ends, 2 * LARGEST_AXIS, None), None):
        raise InputError(
            f"line {place} of {path} is beyond the limit of {LARGEST_AXIS:,} numbers; put each "
            "view or event on a line of its own"
        )


def read_lines(path: Path) -> Lines:
    check_text(path)
    text, _, rest = decode(path.read_bytes()).partition("\x1a")
    found, place, started = Lines(), 0, False
    if re.search(r"\d", rest):
        found.doubts.append(f"the numbers after the end-of-file mark in {path} are left out")
    hollow = passed = 0  # the first line since the numbers began that might have been a row
    for piece in pieces_of(text):
        places, rows = [], []
        for line in lines_of(typed(piece)):
            place += 1
            if len(line) > LARGEST_AXIS:
                _check_length(path, place, line)
            data = without_comment(line)
            started = started or is_row(data)
            if not started and line.strip(_SEPARATORS):
                comment = not data.strip()
                found.above.append(Title(place, line.lstrip("#% " if comment else " "), comment))
                found.titles += 1
            elif started and data.strip(_SEPARATORS):
                places.append(place)
                rows.append(data)
                passed = hollow
            elif started and not hollow and (data.strip() or is_row(line.lstrip("#% "))):
                hollow = place
        if rows:
            found.rows.append(Rows(np.array(places, np.int32), "\n".join(rows)))
    if not started:
        raise InputError(f"{path} should hold numbers, but has no line of them")
    if passed:
        found.doubts.append(
            f"line {passed} of {path} is a row of empty cells or one made a comment; all such "
            "rows are left out, and the later ones move up"
        )
    return found
