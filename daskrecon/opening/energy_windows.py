"""A file's energy windows: the one to reconstruct, and those that lie beside it."""

import dataclasses
from typing import Any

from daskrecon.data.frames import Stack
from daskrecon.errors import InputError
from daskrecon.files.base import EnergyWindow, Reading
from daskrecon.opening.photopeak import find_photopeak, misfit


def describe_window(window: EnergyWindow) -> str:
    ranges = " and ".join(f"{low:g} to {high:g}" for low, high in window.ranges)
    energies = f"{ranges} keV" if ranges else "energies not stated"
    return f"{window.name:.40}, {energies}" if window.name else energies


def _listed(windows: list[EnergyWindow]) -> str:
    return "; ".join(f"{at}: {describe_window(each)}" for at, each in enumerate(windows, 1))


def _matching(windows: list[EnergyWindow], wanted: Any) -> list[int]:
    text = str(wanted).strip().lower()
    found = [at for at in range(len(windows)) if text == str(at + 1)]
    return found or [at for at, each in enumerate(windows) if text == each.name.strip().lower()]


def find_window(reading: Reading, wanted: Any) -> int:
    """By its number from 1, or by its name."""
    windows, found = reading.windows, _matching(reading.windows, wanted)
    if len(found) != 1:
        raise InputError(
            f"the window should be the number or the name of one in the file, but is {wanted!r}; "
            f"it has {_listed(windows) or 'none':.600}"
        )
    return found[0]


def _photopeak(reading: Reading) -> int:
    choice = find_photopeak(reading)
    taken = (
        f"window {choice.window + 1} ({describe_window(reading.windows[choice.window])}) is taken "
        f"as the photopeak, as {choice.reason}"
    )
    others = " and ".join(str(at + 1) for at in choice.others)
    unused = f"; its other photopeaks (window {others:.40}) are not added in" if others else ""
    reading.assumed.append(f"{taken}{unused}; --window chooses another")
    if choice.doubts:
        reading.conflict(f"{taken}, but {'; '.join(choice.doubts):.400}; pass --window to choose")
    return choice.window


def choose_window(reading: Reading, wanted: Any) -> None:
    if wanted is not None:
        chosen = find_window(reading, wanted)
    elif len(reading.windows) > 1:
        chosen = _photopeak(reading)
    elif reading.windows:
        chosen = 0
        for doubt in misfit(reading):
            reading.conflict(f"{doubt}; check that this is the photopeak's file")
    else:
        return
    reading.window = reading.windows[chosen]
    reading.counts, reading.stack = reading.window.counts, Stack(reading.window.stack) or None
    if reading.identity:
        reading.identity = dataclasses.replace(reading.identity, window=chosen)


def window_doubts(reading: Reading, wanted: Any) -> list[str]:
    """Of a second file, which gives its own photopeak. `wanted` is the scan's --window."""
    if len(reading.windows) < 2:
        return []
    choice = find_photopeak(reading)
    agrees = choice.window in _matching(reading.windows, wanted)
    if agrees or (wanted is None and not choice.doubts):
        return []
    return [
        f"window {choice.window + 1} ({describe_window(reading.windows[choice.window])}) is used; "
        "if another is meant, save that one with `daskrecon convert --window`"
    ]


def neighbor(
    peak: EnergyWindow, windows: list[EnergyWindow], *, above: bool
) -> EnergyWindow | None:
    """The nearest of the windows that adjoin `peak` on one side."""
    gaps = [
        (gap, each)
        for each in windows
        if each is not peak
        and (gap := each.gap_above(peak) if above else each.gap_below(peak)) is not None
    ]
    return min(gaps, key=lambda pair: pair[0])[1] if gaps else None


def side_windows(reading: Reading) -> list[EnergyWindow]:
    """The window just below the photopeak, and the one just above if there is one."""
    peak, sides = reading.window, []
    if peak is not None and len(peak.ranges) == 1:
        sides = [neighbor(peak, reading.windows, above=above) for above in (False, True)]
    if not sides or sides[0] is None:
        raise InputError(
            "a scatter estimate needs the window just below a photopeak of one range, and the file "
            f"has {_listed(reading.windows) or 'no windows':.600}; if scatter was measured, pass "
            "--lower-window with its file or its window's number, and else leave out --scatter"
        )
    return [each for each in sides if each is not None]
