"""SPECT's scatter, from one or two energy windows beside the photopeak (DEW and TEW)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from daskrecon.errors import InputError, warn
from daskrecon.opening.corrections.base import Correction, Need, Opened, Option

if TYPE_CHECKING:
    from daskrecon.files.base import EnergyWindow, Reading
    from daskrecon.opening.options import ScanOptions

_JASZCZAK_WIDTHS = 1.0, 1.5  # lower over peak, around the 33 to 26 keV that the factor is for
_SAME_ANGLE = 0.5  # degrees: headers round them


def _estimate(opened: Opened) -> Any:
    scan, reading, options, _ = opened
    if not _is_asked(opened):
        return None
    from daskrecon.corrections.scatter import estimate_scatter
    from daskrecon.files.base import EnergyWindow
    from daskrecon.lazy.arrays import computed
    from daskrecon.opening.energy_windows import describe_window

    peak, sides = reading.window or EnergyWindow(None), _sides(reading, options)
    if any(side.counts.shape != scan.counts.shape for side in sides):
        raise InputError(
            f"the scatter windows should have the photopeak's shape {scan.counts.shape}, but have "
            f"{[side.counts.shape for side in sides]}"
        )
    factor: float | None
    if options.scatter == "dew":
        widths, factor = None, _dual_factor(peak, sides[0], options)
        stated = options.given("scatter_factor", "window_widths") or (peak.width and sides[0].width)
        how = f"with a factor of {factor:.3g}" + " for want of widths" * (not stated)
    else:
        widths, factor = _triple_widths(peak, sides, options), options.scatter_factor
        how = "from both sides" if len(sides) > 1 else "with no scatter above the photopeak"
    scatter = estimate_scatter(
        scan.geometry,
        *(computed(side.counts) for side in sides),
        widths=widths,
        factor=factor,
        fwhm=options.scatter_fwhm,
    )
    for doubt in dict.fromkeys(_doubts(peak, sides, reading, options)):
        warn(doubt)
    used = "; ".join(dict.fromkeys(map(describe_window, sides)))
    reading.assume(f"a {options.scatter.upper()} estimate ({used}) is in the background, {how}")
    return scatter.reshape(scan.layers["counts"].shape)


def _is_asked(opened: Opened) -> bool:
    return opened.options.scatter in ("dew", "tew")


def _sides(reading: Reading, options: ScanOptions) -> list[EnergyWindow]:
    """The lower window, and for a triple-window estimate the upper one if there is any."""
    from daskrecon.opening.energy_windows import side_windows

    named = options.given("lower_window", "upper_window")
    if named and options.lower_window is None:
        raise InputError("--upper-window goes with --lower-window")
    sides = [_side(name, source, reading, options) for name, source in named.items()]
    sides = sides or side_windows(reading)
    # One window may hold a range on either side, and its mean density then stands for both.
    straddles = reading.window is not None and _straddles(sides[0], reading.window)
    if options.scatter == "tew":
        alone = len(sides) == 1 and len(options.window_widths or ()) != 2
        return sides * 2 if straddles and alone else sides
    if len(named) > 1 or (straddles and options.scatter_factor is None):
        raise InputError(
            "--scatter dew takes one window below the photopeak, but got energies on both sides; "
            "pass --scatter tew"
        )
    return sides[:1]


def _straddles(side: EnergyWindow, peak: EnergyWindow) -> bool:
    return None not in (side.gap_below(peak), side.gap_above(peak))


def _side(name: str, source: Any, reading: Reading, options: ScanOptions) -> EnergyWindow:
    import numpy as np

    from daskrecon.files.base import EnergyWindow
    from daskrecon.opening.energy_windows import find_window, neighbor
    from daskrecon.opening.inputs import read_counts

    flag, peak = f"--{name.replace('_', '-')}", reading.window
    if isinstance(source, int) or (isinstance(source, str) and source.isdigit()):
        side = reading.windows[find_window(reading, source)]
        if side is peak:
            raise InputError(
                f"{flag} should be a window beside the photopeak, but {source} is the one that is "
                "reconstructed; name another, or choose the photopeak with --window"
            )
        return side
    other = read_counts(source, options)
    for doubt in other.value_doubts:
        # The file may be the scan's own, or give both sides.
        if doubt not in reading.value_doubts:
            reading.conflict(f"of {source}, {doubt}")
    own, theirs = (np.ravel(each.geometry.get("angles", ())) for each in (reading, other))
    if len(own) == len(theirs) and np.any(abs((own - theirs + 180) % 360 - 180) > _SAME_ANGLE):
        warn(f"{flag} states other angles than the scan; views are paired in order")
    if len(other.windows) < 2:
        return _of_frame(other.window or EnergyWindow(other.counts), reading, flag)
    # The window that was chosen in that file is its photopeak.
    found = neighbor(peak, other.windows, above=name == "upper_window") if peak else None
    if found is None:
        raise InputError(
            f"{flag} should hold a window that adjoins the photopeak on that side, but none of its "
            f"{len(other.windows)} is known to; save that window with `daskrecon convert --window`"
        )
    return _of_frame(found, reading, flag)


def _of_frame(side: EnergyWindow, reading: Reading, flag: str) -> EnergyWindow:
    if reading.frame is None:
        return side
    from daskrecon.data.frames import by_frame

    stack = side.stack or by_frame(side.counts, flag, 3) or ()
    if len(stack) != len(reading.stack):
        raise InputError(
            f"{flag} should have the scan's {len(reading.stack)} frames, not {len(stack)}"
        )
    return side._replace(counts=stack[reading.frame])


def _dual_factor(peak: EnergyWindow, lower: EnergyWindow, options: ScanOptions) -> float:
    """Scatter is taken to fall evenly from the lower window's level to nothing across the peak."""
    from daskrecon.corrections.scatter import JASZCZAK_FACTOR
    from daskrecon.files.nuclides import TECHNETIUM
    from daskrecon.opening.photopeak import line_in

    given = options.window_widths
    if given and (options.scatter_factor or len(given) != 2 or not min(given) > 0):
        raise InputError(
            "--scatter dew takes either --scatter-factor or two positive --window-widths "
            f"PEAK,LOWER, but got the factor {options.scatter_factor} and the widths {given}"
        )
    if options.scatter_factor:
        return options.scatter_factor
    peak_width, lower_width = given or (peak.width, lower.width)
    if not peak_width or not lower_width:
        return JASZCZAK_FACTOR
    low, high = _JASZCZAK_WIDTHS
    classic = line_in(peak, [TECHNETIUM]) and low <= lower_width / peak_width <= high
    return JASZCZAK_FACTOR if classic else peak_width / lower_width / 2


def _triple_widths(
    peak: EnergyWindow, sides: list[EnergyWindow], options: ScanOptions
) -> tuple[float, ...]:
    widths = options.window_widths or tuple(each.width for each in (peak, *sides))
    if not options.window_widths and not all(widths):
        raise InputError(
            "--scatter tew needs the windows' widths, and the files do not give them all; pass "
            f"--window-widths PEAK,LOWER{',UPPER' * (len(sides) > 1)} in keV"
        )
    return widths


def _doubts(
    peak: EnergyWindow, sides: list[EnergyWindow], reading: Reading, options: ScanOptions
) -> Iterator[str]:
    """Where the windows are not what the estimate takes them for."""
    if not peak.ranges or options.scatter_factor:
        return
    from daskrecon.files.base import EnergyWindow
    from daskrecon.files.nuclides import nuclides_in
    from daskrecon.opening.energy_windows import describe_window, neighbor
    from daskrecon.opening.photopeak import line_in

    nuclides = nuclides_in(reading.nuclides)
    for side in (each for each in sides if each.ranges):
        said, parts = f"the scatter window ({describe_window(side)})", side.ranges
        parts_beside = [
            (part.gap_below(peak) is not None, part.gap_above(peak) is not None)
            for part in (EnergyWindow(None, (each,)) for each in parts)
        ]
        if line := line_in(side, nuclides):
            yield (
                f"{said} holds {line.nuclide.name}'s line at {line.energy:g} keV, so the estimate "
                "is too high; name another with --lower-window, or pass your own as --background"
            )
        elif not all(map(any, parts_beside)):
            yield (
                f"{said} has energies that do not adjoin the photopeak ({describe_window(peak)}), "
                "so the widths do not give its share; use --scatter dew with a measured "
                "--scatter-factor"
            )
        elif len(sides) == 1 and not any(below for below, _ in parts_beside):
            yield f"{said} lies above the photopeak, so the estimate is too low; name the one below"
    above = neighbor(peak, reading.windows, above=True)
    top = peak.ranges[-1][1]
    higher = [each.name for each in nuclides if max(each.lines, default=0) > top]
    if len(sides) == 1 and higher:
        advice = "; pass --scatter tew with the windows on both sides" if above else ""
        yield (
            f"{higher[0]} also emits above the photopeak, and without an upper window much of that "
            f"scatter is missed{advice}"
        )


_ASKED = (Need("--scatter dew or tew", _is_asked, refused=True),)
CORRECTION = Correction(
    "scatter",
    (
        Option(
            "scatter",
            ("dew", "tew", "sss"),
            "From 2 or 3 energy windows; in PET, simulated.",
            "dew|tew|sss",
        ),
        Option(
            "lower_window",
            "any",
            "Below the photopeak; by default the file's own.",
            "FILE|N",
            _ASKED,
        ),
        Option("upper_window", "any", "Above the photopeak.", "FILE|N", _ASKED),
        Option(
            "window_widths",
            "numbers",
            "In keV, if the files do not say.",
            "PEAK,LOWER[,UPPER]",
            _ASKED,
        ),
        Option(
            "scatter_factor",
            "positive",
            "For dew; by default from the widths, or else 0.5.",
            "K",
            _ASKED,
        ),
        Option(
            "scatter_fwhm",
            "non-negative",
            "Smoothing of the estimate; 20 by default.",
            "MM",
            _ASKED,
        ),
    ),
    asked_by=("scatter",),
    term=_estimate,
)
