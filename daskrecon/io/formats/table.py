"""Tables of numbers in text: a sinogram with a line for each view, or a list of angles."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.io.formats.base import Format, Reading
from daskrecon.io.formats.limits import LARGEST_TEXT
from daskrecon.io.formats.text import as_float, decode, lines_of, looks_grouped, typed
from daskrecon.io.options import ScanOptions

_NUMBERS_ONLY = re.compile(r"""[\s,;|"'°+.\deEdD-]*""")
# Not a spreadsheet's #N/A or #DIV/0!, which stand where a number should.
_COMMENT = re.compile(r"(?:^\s*%|#(?![A-Z/0]+[!?]|N/A)).*")
_ANGLE, _INDEX = r"angle|theta|phi|deg|rad", r"^(|#|n|no\.?|nr\.?|i|id|index|view|row|frame)$"


class _Table(NamedTuple):
    values: Array
    titles: int  # the lines above the numbers
    names: list[str]  # of the columns, if a line above the numbers has one for each


def _lines(path: Path) -> tuple[list[str], list[tuple[int, str]]]:
    """The lines above the numbers; and those with them, each with its place in the file."""
    if (size := path.stat().st_size) > LARGEST_TEXT:
        raise InputError(
            f"{path} has {size:,} bytes, and the limit for text is {LARGEST_TEXT:,}; save it as "
            f".npy"
        )
    above: list[str] = []
    rows: list[tuple[int, str]] = []
    for place, line in enumerate(lines_of(typed(decode(path.read_bytes()))), 1):
        data = _COMMENT.sub("", line).strip(" []{}")
        if not rows and not _is_row(data):
            above += [line.lstrip("#% ")] if line.strip(' \t,;|"') else []
        elif data.strip(' \t,;|"'):
            rows.append((place, data))
    if not rows:
        raise InputError(f"{path} should hold numbers, but has no line of them")
    return above, rows


def _is_row(line: str) -> bool:
    """Numbers, or mostly so: a damaged first row must not be passed over as a title."""
    if _NUMBERS_ONLY.fullmatch(line):
        return bool(re.search(r"\d", line))
    cells = [cell.strip("\"'()") for cell in re.split(r"[\s,;|]+", line.strip()) if cell]
    numbers = sum(as_float(cell) is not None or cell.lower() in ("nan", "inf") for cell in cells)
    return 2 * numbers > len(cells)


def _separator(rows: list[str], is_list: bool) -> str:
    text = "\n".join(rows)
    unquoted = re.sub(r'"[^"\n]*"', "0", text)
    for mark in ";|":
        if mark in unquoted:
            return mark
    # Beside tabs, a space before three digits marks thousands.
    if "\t" in unquoted and not re.search(r",\s|\d +(?!\d{3}(?!\d))\d", unquoted):
        return "\t"
    if re.search(r"[\d.°][ \t]+[\d.+-]", unquoted) and not re.search(r",[ \t]", unquoted):
        return " "
    # One comma at most on each line of a list is a decimal one, unless the lines are numbered.
    if is_list and len(rows) > 1 and "." not in text and all(r.count(",") < 2 for r in rows):
        return "\t"
    return ","


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip(" \t\"'°") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _with_points(path: Path, cells: list[str], separator: str) -> list[str]:
    """The cells without marks for thousands, and with a point for decimals."""
    cells = [re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell) for cell in cells]
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    grouping = {
        mark: bool(marked) and all(looks_grouped(cell.split(other)[0], mark) for cell in marked)
        for mark, other, marked in ((",", ".", commas), (".", ",", points))
    }
    if commas and points and grouping[","] != grouping["."]:
        thousands, decimal = ",." if grouping[","] else ".,"
        return [cell.replace(thousands, "").replace(decimal, ".") for cell in cells]
    # Where semicolons separate, a point is as likely to mark thousands.
    whole = [cell for cell in cells if "." not in cell]
    doubtful = separator == ";" and grouping["."] and whole and max(map(len, whole)) < 4
    if (commas and points) or grouping[","] or doubtful:
        raise InputError(
            f"{path} has the number {(commas or points)[0]!r:.30}, whose mark could stand for "
            "decimals or for thousands; save it with a point for decimals, and no other marks"
        )
    return [cell.replace(",", ".") for cell in cells]


def _read(path: Path, is_list: bool) -> _Table:
    above, rows = _lines(path)
    separator = _separator([line for _, line in rows], is_list)
    try:
        table = [_cells(line, separator) for _, line in rows]
        names = _cells(above[-1], separator) if above else []
        if is_list and separator == "\t" and above and len(_cells(above[-1], ",")) == 2:
            both = [_cells(line, ",") for _, line in rows]
            if all(len(row) == 2 for row in both) and _counts_up([row[0] for row in both]):
                table, names = both, _cells(above[-1], ",")
    except csv.Error as error:
        raise InputError(f"{path} is no table of numbers: {error}") from None
    if len(table) > 1 and table[0][:1] == [""] and _counts_up(table[0][1:]):
        names, table, rows = table[0], table[1:], rows[1:]  # pandas' corner above its index
    while all(row[:1] == [""] for row in table):
        table, names = [row[1:] for row in table], names[1:]
    for (place, _), row in zip(rows, table, strict=True):
        if len(row) != len(table[0]):
            raise InputError(
                f"{path} should have as many numbers on every line, but has {len(table[0])} on "
                f"line {rows[0][0]} and {len(row)} on line {place}; use one separator, and a "
                "point for decimals"
            )
    if separator != " " and len(names) == len(table[0]) + 1 > 2:
        raise InputError(f"{path} names {len(names)} columns, but one of them has no numbers")
    cells = [cell for row in table for cell in row]
    if is_list and len(table[0]) == 1 and _may_be_numbered(cells):
        raise InputError(
            f"{path} has lines such as {cells[1]!r:.30}, which could be numbered values or have "
            "decimal commas; save one number on each line, with a point for decimals"
        )
    values = [as_float(cell) for cell in _with_points(path, cells, separator)]
    if None in values:
        line, column = divmod(values.index(None), len(table[0]))
        raise InputError(
            f"{path} should hold finite numbers, but column {column + 1} of line {rows[line][0]} "
            f"is {table[line][column]!r:.30}"
        )
    names = [name.lower() for name in names] if len(names) == len(table[0]) else []
    return _Table(np.array(values).reshape(len(table), -1), len(above), names)


def _may_be_numbered(cells: list[str]) -> bool:
    before, commas, after = zip(*(cell.partition(",") for cell in cells), strict=True)
    return all(commas) and _counts_up(list(before)) and len(set(after)) > 1


def _counts_up(values: Array | list[str]) -> bool:
    numbers = [as_float(each) if isinstance(each, str) else each for each in values]
    return len(numbers) > 2 and any(numbers == list(range(n, n + len(numbers))) for n in (0, 1))


def _in_degrees(values: Array, name: str) -> Array:
    return np.degrees(values) if re.search(r"\brad(ians?)?\b", name.replace("_", " ")) else values


def read_list(path: Path) -> Array:
    """Numbers, one on each line or all on one; or a column of them beside their numbering."""
    values, _, names = _read(path, is_list=True)
    if values.shape[1] == 2 and _counts_up(values[:, 0]):
        values, names = values[:, 1:], names[1:]
    if min(values.shape) > 1:
        raise InputError(
            f"{path} should be a list, with one number on each line, but has {values.shape[1]}"
        )
    return _in_degrees(values.ravel(), names[0] if len(names) == 1 else "")


def _read_scan(path: Path, options: ScanOptions) -> Reading:
    reading, (values, titles, names) = Reading("text", axes_known=False), _read(path, is_list=False)
    if titles:
        reading.assumed.append(f"lines of text above the numbers are passed over: {titles}")
    if not names and len(values) > 1 and _counts_up(values[0]):
        values = values[1:]
        reading.assumed.append("the first line numbers the columns, and is left out")
    steps = np.diff(values[:, 0])
    even = len(steps) > 2 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
    if names and re.search(_ANGLE, names[0]) and not re.search(_ANGLE, names[-1]):
        reading.geometry["angles"], values = _in_degrees(values[:, 0], names[0]), values[:, 1:]
        reading.assumed.append("the first column holds the angles")
    elif names and even and re.search(_INDEX, names[0]):
        values = values[:, 1:]
        reading.assumed.append("the first column numbers the lines, and is left out")
    elif even:
        raise InputError(
            f"the first column of {path} goes in even steps of {steps[0]:g}, like angles or line "
            "numbers and unlike counts; name the columns on a line above, with 'angle' or 'index' "
            "for the first, or remove it"
        )
    reading.counts = values
    return reading


def _matches(path: Path, head: bytes) -> bool:
    text = typed(decode(head))
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        return False
    return any(_is_row(_COMMENT.sub("", line).strip(" []")) for line in lines_of(text))


FORMAT: Format = Format(
    "text", _matches, _read_scan, lambda path: _read_scan(path, ScanOptions()).counts
)
