"""Gates and time frames as users give them: stacks of arrays, and their durations."""

import re
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.lazy.arrays import as_array
from daskrecon.models.metadata import MOST_FRAMES, Frames


class Stack(tuple[Any, ...]):
    """An array for each frame. Unlike one array's parts, each keeps its own way of being read."""


def by_frame(values: Any, name: str, axes: int) -> Stack | None:
    """None unless they have more than the `axes` of one frame."""
    if isinstance(values, Stack) or values is None:
        return values
    values = as_array(values, name)
    if values.ndim != axes + 1:
        return None
    if not 0 < len(values) <= MOST_FRAMES:
        raise InputError(f"{name} should have 1 to {MOST_FRAMES} frames, but has {len(values)}")
    return Stack(values[at] for at in range(len(values)))


def frames_of(count: int, durations: Any, start: float = 0.0) -> Frames:
    """One after the other, from `start`. Without `durations`, they are equal and have no times."""
    if durations is None:
        return Frames(exposures=[1.0] * count)
    seconds = read_durations(durations)
    if len(seconds) != count:
        raise InputError(f"frame_durations should be {count}, one a frame, but are {len(seconds)}")
    return Frames.timed(start + np.cumsum(seconds) - seconds, seconds)


def read_durations(given: Any) -> list[float]:
    """Numbers, or a text such as "6x10,4x60"."""
    seconds: list[float] = []
    try:
        for part in given.split(",") if isinstance(given, str) else np.ravel(given):
            *times, length = re.split("[xX*]", str(part), maxsplit=1)
            seconds += [float(length)] * min(int(times[0]) if times else 1, MOST_FRAMES + 1)
    except ValueError:
        seconds = []
    if not 0 < len(seconds) <= MOST_FRAMES or not all(0 < each < np.inf for each in seconds):
        raise InputError(
            f"frame_durations should be up to {MOST_FRAMES} positive seconds, such as 6x10,4x60, "
            f"but are {given!r:.60}"
        )
    return seconds
