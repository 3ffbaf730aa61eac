"""The options of `open_scan` that derive a term of the model from the data."""

from typing import Any

import numpy as np
import scipy

from daskrecon.arrays import Array, divide, plain
from daskrecon.data.blanks import has_sources
from daskrecon.data.fitting import fit_sinogram
from daskrecon.data.sampling import checked_form, sampled_parts, take_sample
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Reading
from daskrecon.files.options import ScanOptions
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.geometry.rotating import Rotating
from daskrecon.lazy.arrays import as_array, computed
from daskrecon.opening.inputs import read_geometry
from daskrecon.opening.second_sinograms import read_layer
from daskrecon.scanners import PAIRS, geometry_from_json
from daskrecon.scanners.converging.geometry import Converging
from daskrecon.scanners.ring.geometry import DetectorRing

_CENTER_SLICES = 5


def with_outline(scan: Scan, reading: Reading, options: ScanOptions) -> Scan:
    if options.mu_outline is None:
        return scan
    if (
        options.mu_map is not None
        or scan.kind != "emission"
        or not isinstance(scan.geometry, Rotating)
        or isinstance(scan.geometry, Converging)
    ):
        raise InputError("--mu-outline is for a parallel-beam emission scan without a --mu-map")
    if options.mu_outline > 2:
        raise InputError(f"--mu-outline should be per cm, near 0.15, but is {options.mu_outline:g}")
    counts = computed(scan.layers["counts"])
    from daskrecon.corrections.outline import body_outline

    outline = body_outline(counts, scan.geometry, options.outline_threshold)
    reading.assumed.append(f"attenuation is {options.mu_outline:g} within the body's outline")
    return scan.with_layers(mu_map=outline * np.float32(options.mu_outline))


def are_of_a_ring(reading: Reading, options: ScanOptions) -> bool:
    """Whether the input is a list for a single ring, which is simply histogrammed."""
    if not options.events or reading.events:
        return False
    return options.geometry is None or read_geometry(options.geometry)["name"] not in PAIRS


def from_events(reading: Reading, options: ScanOptions) -> Reading:
    ring = options.geometry is not None and geometry_from_json(read_geometry(options.geometry))
    if not isinstance(ring, DetectorRing):
        raise InputError(
            "events name detectors, so they need a ring, a cylinder or a table of crystals; pass "
            "--geometry FILE"
        )
    from daskrecon.corrections.coincidence import histogram_events

    return Reading(
        f"{reading.format} events", histogram_events(reading.counts, ring), assumed=reading.assumed
    )


def with_transmission(scan: Scan, blank: Any, reading: Reading, options: ScanOptions) -> Scan:
    if options.transmission is None:
        return scan
    geometry = scan.geometry
    if blank is None or scan.kind != "emission" or "mu_map" in scan.layers:
        raise InputError(
            "--transmission goes with --blank, for an emission scan without a --mu-map"
        )
    if not geometry.detects_pairs:
        raise InputError(
            "attenuation factors hold for PET alone; pass --modality pet, or a --mu-map"
        )
    full, flat = scan.layers["counts"].shape[:3], scan.facts.flat
    passed, sent = (
        computed(fit_sinogram(as_array(values, name), name, full, flat))
        for name, values in (
            (
                "transmission",
                read_layer("counts", options.transmission, options, reading, geometry),
            ),
            ("blank", blank),
        )
    )
    fwhm = 2 * geometry.sampling if options.transmission_fwhm is None else options.transmission_fwhm
    from daskrecon.corrections.coincidence import attenuation_factors

    factors = attenuation_factors(passed, sent, fwhm / FWHM_PER_SIGMA / geometry.sampling)
    factors = factors.reshape(factors.shape + (1,) * (scan.layers["counts"].ndim - 3))
    return scan.with_layers(efficiency=factors * scan.layers.get("efficiency", np.float32(1)))


def with_center(scan: Scan, reading: Reading, options: ScanOptions) -> Scan:
    if options.center == "auto":
        center = _found_center(scan)
        reading.assumed.append(f"the center was found at bin {center:g}")
    elif reading.axis_wanders and not options.given("center", "geometry"):
        try:
            center = _found_center(scan)
        except InputError:
            return scan
        if abs(center - (scan.geometry.sinogram_shape[1] - 1) / 2) <= 1:
            return scan
        warn(f"the axis is off the middle, at bin {center:g} by the data; --center overrides it")
    else:
        return scan
    return scan.changed(geometry=scan.geometry.replace(center=center))


def _found_center(scan: Scan) -> float:
    if not isinstance(scan.geometry, Rotating) or has_sources(scan.geometry):
        raise InputError(f"the center of a {scan.geometry.name} scan cannot be found; leave it out")
    if isinstance(scan.geometry, Converging):
        return _converging_center(checked_form(scan))
    chosen = (np.linspace(0.25, 0.75, _CENTER_SLICES) * (scan.slices - 1) + 0.5).astype(int)
    sinograms = np.concatenate(
        [_linear(scan.select(at, at + 1)) for at in np.unique(chosen).tolist()], 1
    )
    from daskrecon.corrections.center import find_center

    found = round(find_center(sinograms, np.array(scan.geometry.angles)), 2)
    from daskrecon.checks.examination import better_axis

    # Attenuation misleads that search, above all in half a turn of a camera.
    return better_axis(take_sample(sampled_parts(scan)).replace(axis=found))


def _converging_center(scan: Scan) -> float:
    geometry = scan.geometry
    assert isinstance(geometry, Converging)
    from daskrecon.checks.conjugates import found_axis
    from daskrecon.checks.examination import has_twins

    axis = found_axis(take_sample(sampled_parts(scan)), geometry) if has_twins(geometry) else None
    if axis is None:
        raise InputError(
            "the center is found from lines that are measured twice, which takes a circle of over "
            "half a turn, with any pinhole in the middle; pass it as a number"
        )
    return axis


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
