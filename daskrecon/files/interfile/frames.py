"""The time frames or the gates of an Interfile study that has them one after the other."""

import copy
from collections.abc import Callable

import numpy as np

from daskrecon.files.base import EnergyWindow, Reading
from daskrecon.files.interfile.header import Header
from daskrecon.models.metadata import MOST_FRAMES, Frames

_OF_GATES = "gates", "respiratory gates", "cardiac gates"


def read_frames(header: Header, read: Callable[[Header], Reading]) -> Reading:
    counts = {
        name: count
        for name in ("time frames", *_OF_GATES)
        if (count := header.whole(f"number of {name}", default=1, least=0, most=MOST_FRAMES)) > 1
    }
    if not counts:
        return read(header)
    if len(counts) > 1:
        raise header.error(f"it has {' and '.join(counts)}; export it with one of them added up")
    ((name, count),), readings = counts.items(), []
    for at in range(count):
        (own := copy.copy(header)).frame = at, count
        readings.append(read(own))
    reading = readings[0]
    if reading.events or reading.frames:
        raise header.error(f"'number of {name}' should be 1 for a list or a gated SPECT study")
    reading.windows = stacked_windows(readings)
    reading.frames = _timing(header, count, name in _OF_GATES, reading)
    return reading


def stacked_windows(readings: list[Reading]) -> list[EnergyWindow]:
    """Each energy window, with a frame from each of the readings."""
    return [
        EnergyWindow.of_frames([each.windows[at].counts for each in readings], *window[1:3])
        for at, window in enumerate(readings[0].windows)
    ]


def _timing(header: Header, count: int, gated: bool, reading: Reading) -> Frames:
    starts, durations = (
        np.array([header.number(f"image {key} (sec) [{at + 1}]") for at in range(count)], float)
        for key in ("relative start time", "duration")
    )
    if not (durations > 0).all():
        if not gated:
            reading.conflict("a time frame has no 'image duration (sec)'", "frame_durations")
        return Frames(exposures=[1.0] * count, gated=gated)
    if gated:
        return Frames(exposures=durations / durations[0], gated=True)
    return Frames.timed(
        starts if np.isfinite(starts).all() else durations.cumsum() - durations, durations
    )


def read_gates(header: Header, reading: Reading) -> int:
    """Of a GSPECT study; one for any other."""
    if "gspect" not in header.says("type of data"):
        return 1
    keys = "number of images in time window", "number of images in window"
    gates, step = header.whole(*keys, most=MOST_FRAMES), header.number("image duration (sec)") or 0
    times = [(at * step, step) for at in range(gates)] if step > 0 else None
    reading.frames = Frames(exposures=[1.0] * gates, times=times, gated=True) if gates > 1 else None
    return gates
