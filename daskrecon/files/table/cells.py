"""From lines to numbers, whatever separates them and marks their decimals."""

import contextlib
import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.limits import check_shape
from daskrecon.files.table.lines import Rows
from daskrecon.files.text import as_float, looks_grouped

_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_NOT_PLAIN = re.compile(r"[^0-9eE.+\n-]")


def find_separator(rows: list[Rows], is_list: bool) -> str:
    unquoted = [re.sub(r'"[^"\n]*"', "0", each.text) for each in rows]

    def has(pattern: str) -> bool:
        return any(re.search(pattern, text) for text in unquoted)

    for mark in ";|":
        if has(re.escape(mark)):
            return mark
    # Beside tabs, a space before three digits marks thousands.
    if has("\t") and not has(r",\s|\d +(?!\d{3}(?!\d))\d"):
        return "\t"
    if has("[ \t]") and has(r"[\d.°][ \t]+[\d.+-]") and not has(r",[ \t]"):
        return " "
    # One comma at most on each line of a list is a decimal one, unless the lines are numbered.
    several = len(rows) > 1 or len(rows[0].places) > 1
    if is_list and several and not any(re.search(r"\.|,.*,", each.text) for each in rows):
        return "\t"
    return ","


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]  # and so refused, as a cell that is no number
    else:
        cells = line.split(separator)
    cells = [cell.strip(" \t\"'°") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def each_row(rows: list[Rows], separator: str) -> Iterator[tuple[int, list[str]]]:
    for places, text in rows:
        for place, line in zip(places.tolist(), text.split("\n"), strict=True):
            yield place, split(line, separator)


def _as_cells(path: Path, rows: list[Rows], separator: str, width: int) -> Iterator[str]:
    """A cell on each line, for each run of rows."""
    for run in rows:
        cells = []
        for place, row in each_row([run], separator):
            if len(row) != width:
                raise InputError(
                    f"{path} should have as many numbers on every line, but has {width} on line "
                    f"{rows[0].places[0]} and {len(row)} on line {place}; fill the empty cells, "
                    "and use one separator and a point for decimals"
                )
            cells += row
        yield _SPACED_THOUSANDS.sub("", "\n".join(cells))


def _marks(path: Path, texts: list[str], separator: str) -> tuple[str, str]:
    """The mark for thousands, which may be none, and that for decimals."""

    def marked(mark: str) -> Iterator[str]:
        return (c for text in texts if mark in text for c in text.split("\n") if mark in c)

    comma, point = (next(marked(mark), "") for mark in ",.")
    by_comma = comma and all(looks_grouped(cell.split(".")[0], ",") for cell in marked(","))
    by_point = point and all(looks_grouped(cell.split(",")[0], ".") for cell in marked("."))
    if comma and point and bool(by_comma) != bool(by_point):
        return (",", ".") if by_comma else (".", ",")
    doubtful = False
    if separator == ";" and by_point:
        # Where semicolons separate, a point is as likely to mark thousands.
        lengths = {len(cell) for text in texts for cell in text.split("\n") if "." not in cell}
        doubtful = bool(lengths) and max(lengths) < 4
    if (comma and point) or by_comma or doubtful:
        raise InputError(
            f"{path} has the number {comma or point!r:.30}, whose mark could stand for decimals "
            "or for thousands; save it with a point for decimals, no other marks, and commas "
            "between the numbers"
        )
    return "", ","


def _floats(text: str) -> Array:
    """NaN for a cell that holds no finite number."""
    if not _NOT_PLAIN.search(text):
        with contextlib.suppress(ValueError):
            return np.array(text.split("\n"), np.float64)
    return np.array([as_float(cell) for cell in text.split("\n")], np.float64)


def read_numbers(path: Path, rows: list[Rows], separator: str, margin: int) -> Array:
    """The table without its first `margin` columns, which are empty."""
    width = len(next(each_row(rows, separator))[1])
    shape = sum(len(each.places) for each in rows), width - margin
    check_shape(path, shape, at_once=True)
    texts = list(_as_cells(path, rows, separator, width))
    thousands, decimal = _marks(path, texts, separator)
    values, done = np.empty(shape), 0
    for (places, _), text in zip(rows, texts, strict=True):
        part = _floats(text.replace(thousands, "").replace(decimal, ".")).reshape(-1, width)
        if len(wrong := np.argwhere(~np.isfinite(part[:, margin:]))):
            line, column = wrong[0] + (0, margin)
            raise not_a_number(path, places[line], column, text.split("\n")[line * width + column])
        values[done : done + len(part)] = part[:, margin:]
        done += len(part)
    return values


def not_a_number(path: Path, place: int, column: int, cell: str) -> InputError:
    return InputError(
        f"{path} should hold finite numbers, but column {column + 1} of line {place} is "
        f"{cell!r:.30}; correct it, or remove its line or column if that is only a remark"
    )
