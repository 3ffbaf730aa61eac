"""The options of `open_scan` that derive a term of the model from the data."""

import numpy as np

from daskrecon.corrections.outline import body_outline
from daskrecon.corrections.scatter import estimate_scatter
from daskrecon.errors import InputError
from daskrecon.geometry.parallel import Rotating
from daskrecon.io.formats.base import Reading
from daskrecon.io.inputs import read_counts
from daskrecon.io.options import ScanOptions
from daskrecon.scans.layers import computed
from daskrecon.scans.scan import Scan

_SCATTER = ("lower_window", "upper_window", "window_widths", "scatter_factor", "scatter_fwhm")


def with_scatter(scan: Scan, reading: Reading, options: ScanOptions) -> Scan:
    if options.scatter is None:
        if unused := options.given(*_SCATTER):
            raise InputError(f"{', '.join(unused)} has no effect without --scatter dew or tew")
        return scan
    if options.lower_window is None:
        raise InputError(
            "a scatter estimate needs the window below the photopeak; pass --lower-window"
        )
    sources = options.given("lower_window", "upper_window").values()
    sides = [read_counts(source, options) for source in sources]
    widths = options.window_widths
    if options.scatter == "dew" and (len(sides) > 1 or widths):
        raise InputError(
            "--scatter dew takes the lower window and a factor alone; did you mean tew?"
        )
    if options.scatter == "tew" and widths is None:
        ranges = [each.window for each in (reading, *sides) if each.window]
        if len(ranges) <= len(sides):
            raise InputError(
                "--scatter tew needs the windows' widths, and the files do not give them all; "
                "pass --window-widths PEAK,LOWER,UPPER in keV"
            )
        widths = tuple(high - low for low, high in ranges)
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
    reading.assumed.append(f"a {options.scatter.upper()} scatter estimate is in the background")
    scatter = scatter.reshape(scan.layers["counts"].shape)
    return scan.with_layers(background=scatter + scan.layers.get("background", np.float32(0)))


def with_outline(scan: Scan, reading: Reading, options: ScanOptions) -> Scan:
    if options.mu_outline is None:
        return scan
    if (
        options.mu_map is not None
        or scan.kind != "emission"
        or not isinstance(scan.geometry, Rotating)
    ):
        raise InputError("--mu-outline is for a parallel-beam emission scan without a --mu-map")
    if options.mu_outline > 2:
        raise InputError(f"--mu-outline should be per cm, near 0.15, but is {options.mu_outline:g}")
    counts = computed(scan.layers["counts"])
    outline = body_outline(counts, scan.geometry, options.outline_threshold)
    reading.assumed.append(f"attenuation is {options.mu_outline:g} within the body's outline")
    return scan.with_layers(mu_map=outline * np.float32(options.mu_outline))
