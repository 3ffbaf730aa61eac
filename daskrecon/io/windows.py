"""A file's energy windows: which is the photopeak, and which lie beside it."""

import dataclasses
import re
from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.io.formats.base import Reading, Window
from daskrecon.scans.layers import computed

# keV: Tl-201, Ga-67, Sm-153, Lu-177, Tc-99m, I-123, In-111, I-131 and annihilation.
_LINES = np.array([71, 93, 103, 113, 140.5, 159, 171, 185, 208, 245, 300, 364, 511])
_SCATTER_NAME = re.compile(r"scat|lower|upper|(?<![a-z])[lu]?sc(?![a-z])", re.IGNORECASE)
# As shares of the energy: a photopeak's window, and the gap to one that counts as its neighbor.
_OFF_LINE, _LEAST_WIDTH, _WIDEST_GAP, _MOST_OVERLAP = 0.03, 0.1, 0.15, 0.02


def width_of(window: Window) -> float:
    return sum(high - low for low, high in window.ranges)


def describe_window(window: Window) -> str:
    ranges = " and ".join(f"{low:g} to {high:g}" for low, high in window.ranges)
    energies = f"{ranges} keV" if ranges else "energies not stated"
    return f"{window.name:.40}, {energies}" if window.name else energies


def _listed(windows: list[Window]) -> str:
    return "; ".join(f"{at}: {describe_window(each)}" for at, each in enumerate(windows, 1))


def find_window(reading: Reading, wanted: Any) -> int:
    """By its number from 1, or by its name."""
    windows, text = reading.windows, str(wanted).strip().lower()
    found = [at for at in range(len(windows)) if text == str(at + 1)]
    found = found or [at for at, each in enumerate(windows) if text == each.name.strip().lower()]
    if len(found) != 1:
        raise InputError(
            f"the window should be the number or the name of one in the file, but is {wanted!r}; "
            f"it has {_listed(windows) or 'none':.600}"
        )
    return found[0]


def _is_on_a_line(window: Window) -> bool:
    return any(
        high - low >= _LEAST_WIDTH * (middle := (low + high) / 2)
        and np.abs(middle / _LINES - 1).min() <= _OFF_LINE
        for low, high in window.ranges
    )


def _photopeak(reading: Reading) -> tuple[int, str]:
    windows = dict(enumerate(reading.windows))
    windows = {at: w for at, w in windows.items() if not _SCATTER_NAME.search(w.name)} or windows
    if len(windows) == 1:
        return next(iter(windows)), "the others are named as scatter"
    # The highest, since a wide window below a peak can lie on another isotope's line.
    if peaks := [at for at, each in windows.items() if _is_on_a_line(each)]:
        return max(peaks, key=lambda at: windows[at].ranges), "it is the highest on a gamma line"
    if reading.missing:
        return next(iter(windows)), "it is the first"
    totals = {
        at: float(computed(each.counts.sum(dtype=np.float64))) for at, each in windows.items()
    }
    return max(totals, key=totals.__getitem__), "it has the most counts"


def choose_window(reading: Reading, wanted: Any) -> None:
    if wanted is not None:
        chosen = find_window(reading, wanted)
    elif len(reading.windows) > 1:
        chosen, reason = _photopeak(reading)
        reading.assumed.append(
            f"window {chosen + 1} ({describe_window(reading.windows[chosen])}) is taken as the "
            f"photopeak, as {reason}; --window chooses another"
        )
    elif reading.windows:
        chosen = 0
    else:
        return
    reading.window = reading.windows[chosen]
    reading.counts = reading.window.counts
    if reading.identity:
        reading.identity = dataclasses.replace(reading.identity, window=chosen)


def side_windows(reading: Reading) -> list[Window]:
    """The window just below the photopeak, and the one just above if there is one."""
    peak = reading.window
    below, above = [], []
    if peak is not None and len(peak.ranges) == 1:
        ((low, high),) = peak.ranges
        others = [each for each in reading.windows if each is not peak]
        gaps = [
            (each, (low - top) / low, (bottom - high) / high)
            for each in others
            for bottom, top in each.ranges
        ]
        below = [(gap, each) for each, gap, _ in gaps if -_MOST_OVERLAP <= gap <= _WIDEST_GAP]
        above = [(gap, each) for each, _, gap in gaps if -_MOST_OVERLAP <= gap <= _WIDEST_GAP]
    if not below:
        raise InputError(
            "a scatter estimate needs the window just below a photopeak of one range, and the file "
            f"has {_listed(reading.windows) or 'no windows':.600}; pass --lower-window with a "
            "file, or with a window's number"
        )
    return [min(side, key=lambda pair: pair[0])[1] for side in (below, above) if side]
