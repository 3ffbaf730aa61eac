"""The options of `open_scan` that derive a term of the model from the data."""

from typing import Any

import numpy as np
import scipy

from daskrecon.arrays import Array, divide, plain
from daskrecon.corrections.center import find_center
from daskrecon.corrections.coincidence import attenuation_factors, histogram_events
from daskrecon.corrections.outline import body_outline
from daskrecon.corrections.scatter import estimate_scatter
from daskrecon.errors import InputError
from daskrecon.geometry import geometry_from_json
from daskrecon.geometry.collimator import FWHM_PER_SIGMA
from daskrecon.geometry.parallel import Rotating
from daskrecon.geometry.ring import DetectorRing
from daskrecon.io.formats.base import Reading
from daskrecon.io.inputs import read_counts, read_geometry, read_layer
from daskrecon.io.options import ScanOptions
from daskrecon.scans.blanks import has_sources
from daskrecon.scans.layers import as_array, computed, fit_sinogram
from daskrecon.scans.scan import Scan

_CENTER_SLICES = 5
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


def from_events(reading: Reading, options: ScanOptions) -> Reading:
    ring = options.geometry is not None and geometry_from_json(read_geometry(options.geometry))
    if not isinstance(ring, DetectorRing):
        raise InputError("events name detectors, so they need a ring; pass --geometry ring.json")
    return Reading(f"{reading.format} events", histogram_events(reading.counts, ring))


def with_transmission(scan: Scan, blank: Any, options: ScanOptions) -> Scan:
    if options.transmission is None:
        return scan
    geometry = scan.geometry
    if blank is None or scan.kind != "emission" or "mu_map" in scan.layers:
        raise InputError(
            "--transmission goes with --blank, for an emission scan without a --mu-map"
        )
    if getattr(geometry, "modality", "pet") != "pet":
        raise InputError(
            "attenuation factors hold for PET alone; pass --modality pet, or a --mu-map"
        )
    full, flat = scan.layers["counts"].shape[:3], scan.facts.flat
    passed, sent = (
        computed(fit_sinogram(as_array(values, name), name, full, flat))
        for name, values in (
            ("transmission", read_layer("counts", options.transmission, options)),
            ("blank", blank),
        )
    )
    fwhm = 2 * geometry.sampling if options.transmission_fwhm is None else options.transmission_fwhm
    factors = attenuation_factors(passed, sent, fwhm / FWHM_PER_SIGMA / geometry.sampling)
    factors = factors.reshape(factors.shape + (1,) * (scan.layers["counts"].ndim - 3))
    return scan.with_layers(efficiency=factors * scan.layers.get("efficiency", np.float32(1)))


def with_center(scan: Scan, reading: Reading, options: ScanOptions) -> Scan:
    if options.center != "auto":
        return scan
    if not isinstance(scan.geometry, Rotating) or has_sources(scan.geometry):
        raise InputError(f"the center of a {scan.geometry.name} scan cannot be found; leave it out")
    chosen = (np.linspace(0.25, 0.75, _CENTER_SLICES) * (scan.slices - 1) + 0.5).astype(int)
    sinograms = np.concatenate(
        [_linear(scan.select(at, at + 1)) for at in np.unique(chosen).tolist()], 1
    )
    center = round(find_center(sinograms, np.array(scan.geometry.angles)), 2)
    reading.assumed.append(f"the center was found at bin {center:g}")
    return scan.changed(geometry=scan.geometry.replace(center=center))


def _linear(scan: Scan) -> Array:
    """Counts that add up along a line: for a transmission scan, after the logarithm."""
    counts, blank, dark = (
        plain(computed(scan.layers.get(name, 0))) for name in ("counts", "blank", "dark")
    )
    if scan.kind != "transmission":
        return counts.reshape(*counts.shape[:3], -1).sum(axis=-1)
    passed = divide(counts - dark, blank - dark)
    integrals = -np.log(np.clip(passed, 0.01, None))
    # Dead and hot pixels make stripes, which are symmetric about themselves and not the axis.
    return scipy.ndimage.median_filter(integrals, (1, 1, 3))
