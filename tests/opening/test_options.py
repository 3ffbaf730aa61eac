"""No option is passed over in silence: each changes the scan, is warned of, or is refused."""

import warnings

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.opening.options import ScanOptions
from tests.files.lists import SCANNER, events
from tests.scanners.photons import picked

BEAM = {"angles": "0:360", "bin_size": 8}
HUMP = np.sqrt(np.clip(36 - (np.arange(16) - 7.5) ** 2, 0, None)) * np.full((24, 4, 1), 50)
PLAIN = SCANNER.without_time()
SCANS = {
    "camera": lambda: (HUMP, BEAM),
    "camera with a map": lambda: (HUMP, BEAM | {"mu_map": np.full((16, 16), 0.15)}),
    "frames": lambda: (np.stack([HUMP, HUMP]), BEAM | {"frame_durations": [5, 5]}),
    "x-ray": lambda: (1000 - HUMP, BEAM | {"blank": 1000}),
    "sinogram": lambda: (np.ones(PLAIN.line_shape), {"geometry": PLAIN}),
    "list": lambda: (picked(events(), slice(0, None, 9)), {"geometry": PLAIN, "events": True}),
    "beds": lambda: ([dr.open_scan(HUMP, **BEAM, origin=(0, 0, z)) for z in (0, -16)], {}),
}
NUMBERS = {"bin_size": 5, "slice_size": 3, "center": 7, "radius": 200, "source_distance": 400}
NUMBERS |= {"detector_distance": 90, "row_center": 1, "hole_diameter": 2, "psf_fwhm": 6, "size": 12}
NUMBERS |= {"pixel_size": 5, "background": 2, "efficiency": 2, "blank": 2000, "dark": 3, "span": 3}
NUMBERS |= {"energy": 171, "calibration": 2, "half_life": 50, "duration": 30, "mashing": 2}
NUMBERS |= {"transmission": 9, "transmission_fwhm": 9, "mu_outline": 0.1, "outline_threshold": 0.3}
NUMBERS |= {"scatter_factor": 0.4, "scatter_fwhm": 9, "energy_resolution": 0.2, "norm": 2}
NUMBERS |= {"coincidence_window": 4, "lower_window": 2, "upper_window": 2, "window": 2, "frames": 1}
VALUES = NUMBERS | {"axes": "view,bin,slice", "slices": "1:2", "sum_frames": True, "dataset": "a"}
VALUES |= {"frame_durations": [2, 3], "yields": [2], "bed_positions": [0, -8], "time_range": "1:4"}
VALUES |= {"angles": "0:180", "psf": (1, 0.02), "collimator": (1.5, 35, 3), "axial_blur": False}
VALUES |= {"modality": "pet", "circle": False, "kind": "line-integrals", "mu_units": "per-mm"}
VALUES |= {"origin": (1, 2, 3), "scatter": "dew", "window_widths": (20, 5), "randoms": "none"}
VALUES |= {"energy_window": (400, 600), "singles": np.full(192, 50), "pinholes": ("a", "b")}
VALUES |= dict.fromkeys(["mu_map", "anatomy", "truth", "support", "rois"], np.ones((16, 16)) / 8)
# These say what the input is, or where its work is done.
OF_THE_INPUT = {"geometry", "events", "fully_3d", "sort_into"}
ALREADY_SO = {("sinogram", "modality"), ("list", "modality"), ("sinogram", "randoms")}


def state(scan):
    arrays = {name: np.asarray(each).tobytes() for name, each in scan.layers.items()}
    timing = [(each.interval, each.sensitivity) for each in scan.measurements]
    return scan.geometry, scan.facts, scan.clock, timing, arrays


def test_every_option_is_tried():
    assert VALUES.keys() | OF_THE_INPUT == ScanOptions.model_fields.keys()


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "list")) for n in SCANS]
)
def test_no_option_is_without_effect_and_without_a_word(name):
    source, options = SCANS[name]()
    usual, silent = state(dr.open_scan(source, **options)), []
    for option, value in VALUES.items():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                scan = dr.open_scan(source, **options | {option: value})
            except dr.InputError:
                continue
        if not said and (name, option) not in ALREADY_SO and state(scan) == usual:
            silent.append(option)
    assert not silent


def test_an_option_that_has_its_use_is_not_warned_of():
    dr.open_scan(HUMP, **BEAM, mu_outline=0.1, outline_threshold=0.3)
    dr.open_scan(HUMP, **BEAM, mu_map=np.zeros((16, 16)), mu_units="hu", energy=140)
    with pytest.warns(dr.DataWarning, match="--energy has no effect without a --mu-map"):
        dr.open_scan(HUMP, **BEAM, energy=140)
