"""One command-line flag, named like its Python option."""

from typing import Any, NamedTuple


class Flag(NamedTuple):
    name: str
    kind: Any
    help: str
    metavar: str | None = None
