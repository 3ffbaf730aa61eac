"""A table of each crystal's singles rate."""

import re
from pathlib import Path

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError, warn
from daskrecon.files.table import read_list
from daskrecon.files.table.columns import role_of
from daskrecon.files.table.lines import read_lines
from daskrecon.files.table.reading import read_table

_RATE = re.compile(r"rate|singles|cps|hz|/ ?s\b|per.?s(ec|\b)")
_NUMBER = re.compile(r"^(crystal|det(ector)?)[ _]?(id|index|no\.?|nr\.?|number|#)?$")
_OTHER = re.compile(r"^([xyz]|module|block|efficiency|norm\w*)(\b|_)")


def _is_number(name: str) -> bool:
    return bool(_NUMBER.search(name.lower())) or role_of(name.lower()) == "index"


def read_singles(path: Path) -> Array:
    """In counts a second, in the order of the crystals' numbers."""
    above = read_lines(path).above
    first, comma, _ = above[-1].text.partition(",") if above else ("", "", "")
    # Under such a heading, "7,1500" is no decimal.
    table = read_table(path, is_list=not (comma and _is_number(first.strip())))
    names = table.names
    rates = [at for at, name in enumerate(names) if _RATE.search(name)]
    if len(rates) != 1:
        if names and all(role_of(n) or _NUMBER.search(n) or _OTHER.search(n) for n in names):
            raise InputError(
                f"{path} should have each crystal's singles a second, but has the columns "
                f"{names!s:.80}; add one that is named 'rate'"
            )
        return read_list(path)
    for doubt in table.doubts:
        warn(doubt)
    values = table.values[:, rates[0]] * (1000 if re.search("kcps|khz", names[rates[0]]) else 1)
    for at, name in enumerate(names):
        if _is_number(name):
            if (np.diff(np.sort(table.values[:, at])) != 1).any():
                raise InputError(
                    f"{path} should have one line for each crystal, but its column "
                    f"{name!r:.30} skips or repeats a number"
                )
            return values[np.argsort(table.values[:, at])]
    return values
