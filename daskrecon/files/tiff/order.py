"""The order of a series of files, from the numbers in their names."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.files.angles import from_range
from daskrecon.files.base import Reading

NUMBER = re.compile(r"([-+]?)(\d{1,18})(?:\.(\d+))?")
# Of the usual step. Numbers that were rounded for the name stay below it.
_GAP = 1.5
# Degrees: the least and the most that a scan's angles are taken to span.
_SPAN = 90, 720


def in_order(paths: list[Path], reading: Reading, angles: Any = None) -> list[Path]:
    """By their numbers from left to right, unless the user's `angles` show another order."""
    columns = _columns(paths, reading)
    if not columns:
        if len(paths) > 1:
            reading.doubt_values(
                f"{paths[0].name} and {paths[1].name} have no numbers to order them"
            )
        return paths
    order = np.lexsort(columns[::-1])
    paths, columns = [paths[at] for at in order], [column[order] for column in columns]
    listed = _as_list(angles, len(paths))
    if listed is not None and (paired := _paired(columns, listed)) is not None:
        reading.assumed.append("the files are paired with the angles by those in their names")
        reading.views_known = True
        return [paths[at] for at in paired]
    reading.assumed.append(f"the files are in order from {paths[0].name} to {paths[-1].name}")
    is_list = listed is not None and not isinstance(angles, str)
    if doubt := _doubt(paths, columns, is_list):
        reading.doubt_values(
            f"the order of the files is in doubt: {doubt}. They are read as {paths[0].name}, "
            f"{paths[1].name} and so on; give --angles as a list in that order, or rename them"
        )
    elif not is_list:
        _note_gap(paths, columns, reading)
    return paths


def _columns(paths: list[Path], reading: Reading) -> list[Array]:
    """Each number that changes from name to name."""
    columns = []
    for found in zip(*(NUMBER.finditer(path.stem) for path in paths), strict=True):
        signs, wholes, parts = zip(*(each.groups("") for each in found), strict=True)
        values = np.array([float(f"{a}.{b}0") for a, b in zip(wholes, parts, strict=True)])
        if len(set(wholes)) == 1 and all(parts):
            # In run1.9 and run1.10, the point only parts two numbers.
            counted = np.array([float(part[:18]) for part in parts])
            values = counted if _is_counter(counted) else values
        if np.ptp(values) == 0 and len(set(signs)) == 1:
            continue
        # A hyphen in every name is no sign. One that follows a word may be none either.
        minus = np.equal(signs, "-")
        joined = found[minus.argmax()].string[: found[minus.argmax()].start()][-1:].isalnum()
        if minus.any() and minus.all() != joined:
            sense = "no sign" if minus.all() else "a minus sign"
            name = paths[minus.argmax()].name
            reading.doubt_values(f"the hyphen in {name} is taken as {sense}, which sets the order")
        columns.append(values if minus.all() else np.where(minus, -values, values))
    return columns


def _is_counter(column: Array) -> bool:
    steps = np.diff(np.sort(column))
    return bool(len(steps) and steps.min() > 0 and np.median(steps) == 1)


def _as_list(angles: Any, count: int) -> Array | None:
    try:
        listed = from_range(angles, count) if isinstance(angles, str) else np.asarray(angles, float)
    except (TypeError, ValueError):
        return None  # refused later, in its own words
    return listed if listed.shape == (count,) else None


def _paired(columns: list[Array], angles: Array) -> Array | None:
    """The order in which one of the names' numbers is the list of angles."""
    # Names round their angles, by less than tells two apart.
    steps = np.diff(np.unique(angles))
    tolerance = min(0.51, float(np.median(steps)) / 2) if len(steps) else 0.0
    for at, column in enumerate(columns):
        orders = [np.argsort(other, kind="stable") for other in columns[:at] + columns[at + 1 :]]
        # A plain count may equal the angles by chance, so it is not sorted to suit them.
        if not _is_counter(column):
            ranks = np.argsort(np.argsort(angles, kind="stable"))
            orders.append(np.argsort(column, kind="stable")[ranks])
        for order in orders:
            if np.abs(column[order] - angles).max() <= tolerance:
                return order
    return None


def _doubt(paths: list[Path], columns: list[Array], is_list: bool) -> str | None:
    if len(ties := np.flatnonzero(~np.diff(columns, axis=1).any(axis=0))):
        return f"{paths[ties[0]].name} and {paths[ties[0] + 1].name} have the same number"
    for column in columns[1:]:
        steps = np.diff(column)
        if len(np.unique(column)) < len(column) or (steps > 0).all():
            continue
        # After a leading count, other numbers matter only if they may be angles out of turn.
        like_angles = _SPAN[0] <= np.ptp(column) <= _SPAN[1] and not (steps < 0).all()
        if _is_counter(column) or not _is_counter(columns[0]) or (like_angles and not is_list):
            return "two numbers in their names each give another"
    return None


def _note_gap(paths: list[Path], columns: list[Array], reading: Reading) -> None:
    steps = np.diff(next(filter(_is_counter, columns), columns[-1]))
    if len(gaps := np.flatnonzero(steps > _GAP * np.median(np.abs(steps)))):
        reading.doubt_values(
            f"the numbering has a gap after {paths[gaps[0]].name}; if a frame is missing, give "
            "the angles as a list"
        )
