"""The option of `open_scan` that estimates scatter from the energy windows."""

from typing import Any

import numpy as np

from daskrecon.corrections.scatter import estimate_scatter
from daskrecon.errors import InputError
from daskrecon.io.formats.base import Reading, Window
from daskrecon.io.inputs import read_counts
from daskrecon.io.options import ScanOptions
from daskrecon.io.windows import describe_window, find_window, side_windows, width_of
from daskrecon.scans.layers import computed
from daskrecon.scans.scan import Scan

_SCATTER = ("lower_window", "upper_window", "window_widths", "scatter_factor", "scatter_fwhm")


def with_scatter(scan: Scan, reading: Reading, options: ScanOptions) -> Scan:
    if options.scatter is None:
        if unused := options.given(*_SCATTER):
            raise InputError(f"{', '.join(unused)} has no effect without --scatter dew or tew")
        return scan
    named = options.given("lower_window", "upper_window").values()
    if named and options.lower_window is None:
        raise InputError("--upper-window goes with --lower-window")
    sides = [_side(source, reading, options) for source in named] or side_windows(reading)
    # One window may hold a range on either side, and its mean density then stands for both.
    straddles = len(sides) == 2 and sides[0] is sides[1]
    widths = options.window_widths
    if options.scatter == "dew" and (len(named) > 1 or widths or straddles):
        raise InputError(
            "--scatter dew takes the lower window and a factor alone; did you mean tew?"
        )
    sides = sides[:1] if options.scatter == "dew" else sides
    if options.scatter == "tew" and widths is None:
        widths = tuple(width_of(each) if each else 0 for each in (reading.window, *sides))
        if not all(widths):
            raise InputError(
                "--scatter tew needs the windows' widths, and the files do not give them all; "
                "pass --window-widths PEAK,LOWER,UPPER in keV"
            )
    if any(side.counts.shape != scan.counts.shape for side in sides):
        raise InputError(
            f"the scatter windows should have the photopeak's shape {scan.counts.shape}, but have "
            f"{[side.counts.shape for side in sides]}"
        )
    scatter = estimate_scatter(
        scan.geometry,
        *(computed(side.counts) for side in sides),
        widths=widths,
        factor=options.scatter_factor,
        fwhm=options.scatter_fwhm,
    )
    used = "; ".join(dict.fromkeys(map(describe_window, sides)))
    reading.assumed.append(f"a {options.scatter.upper()} estimate ({used}) is in the background")
    scatter = scatter.reshape(scan.layers["counts"].shape)
    return scan.with_layers(background=scatter + scan.layers.get("background", np.float32(0)))


def _side(source: Any, reading: Reading, options: ScanOptions) -> Window:
    if isinstance(source, int) or (isinstance(source, str) and source.isdigit()):
        return reading.windows[find_window(reading, source)]
    other = read_counts(source, options)
    return other.window or Window(other.counts)
