"""A scan's gates or time frames: found in its file or cut from its list, selected and summed."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from daskrecon.data.frames import Stack, added, by_frame, frames_of, read_durations
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.base import Reading, Window
from daskrecon.files.nuclides import half_life_of
from daskrecon.files.options import ScanOptions
from daskrecon.opening.inputs import read_geometry, read_slices

# Adds what each frame has of its own, such as its scatter.
Completion = Callable[[Scan, Reading], Scan]


def find_frames(reading: Reading, options: ScanOptions) -> None:
    """Sets a bare array's `stack`. The reading's counts are then those that stand for all."""
    if reading.stack is None and reading.counts is not None and not options.events:
        stated = reading.geometry if options.geometry is None else read_geometry(options.geometry)
        is_timed = stated.get("time_bins") or stated.get("preset") in ("mct", "discovery-mi")
        reading.stack = by_frame(
            reading.counts, "counts", 3 + bool(is_timed and stated.get("time_bins", 1))
        )
        if reading.stack and options.axes is None:
            reading.assume(f"the first axis is taken for {len(reading.stack)} frames")
    if reading.stack:
        is_emission = options.blank is None and "blank" not in reading.scan and not options.kind
        is_emission |= options.kind == "emission"
        reading.counts = added(reading.stack) if is_emission else reading.stack[0]


def take_stacks(fields: dict[str, Any], axes: int) -> dict[str, Stack]:
    """Takes out of a scan's keywords the sinograms that differ from frame to frame."""
    names = fields.keys() & {"background", "efficiency"}
    stacks = {name: stack for name in names if (stack := by_frame(fields[name], name, axes))}
    for name in stacks:
        del fields[name]
    return stacks


def with_frames(
    scan: Scan,
    stacks: Mapping[str, Stack],
    reading: Reading,
    options: ScanOptions,
    complete: Completion,
) -> Scan:
    counts, timing = reading.stack, reading.frames
    if options.frame_durations is not None and (events := scan.events) and not counts:
        start, stop = events.time_range or events.clock
        timing = frames_of(
            len(read_durations(options.frame_durations)), options.frame_durations, start / 1000
        )
        spans = [(round(1000 * a), min(stop, round(1000 * (a + d)))) for a, d in timing.times or ()]
        if spans[-1][0] >= min(stop, events.clock[1]):
            raise InputError(
                f"the last frame should begin within the list's {events.seconds:g} seconds, but "
                f"begins after {(spans[-1][0] - start) / 1000:g}; correct --frame-durations"
            )
        if any(a >= b for a, b in spans):
            raise InputError(
                "a list's frames should last a millisecond or more; correct --frame-durations"
            )
        parts = [dataclasses.replace(events, time_range=span) for span in spans]
        timing = type(timing).timed([a / 1000 for a, _ in spans], [each.seconds for each in parts])
        timing = timing.replace(reference=start / 1000)
        counts = Stack(each.lazy() for each in parts)
    elif counts and (timing is None or options.frame_durations is not None):
        timing = frames_of(len(counts), options.frame_durations).replace(
            gated=bool(timing and timing.gated)
        )
    if not counts or timing is None:
        if unused := [*options.given("frames", "sum_frames", "frame_durations"), *stacks]:
            raise InputError(f"{unused[0]} is for gates or time frames, but this scan has none")
        return complete(scan, reading)
    for name, stack in stacks.items():
        if len(stack) != len(counts):
            raise InputError(
                f"{name} should have the scan's {len(counts)} frames, not {len(stack)}"
            )
    if options.background is not None and "background" not in stacks:
        reading.assume("the background is taken as that of each frame, and not of their sum")
    wanted, is_one = _wanted(options.frames, len(counts))
    if timing.decays and scan.kind == "emission":
        life = options.half_life or reading.scan.get("half_life") or _own_half_life(reading)
        scan = scan.changed(facts=scan.facts.replace(half_life=life, duration=None))
    frames = []
    for at in wanted:
        own = {name: stack[at] for name, stack in stacks.items()}
        frame = scan.with_layers(counts=counts[at], **own)
        if "efficiency" in own and reading.weights is not None:
            frame = frame.with_layers(efficiency=reading.weights * frame.layers["efficiency"])
        if reading.frame_corrections:
            frame.corrections = reading.frame_corrections[at]
        frames.append(complete(frame, _of_frame(reading, at)))
    scan = scan.with_frames(frames, timing.selected(wanted))
    return scan.frame(0) if is_one else scan.summed() if options.sum_frames else scan


def _own_half_life(reading: Reading) -> float | None:
    known = reading.acquisition
    life, doubt = (None, None) if known else half_life_of(reading)
    if doubt:
        reading.conflict(doubt)
    elif not (life or known or reading.nuclides or reading.timing.is_decay_corrected):
        reading.assume("no nuclide is stated, so decay is not corrected; see --half-life")
    if life:
        reading.assume(
            f"decay is corrected for a half-life of {life:g} s; --half-life overrides it"
        )
    return life


def _wanted(frames: Any, count: int) -> tuple[range, bool]:
    is_one = frames is not None and str(frames).isdigit()
    given = (frames, int(frames) + 1) if is_one else ":" if frames is None else frames
    start, stop = read_slices(given, count, "frames")
    if not 0 <= start < stop <= count:
        raise InputError(f"frames should lie within 0:{count}, but are {frames}")
    return range(start, stop), is_one


def _of_frame(reading: Reading, at: int) -> Reading:
    """It shares the reading's notes."""
    own = [Window(w.stack[at], w.ranges, w.name) if w.stack else w for w in reading.windows]
    peak = next((a for a, b in zip(own, reading.windows, strict=True) if b is reading.window), None)
    return dataclasses.replace(reading, windows=own, window=peak, frame=at)
