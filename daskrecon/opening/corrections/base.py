"""What a correction declares. The command line reads these modules, so they import little."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    from daskrecon.data.scan import Scan
    from daskrecon.files.base import Reading


class Opened(NamedTuple):
    """For a term, `scan` is one measurement of the `whole`, and `reading` that of its frame."""

    scan: Scan
    reading: Reading
    options: Any
    whole: Scan


class Need(NamedTuple):
    """What an option has no effect without."""

    what: str
    holds: Callable[[Opened], Any]
    refused: bool = False  # or else warned of


class Option(NamedTuple):
    """A keyword of `open_scan`, and the flag of the same name."""

    name: str
    accepts: Literal["any", "number", "positive", "non-negative", "numbers"] | tuple[str, ...]
    help: str
    metavar: str
    needs: tuple[Need, ...] = ()
    default: Any = None


class Correction(NamedTuple):
    name: str
    options: tuple[Option, ...]
    # Those of them that ask for it, which are refused where a scan has it already.
    asked_by: tuple[str, ...] = ()
    role: Literal["efficiency", "background"] = "background"
    # Gives a measurement's sinogram, or None. All frames share one of the efficiency.
    term: Callable[[Opened], Any] | None = None
    # Whatever else it does, once all terms are there.
    finish: Callable[[Opened], Scan] | None = None


THREE_D_PET = Need(
    "3-D PET; pass --fully-3d with a sinogram",
    lambda opened: opened.scan.measurements[0].geometry.pet_3d,
    refused=True,
)
