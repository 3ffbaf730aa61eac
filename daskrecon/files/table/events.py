"""A table as a list of events: which columns are the detectors, and what the others are."""

import re
from pathlib import Path

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.list_mode.event_arrays import COLUMNS
from daskrecon.files.table.columns import perhaps_index, role_of, stem
from daskrecon.files.table.reading import Table, even_step
from daskrecon.files.units import is_stated, seconds

_DETECTOR = re.compile(r"det|crystal|first|second|^(d|id)$")
_WITH_UNITS = re.compile(rf"({'|'.join(COLUMNS)})(?:[\s_(\[](.*))?")
_IN_SECONDS = {"tof": 1e-12, "time": 1.0}
_ADVICE = "name the columns 'detector 1', 'detector 2' and, if there is one, 'slice'"


def read_events(path: Path, table: Table, reading: Reading) -> Array:
    """(detector, detector) or (detector, detector, slice)."""
    values, names = table.values, table.names
    if not names:
        if values.shape[1] > 2 and even_step(values[:, 0]):
            raise InputError(
                f"the first column of {path} goes in even steps, and could number the events; on a "
                f"line above, {_ADVICE}, and such a column 'index'"
            )
        return values
    roles = ["detector" if _DETECTOR.search(stem(name)) else role_of(name) for name in names]
    for at, name in enumerate(names):
        if len(names) > 2 and perhaps_index(name) and even_step(values[:, at]):
            roles[at] = "index"
        if roles[at] == "weight" or stem(name) in ("count", "counts"):
            raise InputError(
                f"each line of {path} should be one event, but it has the column {name!r:.30}; "
                "repeat each line that often, and remove the column"
            )
    detectors, slices, unknown = (
        [at for at, role in enumerate(roles) if role == wanted]
        for wanted in ("detector", "slice", None)
    )
    lacking = max(0, 2 - len(detectors))
    detectors, unknown = detectors + unknown[:lacking], unknown[lacking:]
    if len(detectors) != 2 or len(slices) > 1 or (unknown and len(names) > 3):
        raise InputError(
            f"{path} should name two detectors and at most one slice, but has the columns "
            f"{names!s:.120}; {_ADVICE}, and remove the others"
        )
    for at in unknown:
        reading.conflict(f"the column {names[at]!r:.30} of {path} is taken as the slice; {_ADVICE}")
    used = detectors + slices + unknown
    if unused := [n for at, n in enumerate(names) if at not in used and roles[at] != "index"]:
        reading.conflict(f"the columns {unused!s:.80} of {path} are not used: every event counts")
    return values if used == list(range(len(names))) else values[:, used]


def crystal_columns(path: Path, table: Table) -> Array | dict[str, Array]:
    """For `EventArrays`. No column is passed over, except one that numbers the events."""
    names = table.names
    is_known = any(_WITH_UNITS.fullmatch(name) or role_of(name) for name in names)
    if not names or (len(names) == 2 and not is_known):
        return table.values
    columns = [
        _in_event_units(name, values)
        for name, values in zip(names, table.values.T, strict=True)
        if name and role_of(name) != "index"
    ]
    if len(dict(columns)) < len(columns):
        raise InputError(
            f"the columns of {path} should each have a name of their own: {names!s:.80}"
        )
    return dict(columns)


def _in_event_units(name: str, values: Array) -> tuple[str, Array]:
    """A name with units that are not understood stays as it is, and is then refused."""
    if found := _WITH_UNITS.fullmatch(name):
        column, units = found[1], found[2] or ""
        if not is_stated(units):
            return column, values
        if column in _IN_SECONDS and (factor := seconds(units)):
            return column, values * (factor / _IN_SECONDS[column])
    return name, values
