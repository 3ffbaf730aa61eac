"""One list of events that lies in several files."""

import dataclasses
import datetime
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.scanners.pairs.events import LATEST, Batch, EventSource, Remarks
from daskrecon.scanners.pairs.geometry import PairGeometry
from daskrecon.specs import digest

_LONGEST_PAUSE = datetime.timedelta(hours=6)
# A pause between two files is one if it is this share of the list, and lacks this many events.
_PAUSE_SHARE, _PAUSE_EVENTS = 0.005, 20


class Concatenated(EventSource):
    """Each part with the milliseconds by which its clock began later than the first."""

    def __init__(self, parts: Sequence[EventSource], delays: Sequence[int]) -> None:
        self._parts, self._delays = parts, delays
        self.identity = sorted(digest([p.identity, d]) for p, d in zip(parts, delays, strict=True))

    def batches(self, geometry: PairGeometry, remarks: Remarks) -> Iterator[Batch]:
        spans, count = [], 0
        for part, delay in zip(self._parts, self._delays, strict=True):
            ends, earlier, remarks.singles = list[int](), remarks.singles, []
            for batch in part.batches(geometry, remarks):
                latest = max(batch.time.max(initial=0), batch.delayed[2].max(initial=0))
                if delay + int(latest) > LATEST:
                    raise InputError("the files' events should lie within 49 days, but do not")
                if batch.time.size:
                    ends += [delay + int(batch.time.min()), delay + int(batch.time.max())]
                count += len(batch.time)
                later = np.array([[0], [0], [delay]], np.uint32)
                yield batch._replace(time=batch.time + later[2], delayed=batch.delayed + later)
            if ends:
                spans.append((min(ends), max(ends) + 1))
            late = delay / 1000
            remarks.singles = earlier + [(a + late, b + late, r) for a, b, r in remarks.singles]
        if spans:
            remarks.doubt(*_pauses(sorted(spans), count))


def _pauses(spans: list[tuple[int, int]], count: int) -> Iterator[str]:
    whole, reached = np.ptp(spans), spans[0][1]
    for start, stop in spans:
        if (start - reached) / whole > max(_PAUSE_SHARE, _PAUSE_EVENTS / count):
            yield (
                f"the list's files have no events from {reached / 1000:g} to {start / 1000:g} s, "
                "which still count towards its duration; see whether a file is missing"
            )
        reached = max(reached, stop)


def one_list(reading: Reading) -> EventSource:
    parts = reading.events
    if not any(each.has_prompts for each in parts):
        raise InputError(
            "the list has delayed events alone; name the file of the prompts, and these are found "
            "beside it"
        )
    delays = reading.delays or [0] * len(parts)
    return parts[0] if len(parts) == 1 else Concatenated(parts, delays)


def merged(readings: Sequence[tuple[str, Reading]]) -> list[tuple[str, Reading]]:
    """Lists of one scanner at one bed position become one. Each reading comes with its name."""
    groups: dict[Any, list[tuple[str, Reading]]] = {}
    is_timed, visit, before = all(each.timing.zero for _, each in readings), 0, None
    ordered = sorted(readings, key=lambda each: str(each[1].timing.zero)) if is_timed else readings
    for at, (name, reading) in enumerate(ordered):
        setting = _setting(reading) if reading.events else at
        # A bed that comes again after another is a further pass over the body.
        visit, before = visit + (is_timed and setting != before), setting
        groups.setdefault((setting, visit), []).append((name, reading))
    return [group[0] if len(group) == 1 else _as_one(group) for group in groups.values()]


def _setting(reading: Reading) -> str:
    placement = reading.placement and [reading.placement.matrix.tolist(), reading.placement.offset]
    geometry = {name: np.ravel(each).tolist() for name, each in reading.geometry.items()}
    return digest([reading.format, geometry, placement, reading.nuclides])


def _as_one(group: list[tuple[str, Reading]]) -> tuple[str, Reading]:
    zeros = [reading.timing.zero for _, reading in group]
    delays, earliest = [0] * len(group), 0
    if known := [zero for zero in zeros if zero] * all(zeros):
        if max(known) - min(known) > _LONGEST_PAUSE:
            raise InputError(
                f"the lists do not belong together: they began {max(known) - min(known)} apart; "
                "for a result of each, put {name} in the output"
            )
        delays = [round(1000 * (zero - min(known)).total_seconds()) for zero in known]
        earliest = delays.index(0)
    parts: dict[str, tuple[str, EventSource, int]] = {}
    for (name, reading), delay in zip(group, delays, strict=True):
        for part in reading.events:
            # The delayed events beside a list may have been named as well.
            if (key := digest(part.identity)) in parts and part.has_prompts:
                raise InputError(f"{parts[key][0]} and {name} have the same events; name one")
            parts[key] = name, part, delay
    listed = [each for _, each in group if any(part.has_prompts for part in each.events)]
    if len({len(each.events) for each in listed}) > 1:
        raise InputError(
            "some of the list's files have delayed events and others none; see whether one is "
            "missing"
        )
    names = {name for name, _ in group}
    whole = dataclasses.replace(
        group[earliest][1],
        events=[part for _, part, _ in parts.values()],
        delays=[delay for *_, delay in parts.values()],
        assumed=[*dict.fromkeys(note for _, each in group for note in each.assumed)],
        conflicts=[*dict.fromkeys(doubt for _, each in group for doubt in each.conflicts)],
        are_delayed_optional=any(each.are_delayed_optional for each in listed),
        continued_in=next(
            (p for _, each in group if (p := each.continued_in) and str(p) not in names), None
        ),
    )
    whole.assume(f"{len(group)} files are taken as one list, since they lie at one position")
    return group[0][0], whole
