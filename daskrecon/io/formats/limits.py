"""Bounds on what a file may claim, checked before anything is allocated."""

import math
from collections.abc import Sequence
from pathlib import Path

from daskrecon.errors import InputError
from daskrecon.geometry.base import LARGEST_AXIS

LARGEST_HEADER = 4 << 20  # bytes
LARGEST_TEXT = 256 << 20  # bytes
MOST_VALUES = 1 << 40
MOST_VALUES_AT_ONCE = 1 << 30  # where a format can only be read whole
MOST_ITEMS = 100_000  # the arrays of a container
MOST_PARTS = 1024  # heads, energy windows and segments


def check_shape(path: Path, shape: Sequence[int], *, at_once: bool = False) -> None:
    if min(shape, default=1) < 1:
        raise InputError(f"{path} should hold an array with values, but its shape is {shape}")
    most = MOST_VALUES_AT_ONCE if at_once else MOST_VALUES
    # One long axis alone is a list, of events perhaps.
    long_axes = len(shape) > 2 and max(shape) > LARGEST_AXIS
    if long_axes or math.prod(shape) > most:
        advice = "; save it as .npy or HDF5, which are read in parts" if at_once else ""
        raise InputError(
            f"{path} claims an array of shape {tuple(shape)!s:.80}, beyond the limits of "
            f"{LARGEST_AXIS:,} on an axis and {most:,} values{advice}"
        )
