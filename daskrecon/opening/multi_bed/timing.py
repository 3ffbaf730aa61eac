"""Beds and photopeaks on one clock, in the units of the earliest."""

import datetime
import itertools
from collections.abc import Sequence

from daskrecon.data.measurement import Measurement
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.models.clock import NO_DATE, Clock, Interval
from daskrecon.opening.multi_bed.consistency import SEPARATE, JoinedInput
from daskrecon.opening.options import ScanOptions

_ONE_VISIT, _DAY = datetime.timedelta(hours=6), datetime.timedelta(days=1)
# Of the shorter one: lists that overlap by more than this each count from a zero of their own.
_MOST_OVERLAP = 0.05


def delays_of(pieces: Sequence[JoinedInput]) -> list[float] | None:
    """The second of the common clock at which each one's own began. None if it cannot be told."""
    spans = [_span(each.scan) for each in pieces]
    delays = _since_first([zero for each in pieces if (zero := each.scan.clock.zero)])
    if any(span.start is None for span in spans) or 0 < len(delays) < len(pieces):
        return None
    if delays:
        return delays
    for (one, a), (other, b) in itertools.combinations(zip(pieces, spans, strict=True), 2):
        shared = min(a.stop, b.stop) - max(a.start or 0, b.start or 0)
        shorter = min(a.duration or 0, b.duration or 0)
        if one.source != other.source and shared > _MOST_OVERLAP * shorter:
            return None
    return [0.0] * len(pieces)


def _since_first(zeros: Sequence[datetime.datetime]) -> list[float]:
    """Without dates, they began within a day."""
    is_dated = all(zero.year > NO_DATE.year for zero in zeros)
    tried = ([z - first if is_dated else (z - first) % _DAY for z in zeros] for first in zeros)
    delays = min((each for each in tried if not min(each)), key=max, default=[])
    if delays and max(delays) > _ONE_VISIT:
        raise InputError(
            f"the scans do not belong together: they began {max(delays)} apart{SEPARATE}"
        )
    return [each.total_seconds() for each in delays]


def _span(scan: Scan) -> Interval:
    return Interval.spanning([each.interval for each in scan.measurements])


def start_of(piece: JoinedInput, delay: float) -> float:
    return delay + (_span(piece.scan).start or 0)


def on_one_clock(
    pieces: Sequence[JoinedInput],
    delays: Sequence[float] | None,
    options: ScanOptions,
    notes: list[str],
) -> tuple[list[list[Measurement]], Clock, float | None]:
    """Each piece's measurements, the clock and the calibration. `pieces` run from head to foot."""
    scans, shifts = [each.scan for each in pieces], delays or [0.0] * len(pieces)
    starts = [*map(start_of, pieces, shifts)]
    earliest = starts.index(min(starts)) if delays else 0
    first = scans[earliest]
    reference = first.clock.reference + shifts[earliest]
    life = _half_life(pieces, delays and starts, options, notes)
    by_seconds = _scales_by_seconds(pieces, bool(delays), notes)
    moved = []
    for scan, shift in zip(scans, shifts, strict=True):
        shift = shift if delays else reference - scan.clock.reference
        scale = (first.facts.calibration or 1) / (scan.facts.calibration or 1)
        moved.append([_moved(m, scan.clock, shift, scale, by_seconds) for m in scan.measurements])
    unit = first.clock.seconds if by_seconds else None
    zero = min((each.clock.zero for each in scans if each.clock.zero), default=None)
    clock = first.clock.replace(zero=zero, reference=reference, seconds=unit, half_life=life)
    return moved, clock, options.calibration or first.facts.calibration


def _scales_by_seconds(pieces: Sequence[JoinedInput], is_timed: bool, notes: list[str]) -> bool:
    """Beds with calibrations of their own have their counting times in those."""
    units = [each.scan.clock.seconds or 0 for each in pieces]
    if len({each.scan.facts.calibration for each in pieces}) > 1:
        return False
    if not all(units):
        if any(units):
            warn("not every bed says how long its views are, so all are taken to be equal")
        elif len({each.source for each in pieces}) > 1:
            notes.append("no bed says how long its views are, so all are taken to be equal")
    elif len({round(each, 1) for each in units}) > 1 and not is_timed:
        notes.append(
            "the beds do not say which is the earliest, so the units and any calibration are those "
            f"of the one nearest the head, {pieces[0].name}, which counted for {units[0]:g} s"
        )
    return all(units)


def _moved(
    own: Measurement, clock: Clock, shift: float, scale: float, by_seconds: bool
) -> Measurement:
    interval = own.interval
    if interval.start is not None:
        interval = interval.replace(start=interval.start + shift)
    if not by_seconds:
        scale *= clock.replace(half_life=None).exposure(interval)
        interval = interval.replace(seconds=None)
    return own.replace(interval=interval, sensitivity=own.sensitivity * scale)


def _half_life(
    pieces: Sequence[JoinedInput],
    starts: Sequence[float] | None,
    options: ScanOptions,
    notes: list[str],
) -> float | None:
    applied = {each.scan.clock.half_life for each in pieces} - {None}
    if len(applied) > 1:
        raise InputError(f"the scans do not belong together: they differ in half-life{SEPARATE}")
    life, stated = next(iter(applied), None), pieces[0].scan.provenance
    if len({each.source for each in pieces}) == 1:
        return life
    if not life and stated.decay_doubt:
        warn(stated.decay_doubt)
    if not (life or stated.half_life):
        return None
    if not starts:
        if options.half_life and not any(each.scan.lists for each in pieces):
            raise InputError("decay between beds needs the time of each; leave out --half-life")
        warn(
            "not every bed says when it began on one clock, so decay between them is not corrected"
        )
        return life
    life = life or stated.half_life
    if len(set(starts)) < len({each.place for each in pieces}):
        # Relative times of zero count from each file's own start.
        tell = warn if pieces[0].scan.clock.zero == datetime.datetime.min else notes.append
        tell("several beds are said to begin at one time, so decay between them is not corrected")
    notes.append(f"decay since the first bed began is corrected, for a half-life of {life:g} s")
    return life
