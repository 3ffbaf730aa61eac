"""Rows of named values, for people and for spreadsheets."""

import csv
import html
import io
from collections.abc import Iterable, Sequence
from typing import Any, overload

from daskrecon.errors import InputError
from daskrecon.lazy.retrying import writing
from daskrecon.stores.input_files import NO_INPUTS
from daskrecon.stores.location import Location
from daskrecon.text import as_columns, printable

Row = dict[str, Any]


class Table(Sequence[Row]):
    """A sequence of dicts with the same keys, which ``pandas.DataFrame(list(table))`` takes."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._rows, self.inputs = tuple(rows), NO_INPUTS
        self._names = tuple(dict.fromkeys(name for row in self._rows for name in row))

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Row]: ...
    def __getitem__(self, index: Any) -> Any:
        return self._rows[index]

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return as_columns([{name: _shown(row[name]) for name in row} for row in self], self._names)

    def _repr_html_(self) -> str:
        lines = [self._names, *([_shown(row[name]) for name in self._names] for row in self)]
        cells = ("".join(f"<td>{html.escape(printable(c))}</td>" for c in line) for line in lines)
        return f"<table><tr>{'</tr><tr>'.join(cells)}</tr></table>"

    def save(self, path: Any, *, overwrite: bool = False) -> None:
        """Write it as CSV. A text that a spreadsheet would evaluate gets an apostrophe first."""
        self.inputs.protect(location := Location.of(path))
        check_csv(location, overwrite)
        writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([self._names, *([_inert(row[n]) for n in self._names] for row in self)])
        with writing(location):
            # Without the mark, Excel takes UTF-8 for a local code page.
            location.write(
                text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
            )


def check_csv(location: Location, overwrite: bool) -> None:
    if not location.url.lower().endswith(".csv"):
        raise InputError(f"a table is written to .csv, but the output is {location}")
    if location.exists() and not (overwrite and location.is_file()):
        raise InputError(
            f"{location} exists; pass --overwrite to replace it, or choose another name"
        )


def _shown(value: Any) -> str:
    return "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    value = printable(value).replace("\n", " ")
    # Formulas; and what would turn into a date or lose its zeros, such as 3-4 or 007.
    is_formula = value.lstrip()[:1] in tuple("=+-@＝＋－＠")
    is_altered = value[:1].isdigit() and not (value.isdigit() and str(int(value)) == value)
    return "'" * (is_formula or is_altered) + value
