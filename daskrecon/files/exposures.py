"""Flats and darks as a reader hands them over, before they are judged and averaged."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.options import ReadOptions

# What the frames of each layer are called.
NOUNS = {"blank": "flat", "dark": "dark"}


class Exposures(NamedTuple):
    """Stands for the blank or the dark in `Reading.scan`."""

    frames: Any
    source: str
    # Who says what they are: the format's own marks, a mere name, or the user. Only marked
    # frames cannot be one for each view.
    known_by: Literal["mark", "name", "user"]
    labels: Sequence[Any] = ()  # of each frame, where that is not its index
    seconds: Array | None = None  # of each frame


class LayerOptions(ReadOptions):
    """For a file that is named as --blank or --dark, and need hold nothing else."""

    layer: str


def sought(options: ReadOptions) -> str | None:
    """The layer that the file is read for, unless it is read as a scan."""
    return options.layer if isinstance(options, LayerOptions) else None


def is_needed(option: str, options: ReadOptions) -> bool:
    """Whether the file's own field counts. If not it is left unread, as it may be damaged."""
    if layer := sought(options):
        return option == layer
    if option in NOUNS:
        return not options.given(option) and options.kind in (None, "transmission")
    return not options.given(option, *["geometry"] * (option != "background"))


@contextlib.contextmanager
def overridable(option: str, options: ReadOptions) -> Iterator[None]:
    """Adds to the refusal of a field that a flag can stand in for it."""
    try:
        yield
    except InputError as error:
        if sought(options):
            raise
        raise InputError(f"{error}; --{option.replace('_', '-')} takes its place") from None
