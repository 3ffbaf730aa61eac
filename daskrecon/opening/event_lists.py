"""A list of events as a scan's counts, and the corrections that go with 3-D PET."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.data.fitting import fit_sinogram
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files import find_format, table
from daskrecon.files.base import Reading
from daskrecon.files.interfile.normalization import has_components, read_components
from daskrecon.files.options import ScanOptions
from daskrecon.files.table.singles import read_singles
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import as_array
from daskrecon.lazy.by_view import one_view
from daskrecon.models.facts import EnergyWindow
from daskrecon.opening.inputs import is_path, read_numbers
from daskrecon.opening.pair_factors import Inverse, ModuleEfficiency, Normalization, Randoms
from daskrecon.opening.second_sinograms import read_layer
from daskrecon.opening.split_lists import one_list
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.pairs.events import Remarks, real_crystals
from daskrecon.scanners.pairs.geometry import PairGeometry
from daskrecon.stores.events import EventCounts, sorted_events
from daskrecon.stores.input_files import note_input
from daskrecon.stores.location import Location

_OF_LISTS = "time_range", "sort_into", "span", "mashing"
_OF_PAIRS = "norm", "singles", "coincidence_window", "energy_window", "energy_resolution"
# A scanner's own list loses a few percent beyond its outermost bins.
_MOST_UNHELD = 0.25
_SHARING_ROUNDS = 3


def sort_list(reading: Reading, geometry: Geometry, options: ScanOptions) -> Remarks | None:
    """Sets the reading's counts, if it has a list."""
    if not reading.events:
        if unused := options.given(*_OF_LISTS):
            raise InputError(f"{', '.join(unused)} is for a list of events, and this input is none")
        return None
    if not isinstance(geometry, PairGeometry):
        raise InputError(
            f"a list needs a cylinder or a table of crystals, not a {geometry.name} geometry"
        )
    folder = None if options.sort_into is None else Location.of(options.sort_into)
    if folder and not folder.is_local:
        raise InputError(f"--sort-into should be a folder on a disk, but is {folder}")
    events, remarks = sorted_events(
        one_list(reading), geometry, Path(folder.url) if folder else None
    )
    if reading.continued_in:
        reading.conflict(
            f"{reading.continued_in.name} is not read, although ROOT goes on in a file of that "
            "name when one is full; name all of the list's files"
        )
    for doubt in remarks.doubts:
        reading.conflict(doubt)
    held = sum(events.sizes)
    if not held + remarks.unheld:
        raise InputError("the list has no prompt events; see whether it is the right file")
    if remarks.unheld:
        lost = (
            f"{remarks.unheld:,} of {held + remarks.unheld:,} prompts lie in no bin of the scanner"
        )
        if remarks.unheld > _MOST_UNHELD * (held + remarks.unheld):
            reading.conflict(
                f"{lost}; see whether its bins, ring differences and time bins are right"
            )
        else:
            reading.assume(f"{lost}, and are left out")
    if (cutting := options.given("time_range", "frame_durations")) and not events.is_timed:
        raise InputError(f"{', '.join(cutting)} needs each event's time, and this list has none")
    if options.time_range is not None and options.duration:
        raise InputError("a --time-range has its own length; leave out --duration")
    if cutting and options.calibration:
        part = "first frame" if options.frame_durations is not None else "time range"
        reading.assume(f"the calibration is that of the {part}, not of all {events.seconds:g} s")
    if options.time_range is not None:
        events = dataclasses.replace(events, time_range=_time_range(options.time_range, events))
    reading.counts, reading.axes_known = events.lazy(), True
    if options.half_life and not options.duration:
        reading.scan["duration"] = events.seconds
    return remarks


def _time_range(given: Any, events: EventCounts) -> tuple[int, int]:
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


def with_corrections(
    scan: Scan, reading: Reading, options: ScanOptions, remarks: Remarks | None
) -> Scan:
    geometry = scan.geometry
    if not isinstance(geometry, PairGeometry):
        if unused := [
            *options.given(*_OF_PAIRS, "randoms"),
            *["scatter sss"] * (options.scatter == "sss"),
        ]:
            raise InputError(
                f"--{unused[0].replace('_', '-')} is for 3-D PET; pass --fully-3d with a sinogram"
            )
        return scan
    if options.norm is not None:
        scan = scan.with_correction(
            "normalization", _normalization(scan, geometry, reading, options)
        )
    elif reading.components is not None and options.efficiency is None:
        scan = scan.with_correction(
            "normalization", ModuleEfficiency(geometry, reading.components).lazy()
        )
    if (
        options.randoms != "none"
        and (factors := _random_factors(scan, geometry, reading, options, remarks)) is not None
    ):
        scan = scan.with_correction("randoms", Randoms(geometry, factors).lazy())
    return _with_scatter_asked(scan, reading, options)


def _normalization(
    scan: Scan, geometry: PairGeometry, reading: Reading, options: ScanOptions
) -> Any:
    if is_path(options.norm) and has_components(path := Path(Location.of(options.norm).url)):
        reading.assume("the normalization's dead time and calibration factor are not applied")
        return Normalization(geometry, read_components(path)).lazy()
    values = as_array(read_layer("norm", options.norm, options, reading, geometry), "norm")
    return Inverse(fit_sinogram(values, "norm", scan.layers["counts"].shape, flat=False)).lazy()


def _random_factors(
    scan: Scan,
    geometry: PairGeometry,
    reading: Reading,
    options: ScanOptions,
    remarks: Remarks | None,
) -> Any:
    events, is_real, remarks = scan.events, real_crystals(geometry), remarks or Remarks()
    from daskrecon.corrections.randoms import fan_sums, fit_factors, singles_factors
    from daskrecon.scanners.registry import pair_scanner_of

    has_delayed = options.singles is None and (reading.delayed or (events and remarks.has_delayed))
    is_given = options.background is not None and not options.randoms
    if has_delayed and is_given and reading.are_delayed_optional:
        reading.assume(
            "the delayed events are not used, since --background may hold the randoms already; "
            "--randoms auto adds them to it"
        )
        return None
    if has_delayed and reading.delayed:
        return _of_delayed_sinogram(reading.delayed[reading.frame or 0], geometry, reading, options)
    if has_delayed and events:
        fans = fan_sums(events.delayed(), len(is_real))
        reading.assume(
            f"randoms are fitted to {int(fans.sum()) // 2:,} delayed events" + _beside(options)
        )
        return fit_factors(
            fans, geometry.crystal_positions(), pair_scanner_of(geometry).partner_sums
        )
    rates = remarks.singles if options.singles is None else _singles(options.singles)
    if rates is None:
        if options.randoms or options.coincidence_window:
            raise InputError(
                "randoms need a list with delayed events or singles, or else --singles; pass your "
                "own estimate as --background"
            )
        return None
    window = options.coincidence_window or remarks.coincidence_window
    seconds = options.duration or (events and events.is_timed and events.seconds)
    if (
        len(rates) != len(is_real)
        or not (np.isfinite(rates) & (rates >= 0)).all()
        or not (window and seconds)
    ):
        raise InputError(
            f"randoms from singles need a rate for each of the {len(is_real)} crystals "
            f"({len(rates)} came), a --coincidence-window in ns, and a --duration unless the "
            "events have times"
        )
    reading.assume(
        f"randoms are from the singles, in a window of {window:.3g} ns" + _beside(options)
    )
    return singles_factors(rates * is_real, window, seconds, options.half_life)


def _singles(given: Any) -> Any:
    is_table = is_path(given) and Path(given).is_file() and find_format(Path(given)) is table.FORMAT
    rates = read_singles(note_input(Path(given))) if is_table else np.ravel(read_numbers(given))
    if len(rates) > 1 and (not rates.any() or (np.diff(rates) == 1).all()):
        raise InputError(
            "--singles should have each crystal's counts a second, but has "
            f"{'their numbers' if rates.any() else 'zeros'} alone; give the column of the rates"
        )
    return rates


def _of_delayed_sinogram(
    delayed: Any, geometry: PairGeometry, reading: Reading, options: ScanOptions
) -> Any:
    from daskrecon.corrections.randoms import fit_factors
    from daskrecon.scanners.cylinder.scanner import CylinderScanner

    assert isinstance(geometry, DetectorCylinder)
    scanner, factors = CylinderScanner(geometry), real_crystals(geometry).astype(float)
    # Where a bin adds up several pairs, their shares follow from the factors, and these from them.
    is_compressed = geometry.mashing > 1 or any(a < b for a, b in geometry.ring_differences)
    for _ in range(_SHARING_ROUNDS if is_compressed else 1):
        shares = (
            scanner.shared_out(one_view(delayed, view).clip(0), factors, view)
            for view in range(len(delayed))
        )
        factors = fit_factors(
            functools.reduce(np.add, shares), geometry.crystal_positions(), scanner.partner_sums
        )
    reading.assume("randoms are fitted to the file's delayed events" + _beside(options))
    return factors


def _beside(options: ScanOptions) -> str:
    return ", and added to --background unless --randoms none" * (options.background is not None)


def _with_scatter_asked(scan: Scan, reading: Reading, options: ScanOptions) -> Scan:
    """It takes a reconstruction, so it is left to the job."""
    if options.scatter != "sss" and not reading.wants_scatter:
        if unused := options.given("energy_window", "energy_resolution"):
            raise InputError(f"{', '.join(unused)} has no effect without --scatter sss")
        return scan
    scan = wanting_scatter(scan, reading.energy, options.energy_window, options.energy_resolution)
    window = scan.facts.scatter or EnergyWindow()
    reading.assume(
        f"scatter is simulated for {window.levels[0]:g} to {window.levels[1]:g} keV at a "
        f"resolution of {window.resolution:.1%}; see --energy-window and --energy-resolution"
    )
    return scan


def wanting_scatter(scan: Scan, stated: Mapping[str, Any], levels: Any, resolution: Any) -> Scan:
    if "mu_map" not in scan.layers or scan.geometry.name != "cylinder":
        raise InputError(
            "scatter is simulated for a cylinder with a --mu-map; or pass a --background"
        )
    if "scatter" in scan.corrections:
        raise InputError("this scan has its scatter already; open its file again for another")
    given = {"levels": levels, "resolution": resolution}
    window = EnergyWindow(
        **{**stated, **{n: each for n, each in given.items() if each is not None}}
    )
    return scan.changed(facts=scan.facts.replace(scatter=window))
