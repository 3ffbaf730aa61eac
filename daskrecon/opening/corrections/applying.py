"""Applying the corrections to each measurement, and the rule for options that have no effect."""

import dataclasses
from typing import Any

from daskrecon.data.merging import is_of_each_frame
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.base import EnergyWindow, Reading
from daskrecon.opening.corrections import CORRECTIONS
from daskrecon.opening.corrections.base import Opened
from daskrecon.opening.options import NEEDS, ScanOptions


def check_needs(opened: Opened) -> None:
    """An option that would change nothing is refused, or warned of."""
    for name, needs in NEEDS.items():
        value, default = getattr(opened.options, name), ScanOptions.model_fields[name].default
        if value is None or (default is not None and value == default):
            continue
        if unmet := next((need for need in needs if not need.holds(opened)), None):
            said = f"--{name.replace('_', '-')} has no effect without {unmet.what}"
            if unmet.refused:
                raise InputError(said)
            opened.reading.conflict(said)


def check_repeats(earlier: Scan, reading: Reading, options: ScanOptions) -> None:
    """For a scan that is opened again, of options that would undo or repeat what it has had."""
    for name, role in earlier.corrections.items():
        asking = [n for each in CORRECTIONS if each.name == name for n in each.asked_by]
        again = options.given(*asking)
        if options.given(role) and not again:
            reading.conflict(
                f"--{role} replaces the scan's own, which holds the {name}; to have both, open "
                "its file again"
            )
        elif again and not options.given(role):
            raise InputError(
                f"this scan has its {name} already, in its {role}; leave out "
                f"--{next(iter(again)).replace('_', '-')}, or open its file again for another"
            )


def with_terms(scan: Scan, whole: Scan, reading: Reading, options: ScanOptions) -> Scan:
    """`scan` has some of the frames of the `whole`, under their numbers there."""
    measurements, shared = [], dict[Any, Any]()
    for measurement, part in zip(scan.measurements, scan.parts(), strict=True):
        own = _of_frame(reading, measurement.unknown) if whole.facts.frames else reading
        for name, _, _, role, term, _ in CORRECTIONS:
            key = name, measurement.part, None if role == "efficiency" else measurement.unknown
            if term and key not in shared:
                shared[key] = term(Opened(part, own, options, whole))
            if term and shared[key] is not None:
                measurement = measurement.with_term(name, role, shared[key])
        measurements.append(measurement)
    return scan.with_measurements(measurements)


def finished(scan: Scan, whole: Scan, reading: Reading, options: ScanOptions) -> Scan:
    if options.sum_frames and scan.facts.frames:
        if is_of_each_frame(scan.by_frame, "mu_map"):
            reading.conflict("the frames' maps differ, so their sum is corrected only roughly")
        scan = scan.summed()
    for finish in filter(None, (each.finish for each in CORRECTIONS)):
        scan = finish(Opened(scan, reading, options, whole))
    return scan


def _of_frame(reading: Reading, at: int) -> Reading:
    """It shares the reading's notes."""
    own = [EnergyWindow(w.stack[at], w.ranges, w.name) if w.stack else w for w in reading.windows]
    peak = next((a for a, b in zip(own, reading.windows, strict=True) if b is reading.window), None)
    return dataclasses.replace(reading, windows=own, window=peak, frame=at)
