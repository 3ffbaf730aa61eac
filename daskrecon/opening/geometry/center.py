"""The rotation axis, found from the data."""

from typing import Any

import numpy as np
import scipy

from daskrecon.arrays import Array, divide, plain
from daskrecon.data.blanks import has_sources
from daskrecon.data.sampling import checked_form, sampled_parts, take_sample
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Reading
from daskrecon.files.options import ReadOptions
from daskrecon.lazy.arrays import computed

_CENTER_SLICES = 5


def with_center(scan: Scan, reading: Reading, options: ReadOptions) -> Scan:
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
    return scan.with_geometry(scan.geometry.replace(center=center))


def _found_center(scan: Scan) -> float:
    scan, beam = scan.summed(), scan.geometry.rotation
    if beam is None or has_sources(beam):
        raise InputError(f"the center of a {scan.geometry.name} scan cannot be found; leave it out")
    if not beam.is_parallel:
        return _converging_center(checked_form(scan))
    chosen = (np.linspace(0.25, 0.75, _CENTER_SLICES) * (scan.slices - 1) + 0.5).astype(int)
    sinograms = np.concatenate(
        [_linear(scan.select(at, at + 1)) for at in np.unique(chosen).tolist()], 1
    )
    from daskrecon.corrections.center import find_center

    found = round(find_center(sinograms, np.array(beam.angles)), 2)
    from daskrecon.checks.examination import better_axis

    # Attenuation misleads that search, above all in half a turn of a camera.
    return better_axis(take_sample(sampled_parts(scan)).replace(axis=found))


def _converging_center(scan: Scan) -> float:
    geometry: Any = scan.geometry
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
