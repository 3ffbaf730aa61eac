"""A table as a sinogram: which columns are bins, and what the others say."""

import collections
import re
from pathlib import Path

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.table.columns import BIN_NUMBERS, in_our_units, perhaps_index, role_of, stem
from daskrecon.files.table.reading import Table, even_step

_SAME_ANGLE = 0.1  # degrees; as far as radians with three decimals can be off
# So many columns that are named alike make a series, from which other names stand out.
_LEAST_SERIES = 3


def read_sinogram(
    path: Path, table: Table, reading: Reading, axes: tuple[str, ...] | None
) -> Array:
    values, names = table.values, table.names
    if not names:
        return _unnamed(path, values, reading)
    series, length = collections.Counter(map(stem, names)).most_common(1)[0]
    alike = length >= _LEAST_SERIES or length == len(names)
    others = [at for at, name in enumerate(names) if not (alike and name and stem(name) == series)]
    roles = {at: _role(path, values, names, at, reading, alike) for at in others}
    by_view = alike and length > 1 and role_of(series) in ("angle", "index")
    by_view = by_view or any(role and names[at] in BIN_NUMBERS for at, role in roles.items())
    if by_view and (axes is None or axes[0] == "view"):
        reading.doubt_values(
            f"the names of the columns of {path}, {names[:3]!s:.60} and so on, make its axes look "
            "like bin,view",
            "axes" if axes is None else None,
        )
    for at, role in roles.items():
        if role in ("angle", "radius") and axes and axes[0] != "view":
            raise InputError(
                f"{path} has the column {names[at]!r:.30}, so its lines are views, but --axes "
                "says that they are bins; leave --axes out"
            )
        if role:
            _use(path, role, names[at], values[:, at], reading)
    bins = [at for at in range(len(names)) if not roles.get(at)]
    if not bins:
        raise InputError(f"{path} should have columns of counts, but has only {names!s:.80}")
    if alike and not by_view:
        bins = _in_order(path, bins, names, reading)
    together = bins == list(range(bins[0], bins[-1] + 1))
    return values[:, bins[0] : bins[-1] + 1] if together else values[:, bins]


def _in_order(path: Path, bins: list[int], names: list[str], reading: Reading) -> list[int]:
    """By the numbers in their names, if those count the bins: the alphabet has b10 before b2."""
    found = [re.fullmatch(r"[^\d.-]*(\d{1,9})\D*", names[at]) for at in bins]
    numbers = [int(each[1]) for each in found if each]
    counted = len(numbers) == len(bins) == len(set(numbers)) == max(numbers) - min(numbers) + 1
    if not counted or numbers == sorted(numbers):
        return bins
    reading.doubt_values(
        f"the columns of {path} are put in the order of the numbers in their names"
    )
    return [at for _, at in sorted(zip(numbers, bins, strict=True))]


def _role(
    path: Path, values: Array, names: list[str], at: int, reading: Reading, stands_out: bool
) -> str | None:
    if role := role_of(names[at]):
        return role
    step = even_step(values[:, at])
    if step and (perhaps_index(names[at]) or names[at] in BIN_NUMBERS):
        return "index"
    if step and (stands_out or at in (0, len(names) - 1)):
        raise _even(path, f"the column {names[at]!r:.30}", step)
    if stands_out and names[at]:
        reading.doubt_values(
            f"the column {names[at]!r:.30} of {path} is taken as a bin, but is not named like the "
            "others; remove it if it is none"
        )
    return None


def _use(path: Path, role: str, name: str, column: Array, reading: Reading) -> None:
    if role in ("angle", "radius"):
        option, column = "angles" if role == "angle" else role, in_our_units(column, name, role)
        first = reading.geometry.setdefault(option, column)
        if not np.allclose(first, column, rtol=0, atol=_SAME_ANGLE):
            reading.conflict(f"{path} has two columns for the {option}, which differ", option)
        reading.assumed.append(f"the column {name!r:.30} holds the {option}")
    elif role == "index":
        reading.assumed.append(f"the column {name!r:.30} numbers the lines, and is left out")
        if len(np.unique(np.diff(column))) > 1 and not even_step(column):
            reading.doubt_values(
                f"the column {name!r:.30} of {path} does not go in even steps, so lines are "
                "missing or out of order; they are taken as they stand, so give each its angle"
            )
    else:
        reading.doubt_values(
            f"the column {name!r:.30} of {path} is no bin by its name, and is left out"
        )


def _unnamed(path: Path, values: Array, reading: Reading) -> Array:
    first, count = values[0], values.shape[1]
    if len(values) > 1 and count > 2 and first[0] in (0, 1) and (np.diff(first) == 1).all():
        values = values[1:]
        reading.assumed.append("the first line numbers the columns, and is left out")
    for which, at in ("first", 0), ("last", -1):
        if step := even_step(values[:, at]):
            raise _even(path, f"the {which} column", step)
    return values


def _even(path: Path, column: str, step: float) -> InputError:
    return InputError(
        f"{column} of {path} goes in even steps of {step:g}, like angles or line numbers and "
        "unlike counts; name the columns on a line above: the bins b1, b2 and so on, and any "
        "other 'angle (deg)', 'angle (rad)' or 'index'"
    )
