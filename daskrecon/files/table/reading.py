"""A table's numbers, with the names that stand above its columns."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.table.cells import each_row, find_separator, not_a_number, read_numbers, split
from daskrecon.files.table.columns import numbers_a_list, role_of
from daskrecon.files.table.lines import Lines, Rows, Title, read_lines
from daskrecon.files.text import as_float

# What stands in for a missing number, or is one with a slip of the finger.
_DAMAGED = re.compile(
    r"n[/.]?a\.?|nan|[+-]?inf(inity)?|null|none|missing|err(or)?|#{2,}|#n/?[av]|#[\w/]+[!?]|[-?*]{1,2}"
    r"|[(<>~]?[+-]?\d[\d.,]*[a-z?*)]?[\d.]*",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[]?(|deg(rees?)?|rad(ians?)?|mm|cm|m|[mμunp]?s|sec|counts?|cts|cps|°|-)[)\]]?"
)


class Table(NamedTuple):
    values: Array
    names: list[str]  # of the columns in lower case, if a line above the numbers has one for each
    titles: int  # the lines above the numbers
    doubts: list[str]


def counts_up(values: Iterable[str]) -> bool:
    """Whether these are 0, 1, 2 and so on, or the same from 1."""
    numbers = map(as_float, values)
    first, length = next(numbers, None), 1
    if first not in (0, 1):
        return False
    for length, number in enumerate(numbers, 2):
        if number != first + length - 1:
            return False
    return length > 2


def read_table(path: Path, *, is_list: bool = False) -> Table:
    lines = read_lines(path)
    separator = find_separator(lines.rows, is_list)
    if is_list and separator == "\t" and _are_pairs(path, lines):
        separator = ","
    numbered = _take_numbered_names(lines, separator)
    width, margin = len(next(each_row(lines.rows, separator))[1]), 0
    for at, (_, row) in enumerate(each_row(lines.rows, separator)):
        empty = sum(1 for _ in itertools.takewhile(lambda cell: not cell, row))
        if not (margin := min(margin, empty) if at else empty):
            break
    values = read_numbers(path, lines.rows, separator, margin)
    names = numbered or _names(path, lines, separator, width)
    if numbered and len(names) != width:
        raise InputError(
            f"{path} names {len(names)} columns, but has numbers in {width}; give each one name"
        )
    return Table(values, [name.lower() for name in names[margin:]], lines.titles, lines.doubts)


def _are_pairs(path: Path, lines: Lines) -> bool:
    """Whether the one comma on each line of a list separates two columns."""
    if not all(len(row) == 2 for _, row in each_row(lines.rows, ",")):
        return False
    names = split(lines.above[-1].text, ",") if lines.above else []
    numbered = counts_up(row[0] for _, row in each_row(lines.rows, ","))
    # A heading such as "Angle, deg" or "Radius, as measured" names one column.
    if len(names) == 2 and not _UNIT.fullmatch(names[1].lower()):
        roles = {role_of(name.lower()) for name in names}
        if len(roles) == 2 and (None not in roles or ", " not in lines.above[-1].text):
            return True
    if len(names) == 2 and numbered:
        return True
    for column in 0, 1:
        others = (row[1 - column] for _, row in each_row(lines.rows, ","))
        first = next(others)
        counted = counts_up(row[column] for _, row in each_row(lines.rows, ","))
        if counted and any(other != first for other in others) and (not column or len(names) == 2):
            example = lines.rows[0].text.split("\n")[:2][-1]
            raise InputError(
                f"{path} has lines such as {example!r:.30}, which could be numbered values or "
                "have decimal commas; save one number on each line, with a point for decimals"
            )
    return False


def _take_numbered_names(lines: Lines, separator: str) -> list[str]:
    """Remove a first row that numbers the bins beside named columns, or pandas' empty corner."""
    first, *others = itertools.islice(each_row(lines.rows, separator), 2)
    names = first[1]
    words = [name for name in names if as_float(name) is None]
    numbers = [name for name in names if as_float(name) is not None]
    if words == [""]:
        named = not names[0] and counts_up(numbers)
    else:
        rising = counts_up(numbers) or even_step(np.array([as_float(n) for n in numbers]))
        named = bool(words and rising) and all(role_of(name.lower()) for name in words)
    if not (others and named):
        return []
    places, text = lines.rows[0]
    lines.rows[:1] = [Rows(places[1:], text.partition("\n")[2])] * (len(places) > 1)
    return names


def _split_title(title: Title, separator: str, width: int) -> list[str]:
    """A heading that was typed by hand may have spaces in its names, or another separator."""
    glued = re.sub(r"(?<=\S) (?=[(\[])|(?<=[a-z]) (?=\d)", "_", title.text, flags=re.IGNORECASE)
    usual = split(title.text, separator)
    if len(usual) == width or width == 1:
        return [title.text] if width == 1 and separator == " " else usual
    others = [split(title.text, mark) for mark in ",;\t"]
    others += [re.split(r"\s{2,}", title.text.strip()), split(title.text, " "), split(glued, " ")]
    fitting = (names for names in others if len(names) == width)
    return next((names for names in fitting if any(role_of(n.lower()) for n in names)), usual)


def _names(path: Path, lines: Lines, separator: str, width: int) -> list[str]:
    """From the nearest line that has one for each column, past comments, rules and units."""
    nearest: list[str] = []
    units: list[str] = []
    for at, title in enumerate(reversed(lines.above)):
        names = _split_title(title, separator, width)
        if not title.comment and not nearest and len(names) == width:
            earlier = [each for each in list(lines.above)[: -at - 1][-1:] if not each.comment]
            headed = any(len(split(each.text, separator)) == width for each in earlier)
            _check_is_no_row(path, title, names, headed, lines.doubts)
        if not at:
            _check_none_is_empty(path, title, names, separator, width)
        if len(names) == width and not units and all(_UNIT.fullmatch(n.lower()) for n in names):
            nearest, units = nearest or names, names
        elif len(names) == width and any(role_of(name.lower()) for name in names):
            return [" ".join(pair) for pair in zip(names, units, strict=False)] or names
        elif re.search(r"\w", title.text):
            nearest = nearest or (names if len(names) == width else [])
            if not title.comment:
                break
    return nearest


def _check_none_is_empty(
    path: Path, title: Title, names: list[str], separator: str, width: int
) -> None:
    # Above a list, two names are usually a title with a comma in it.
    pair = re.split(r"[,;|\t]", title.text.lower())
    only_numbering = width == 1 and len(pair) == 2 and pair[1] and numbers_a_list(pair[0])
    if only_numbering or (separator != " " and len(names) == width + 1 > 2):
        raise InputError(
            f"{path} names {width + 1} columns, but one of them has no numbers; fill it, or remove "
            "its name"
        )


def _check_is_no_row(
    path: Path, title: Title, cells: list[str], headed: bool, doubts: list[str]
) -> None:
    """A line with as many cells as a row, and too few numbers to have been taken for one."""
    words = [at for at, cell in enumerate(cells) if as_float(cell.replace(",", ".")) is None]
    if not words or all(_UNIT.fullmatch(cell.lower()) for cell in cells):
        return
    mixed = len(words) < len(cells) and not all(role_of(cells[at].lower()) for at in words)
    if (mixed and headed) or all(_DAMAGED.fullmatch(cells[at]) for at in words):
        raise not_a_number(path, title.place, words[0], cells[words[0]])
    if mixed:
        doubts.append(
            f"line {title.place} of {path}, {title.text!r:.40}, is passed over as a title; correct "
            "it if it is a row, or else put # before it"
        )


def even_step(column: Array) -> float:
    """The step of a column that rises or falls evenly, as counts do not; else zero."""
    steps = np.diff(column)
    slack = 0.01 * abs(steps[0]) if len(steps) > 2 else 0  # for angles that were rounded
    even = slack and steps[0] - slack <= steps.min() <= steps.max() <= steps[0] + slack
    return float(steps[0]) if even else 0.0
