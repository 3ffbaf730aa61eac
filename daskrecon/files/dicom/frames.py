"""The gates or the time frames of a DICOM NM scan, or of an image."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.dicom.header import first, term, values_of
from daskrecon.files.dicom.identity import started_at
from daskrecon.models.metadata import MOST_FRAMES, Frames

GATES = "RRIntervalVector", "TimeSlotVector"
PHASES = "PhaseVector", "TimeSliceVector"
_OUR_START = re.compile(r"frame \d+, (\S+) to")  # in the Image Comments that we write


class Moment(NamedTuple):
    """Which gate or time frame a slice of an image is of."""

    key: tuple[Any, ...] = ()  # the same for a volume's slices, and in the order of time
    times: tuple[float, float] | None = None  # the start and the duration, in seconds


def moments(dataset: Any, path: Path, count: int) -> list[Moment]:
    """Of each of the `count` slices in an image's file."""
    if "TimeSlotVector" in dataset:
        intervals, slots = (_vector(dataset, path, count, name) for name in GATES)
        times = {
            key: (_gates(dataset, key[0], np.array(key[1:]), Reading("DICOM")).times or [None])[0]
            for key in {*zip(intervals, slots, strict=True)}
        }
        return [Moment(key, times[key]) for key in zip(intervals, slots, strict=True)]
    if term(dataset, "SeriesType") in ("DYNAMIC", "GATED"):
        # PET numbers its images through all slices of one frame, and then of the next.
        index, slices = first(dataset, "ImageIndex"), first(dataset, "NumberOfSlices")
        clock = (float(first(dataset, name, 0)) for name in ("FrameReferenceTime", "TriggerTime"))
        return [Moment(((index - 1) // slices,) if index and slices else (*clock,))] * count
    if "DASKRECON" in term(dataset, "Manufacturer"):
        start = _OUR_START.match(first(dataset, "ImageComments", ""))
        duration = first(dataset, "AcquisitionDuration")
        own = (float(start[1]), float(duration)) if start and duration else None
        return [Moment((int(first(dataset, "InstanceNumber", 0)),), own)] * count
    # Only a whole volume's time tells a frame, as a CT's slices each have their own.
    began = started_at(dataset) if count > 1 else None
    return [Moment(began.timetuple()[:6] if began else ())] * count


def frame_numbers(dataset: Any, path: Path, count: int, reading: Reading) -> Array:
    """Each of the `count` images' gate or time frame from zero, or -1 if it is left out."""
    intervals, slots, phases, slices = (_vector(dataset, path, count, n) for n in (*GATES, *PHASES))
    is_gated, is_dynamic = np.ptp(slots) > 0, np.ptp(phases) + np.ptp(slices) > 0
    if is_gated and is_dynamic:
        raise InputError(f"{path} is both gated and dynamic; export it with one of them added up")
    if np.ptp(intervals):
        reading.conflict("of its several R-R windows, only the first one's beats are used")
    kept, numbers = intervals == intervals.min(), np.full(count, -1)
    keys, numbers[kept] = np.unique(
        np.stack([slots, phases, slices])[:, kept], axis=1, return_inverse=True
    )
    if is_gated:
        reading.frames = _gates(dataset, int(intervals.min()), keys[0], reading)
    elif is_dynamic:
        reading.frames = _phases(dataset, keys[1:], reading)
    return numbers


def _vector(dataset: Any, path: Path, count: int, name: str) -> Array:
    return from_zero(values_of(dataset, name) or [1] * count, name, path, count, MOST_FRAMES)


def from_zero(values: list[int], name: str, path: Path, count: int, most: int) -> Array:
    """A vector that numbers each of the `count` images from 1 to `most`."""
    low, high = min(values, default=0), max(values, default=0)
    if len(values) != count or not 1 <= low <= high <= most:
        raise InputError(
            f"{path} has {count} frames, so its {name} should have as many numbers from 1 to "
            f"{most}, but it has {len(values)}, from {low} to {high}"
        )
    return np.array(values) - 1


def _gates(dataset: Any, interval: int, slots: Array, reading: Reading) -> Frames:
    gated: Any = next(iter(values_of(dataset, "GatedInformationSequence")[interval:]), {})
    data = first(gated, "DataInformationSequence", {})
    items = values_of(data, "TimeSlotInformationSequence")
    spent = [float(first(items[at], "TimeSlotTime", 0)) if at < len(items) else 0 for at in slots]
    if not min(spent) > 0:
        reading.assume("each gate is taken to have had the same time, as no Time Slot Time says")
        spent = [1.0] * len(slots)
    step, delay = (
        float(first(*each, 0)) / 1000 for each in ((data, "FrameTime"), (gated, "TriggerTime"))
    )
    times = [(delay + at * step, step) for at in slots] if step > 0 else None
    return Frames(exposures=np.divide(spent, spent[0]), times=times, gated=True)


def _phases(dataset: Any, keys: Array, reading: Reading) -> Frames:
    items, starts, durations, clock = values_of(dataset, "PhaseInformationSequence"), [], [], 0.0
    for phase in np.unique(keys[0]):
        item, own = items[phase] if phase < len(items) else {}, keys[1, keys[0] == phase]
        names = "PhaseDelay", "ActualFrameDuration", "PauseBetweenFrames"
        delay, length, pause = (float(first(item, name, 0)) / 1000 for name in names)
        if not length > 0:
            reading.conflict("a phase has no Actual Frame Duration", "frame_durations")
            return Frames(exposures=[1.0] * keys.shape[1])
        starts += [clock + delay + at * (length + pause) for at in own]
        durations += [length] * len(own)
        clock = starts[-1] + length
    return Frames.timed(starts, durations)
