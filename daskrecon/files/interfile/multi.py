"""STIR's Multi header, which names the header of each time frame."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.base import Reading, first_bytes
from daskrecon.files.interfile.frames import stacked_windows
from daskrecon.files.interfile.header import Header, is_interfile, normalized
from daskrecon.files.text import decode, lines_of
from daskrecon.models.metadata import MOST_FRAMES, Frames


def is_multi(head: bytes) -> bool:
    said = (normalized(line.partition(";")[0]) for line in lines_of(decode(head))[:32])
    return next(filter(None, said), "") == "multi:="


def read_multi(header: Header, read: Callable[[Path], Reading]) -> Reading:
    count = header.whole("total number of data sets", most=MOST_FRAMES)
    if (named := len(header.each("data set"))) != count:
        raise header.error(f"'total number of data sets' is {count}, but it names {named}")
    paths = [_data_set(header, at + 1) for at in range(count)]
    readings = [*map(read, paths)]
    reading = readings[0]
    for path, own in zip(paths, readings, strict=True):
        if own.events or own.frames:
            raise header.error(f"each data set should be one sinogram, which {path.name} is not")
        if what := _difference(reading, own):
            raise header.error(f"its frames should be alike, but {path.name} has another {what}")
        reading.missing = reading.missing or own.missing
        for conflict in own.conflicts:
            is_of_values = conflict.what in own.value_doubts
            (reading.doubt_values if is_of_values else reading.conflict)(*conflict)
    if count == 1:
        return reading
    reading.frames = _frames(readings)
    reading.windows = stacked_windows(readings)
    has_delayed = all(each.delayed for each in readings)
    reading.delayed = [each.delayed[0] for each in readings] if has_delayed else []
    return reading


def _data_set(header: Header, number: int) -> Path:
    name = header.text(f"data set [{number}]")
    if name is None or (path := header.beside(name)) is None:
        raise header.error(f"'data set[{number}]' should name a header, but {name} is missing")
    if not is_interfile(first_bytes(path)):
        raise InputError(f"{path} should be the Interfile header of one frame, but is not")
    return path


def _difference(first: Reading, other: Reading) -> str | None:
    def traits(reading: Reading) -> dict[str, object]:
        return {
            "shape": [each.counts.shape for each in reading.windows],
            "energy window": [each.ranges for each in reading.windows],
            "geometry": {name: np.ravel(each).tolist() for name, each in reading.geometry.items()},
            "position of the patient or the bed": (reading.placement, reading.timing.bed),
            "nuclide": reading.nuclides,
        }

    own = traits(first)
    return next((what for what, value in traits(other).items() if value != own[what]), None)


def _frames(readings: list[Reading]) -> Frames:
    timings, reading = [each.timing for each in readings], readings[0]
    durations = np.array([each.duration or 0 for each in timings])
    if not durations.all():
        reading.conflict("a time frame has no 'image duration (sec)'", "frame_durations")
        return Frames(exposures=[1.0] * len(readings))
    starts = durations.cumsum() - durations
    if (zero := timings[0].zero) and all(each.start for each in timings):
        starts = np.array([((each.start or zero) - zero).total_seconds() for each in timings])
    else:
        reading.assume("not every frame says when it began, so they follow one another")
    if not np.ptp(starts):
        reading.assume("the data sets all begin at one time, so they are taken for gates")
        return Frames(exposures=durations / durations[0], gated=True)
    return Frames.timed(starts, durations)
