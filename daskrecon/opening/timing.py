"""A scan's measurements in time: its frames, its time range, and the clock that they share."""

import dataclasses

from daskrecon.data.frames import Stack, by_frame, frames_of, read_durations
from daskrecon.data.measurement import Measured, placed_in
from daskrecon.data.merging import added
from daskrecon.data.scan import Scan
from daskrecon.data.shapes import fit_counts
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Reading
from daskrecon.files.nuclides import half_life_of
from daskrecon.geometry.base import Geometry
from daskrecon.models.clock import Clock, Interval
from daskrecon.models.metadata import Frames
from daskrecon.opening.inputs import read_geometry, read_slices
from daskrecon.opening.options import ScanOptions
from daskrecon.stores.events import EventCounts, events_of

# A list is taken to cover a time that lies within so many events' spacing of its ends.
_SLACK_EVENTS = 10


def find_frames(reading: Reading, options: ScanOptions) -> None:
    """Sets a bare array's `stack`. The reading's counts are then those that stand for all."""
    if reading.stack is None and reading.counts is not None and not options.events:
        stated = reading.geometry if options.geometry is None else read_geometry(options.geometry)
        is_timed = stated.get("time_bins") or stated.get("preset") in ("mct", "discovery-mi")
        axes = 3 + bool(is_timed and stated.get("time_bins", 1))
        reading.stack = None if reading.earlier else by_frame(reading.counts, "counts", axes)
        if reading.stack and options.axes is None:
            reading.assume(f"the first axis is taken for {len(reading.stack)} frames")
    if reading.stack and not reading.earlier:
        is_emission = options.blank is None and "blank" not in reading.scan and not options.kind
        is_emission |= options.kind == "emission"
        reading.counts = added(reading.stack) if is_emission else reading.stack[0]


def measure(reading: Reading, geometry: Geometry, options: ScanOptions, decays: bool) -> Measured:
    """A file's times become intervals here, and the meaning of its calibration the clock's unit."""
    earlier, timing = reading.earlier, reading.timing
    if earlier and options.frame_durations is None:
        measured = _again(earlier, reading, geometry, options)
    else:
        zero = timing.zero or timing.start
        start = (timing.start - zero).total_seconds() if timing.start and zero else None
        whole = Interval(start=start, duration=timing.duration, seconds=timing.seconds)
        clock = Clock(zero=zero, reference=start or 0, seconds=timing.seconds)
        clock = earlier.clock if earlier else clock
        if (events := events_of(reading.counts)) and not reading.stack:
            clock = clock if earlier else clock.replace(zero=timing.start)
            measured = _of_list(events, geometry, clock, reading, options)
        else:
            counts, frames = reading.stack or [reading.counts], _stated_frames(reading, options)
            measured = Measured.of(counts, geometry, frames, whole, clock)
        measured = _with_terms_of(earlier, measured) if earlier else measured
    return _with_decay(measured, reading, options, decays)


def _stated_frames(reading: Reading, options: ScanOptions) -> Frames | None:
    stated = reading.frames
    if not reading.stack or (stated and options.frame_durations is None):
        return stated if reading.stack else None
    frames = frames_of(len(reading.stack), options.frame_durations)
    return frames.replace(gated=bool(stated and stated.gated))


def _of_list(
    events: EventCounts, geometry: Geometry, clock: Clock, reading: Reading, options: ScanOptions
) -> Measured:
    if not events.is_timed:
        if cutting := options.given("time_range", "frame_durations"):
            raise InputError(
                f"{', '.join(cutting)} needs each event's time, and this list has none"
            )
        return Measured.of([reading.counts], geometry, None, Interval(), Clock())
    if options.time_range is not None:
        events = dataclasses.replace(events, time_range=_time_range(options, events))
    asked = _asked_spans(events, options)
    (first, last), (start, stop) = events.clock, events.time_range or events.clock
    parts = [dataclasses.replace(events, time_range=(a, min(b, stop))) for a, b in asked]
    slack = 1 + _SLACK_EVENTS * (last - first) / max(1, sum(events.sizes))
    is_late, unit = first - start > slack, parts[0].seconds
    is_cut = options.given("time_range", "frame_durations")
    is_short = is_cut and (is_late or asked[0][1] - min(last, stop) > slack)
    length = (asked[0][1] - start) / 1000 if is_short else None
    if reading.earlier and reading.earlier.facts.calibration and not options.calibration:
        unit = clock.seconds or unit  # what that calibration is for
    elif not (options.calibration or reading.scan.get("calibration")):
        clock = clock.replace(asked=length)
    elif is_cut:
        what = "time range" if options.frame_durations is None else "first frame"
        note = f"the calibration is that of the {what}, not of all {(last - first) / 1000:g} s"
        if length:
            note += f"; the list covers {unit:g} of its {length:g} s, which is allowed for"
        unit, clock = length or unit, clock.replace(asked=None)
        reading.assume(note)
    if options.frame_durations is None:
        whole = Interval(
            start=max(start, first) / 1000, duration=events.seconds, seconds=events.seconds
        )
        clock = clock.replace(reference=start / 1000 if is_late else whole.start, seconds=unit)
        return Measured.of([events.lazy()], geometry, None, whole, clock)
    starts = [max(a, first if is_late else a) / 1000 for a, _ in asked]
    frames = Frames(
        exposures=[each.seconds / unit for each in parts],
        times=[(a, each.seconds) for a, each in zip(starts, parts, strict=True)],
        reference=start / 1000,
    )
    reading.stack = Stack(each.lazy() for each in parts)
    return Measured.of(reading.stack, geometry, frames, Interval(), clock)


def _asked_spans(events: EventCounts, options: ScanOptions) -> list[tuple[int, int]]:
    """In ms: of each frame, or of all."""
    start, stop = events.time_range or events.clock
    if options.frame_durations is None:
        return [(start, stop)]
    count = len(read_durations(options.frame_durations))
    times = frames_of(count, options.frame_durations, start / 1000).times or ()
    spans = [(round(1000 * a), round(1000 * (a + d))) for a, d in times]
    if spans[-1][0] >= min(stop, events.clock[1]):
        raise InputError(
            f"the last frame should begin within the list's {events.seconds:g} seconds, but "
            f"begins after {(spans[-1][0] - start) / 1000:g}; correct --frame-durations"
        )
    if any(max(a, events.clock[0]) >= b for a, b in spans):
        raise InputError(
            "a list's frames should each have a millisecond or more of it; correct "
            "--frame-durations or --time-range"
        )
    return spans


def _time_range(options: ScanOptions, events: EventCounts) -> tuple[int, int]:
    given = options.time_range
    if options.duration:
        raise InputError("a --time-range has its own length; leave out --duration")
    try:
        ends = [
            None if end in (None, "") else float(end)
            for end in (given.split(":") if isinstance(given, str) else given)
        ]
        start, stop = (
            own if end is None else round(1000 * end)
            for end, own in zip(ends, events.clock, strict=True)
        )
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"time_range should be A:B in seconds, but is {given!r:.40}") from None
    if max(start, events.clock[0]) >= min(stop, events.clock[1]):
        own, asked = (f"{a / 1000:g}:{b / 1000:g}" for a, b in (events.clock, (start, stop)))
        raise InputError(f"time_range should meet the list's {own} seconds, but is {asked}")
    return start, stop


def _again(earlier: Scan, reading: Reading, geometry: Geometry, options: ScanOptions) -> Measured:
    """Its other arrays are among the reading's, so that options can replace them."""
    fit_counts(reading.counts, geometry)
    if (earlier.is_joined or geometry.name == "joint") and options.geometry is not None:
        raise InputError("joined scans each have a geometry of their own; leave out --geometry")
    own = [
        each.replace(arrays={"counts": each.counts}, unknown=at)
        for at, frame in enumerate(earlier.by_frame)
        for each in frame
    ]
    if earlier.is_joined and options.efficiency is not None:
        own = [each.replace(interval=Interval(), sensitivity=1.0) for each in own]
        if any(earlier.exposure(each) != 1 for each in earlier.measurements):
            reading.conflict(
                "--efficiency replaces the scan's own, which holds the factors of its beds or "
                "photopeaks; to have both, open its files again"
            )
    clock, frames = earlier.clock, earlier.facts.frames
    if options.calibration and clock.asked and clock.seconds:
        share = clock.seconds / clock.asked
        frames = frames and frames.replace(exposures=[share * each for each in frames.exposures])
        clock = clock.replace(seconds=clock.asked, asked=None)
    return Measured(placed_in(geometry, own), clock, earlier.facts.flat, frames)


def _with_terms_of(earlier: Scan, measured: Measured) -> Measured:
    """Of a scan that is given other times, or whose list is cut into frames only now."""
    own = earlier.measurements
    is_cut = len(own) < len(measured.measurements)
    if earlier.is_joined or (is_cut and "background" in earlier.corrections.values()):
        raise InputError(
            "this scan's beds or its randoms are those of its times as they are; open its files "
            "again with --frame-durations"
        )
    if is_cut and "background" in earlier.layers:
        warn("the scan's background is now taken as that of each frame; pass --background anew")
    pairs = zip(
        measured.measurements, own * len(measured.measurements) if is_cut else own, strict=True
    )
    return measured._replace(measurements=[new.replace(terms=old.terms) for new, old in pairs])


def _with_decay(
    measured: Measured, reading: Reading, options: ScanOptions, decays: bool
) -> Measured:
    own, life = measured.measurements, options.half_life or measured.clock.half_life
    if options.half_life is not None:
        Clock(half_life=options.half_life)
    if measured.frames and measured.frames.decays:
        life = life or (_own_half_life(reading) if decays and not reading.earlier else None)
    elif options.duration is not None:
        measured = _with_duration(measured, reading, options)
        if not (life or options.singles is not None or options.is_joined):
            raise InputError("decay needs both --half-life and --duration, in seconds")
    elif options.half_life and not (own[0].interval.duration or options.is_joined):
        if not own[0].events:
            raise InputError("decay needs both --half-life and --duration, in seconds")
        reading.conflict("--half-life has no effect without --duration, or the events' times")
    if options.half_life and reading.earlier and not _has_one_clock(reading.earlier):
        reading.conflict("the beds are not on one clock, so decay between them is not corrected")
    return measured._replace(clock=measured.clock.replace(half_life=life))


def _with_duration(measured: Measured, reading: Reading, options: ScanOptions) -> Measured:
    own, clock, earlier = measured.measurements, measured.clock, reading.earlier
    if earlier and earlier.is_joined and all(each.interval.duration for each in own):
        reading.conflict("--duration has no effect on joined scans, which each have their own")
        return measured
    if earlier and not (earlier.is_joined or clock.half_life):  # as at its own start
        clock = clock.replace(reference=own[0].interval.start or 0)
    own = [m.replace(interval=m.interval.replace(duration=options.duration)) for m in own]
    return measured._replace(measurements=own, clock=clock)


def _has_one_clock(scan: Scan) -> bool:
    beds = [each for each in scan.by_frame[0] if each.placement and not each.placement.peak]
    return len({each.interval.start for each in beds}) == len(beds)


def _own_half_life(reading: Reading) -> float | None:
    life, doubt = half_life_of(reading)
    if doubt:
        reading.conflict(doubt)
    elif not (life or reading.nuclides or reading.timing.is_decay_corrected):
        reading.assume("no nuclide is stated, so decay is not corrected; see --half-life")
    if life:
        reading.assume(
            f"decay is corrected for a half-life of {life:g} s; --half-life overrides it"
        )
    return life


def selected(scan: Scan, options: ScanOptions) -> Scan:
    """The frames that the options ask for: one of them as a scan without frames."""
    asked, frames = options.given("frames", "sum_frames", "frame_durations"), options.frames
    if asked and not scan.facts.frames:
        raise InputError(f"{next(iter(asked))} is for gates or time frames, but this scan has none")
    if frames is None or scan.facts.frames is None:
        return scan
    count, is_one = scan.facts.frames.count, str(frames).isdigit()
    start, stop = read_slices((frames, int(frames) + 1) if is_one else frames, count, "frames")
    if not 0 <= start < stop <= count:
        raise InputError(f"frames should lie within 0:{count}, but are {frames}")
    kept = [each for frame in scan.by_frame[start:stop] for each in frame]
    labels = None if is_one else scan.facts.frames.selected(range(start, stop))
    return scan.with_measurements(kept, frames=labels)
