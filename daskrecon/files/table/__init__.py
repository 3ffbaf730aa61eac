"""Tables of numbers in text: a sinogram with a line for each view, events, or a list."""

import re
from pathlib import Path

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Format, Reading, first_bytes
from daskrecon.files.list_mode.event_arrays import EventArrays
from daskrecon.files.options import ReadOptions
from daskrecon.files.table.columns import in_our_units, numbers_a_list, perhaps_index, role_of
from daskrecon.files.table.events import crystal_columns, read_events
from daskrecon.files.table.lines import is_row, without_comment
from daskrecon.files.table.reading import Table, read_table
from daskrecon.files.table.sinogram import read_sinogram
from daskrecon.files.text import decode, lines_of, typed

_LISTED = ["angle", "radius"]
_EITHER = "rad", "orbit"  # names that may stand for both
_LONGEST_HEADING = 1 << 18  # bytes, in which the numbers must begin: names for 20,000 bins


def read_list(path: Path, role: str | None = None) -> Array:
    """Numbers, one on each line or all on one; or the column with the `role` angle or radius."""
    table = read_table(path, is_list=True)
    for doubt in table.doubts:
        warn(doubt)
    if len(table.values) == 1 and not any(map(role_of, table.names)):
        return table.values[0]
    at = _listed_column(path, table, role)
    if at is None:
        return in_our_units(table.values[0], table.names[0], role or role_of(table.names[0]))
    name = table.names[at] if table.names else ""
    if numbers_a_list(name):
        warn(f"the only column of {path} is named {name!r:.30}; check that it is not a numbering")
    return in_our_units(table.values[:, at], name, role or role_of(name))


def _listed_column(path: Path, table: Table, role: str | None) -> int | None:
    """None for one line of numbers that are all named alike."""
    values, width = table.values, table.values.shape[1]
    roles = [role_of(name) for name in table.names] or [None] * width
    if len(values) == 1 and len(set(roles)) == 1:
        return None
    numbering = [at for at, name in enumerate(table.names) if numbers_a_list(name) and width > 1]
    wanted = [at for at in range(width) if roles[at] in ([role] if role else _LISTED)]
    if not numbering and width == 2 and roles[0] is None and len(values) > 2:
        numbering = [0] * bool(values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all())
    if not role and not all(role_of(name) or perhaps_index(name) for name in table.names):
        wanted = []  # the column that is meant may be one whose name says nothing
    found = wanted or [at for at in range(width) if at not in numbering]
    if len(found) != 1:
        raise InputError(
            f"{path} should be a list, with one number on each line, but has {width}; keep the one "
            "column that is meant"
        )
    if role and not wanted and roles[found[0]] in _LISTED and table.names[found[0]] not in _EITHER:
        raise InputError(
            f"{path} should have a column for the {role}, but has {table.names!s:.80}; give "
            "another file, or correct the names"
        )
    if any((np.diff(values[:, at]) <= 0).any() for at in numbering):
        raise InputError(
            f"the lines of {path} should be in the order of the views or crystals, but their "
            "numbers do not rise; sort them as they lie in the scan, and remove that column"
        )
    return found[0]


def _opened(path: Path) -> tuple[Reading, Table]:
    reading, table = Reading("text", axes_known=False), read_table(path)
    if table.titles:
        reading.assumed.append(f"lines of text above the numbers are passed over: {table.titles}")
    for doubt in table.doubts:
        warn(doubt)
    return reading, table


def _read_scan(path: Path, options: ReadOptions) -> Reading:
    reading, table = _opened(path)
    if options.events:
        reading.counts = read_events(path, table, reading)
    else:
        reading.counts = read_sinogram(path, table, reading, options.axes)
    return reading


def read_crystal_events(path: Path) -> Reading:
    """For a cylinder or a table of crystals."""
    reading, table = _opened(path)
    reading.events = [EventArrays(crystal_columns(path, table))]
    return reading


def _read_image(path: Path) -> Array:
    reading = _read_scan(path, ReadOptions())
    for conflict in reading.conflicts:
        if conflict.settled_by is None:
            warn(conflict.what)
    return reading.counts


def _matches(path: Path, head: bytes) -> bool:
    if not head or re.search(r"[\x00-\x08\x0e-\x19]", decode(head)):
        return False
    lines = lines_of(typed(decode(first_bytes(path, _LONGEST_HEADING))))
    return any(is_row(without_comment(line)) for line in lines)


FORMAT: Format = Format("text", _matches, _read_scan, _read_image)
