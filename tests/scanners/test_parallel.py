import json

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.scanners import geometry_from_json
from tests.twins import turn


def test_defaults_follow_the_detector():
    geometry = dr.ParallelBeam(angles=turn(8), bins=128, bin_size=3)
    assert (geometry.axis_bin, geometry.voxel_size) == (63.5, (3, 3, 3))
    assert np.count_nonzero(geometry.grid.support) == 12892
    assert geometry.replace(pixel_size=6).grid.shape == (64, 64)


def test_round_trip_through_json():
    geometry = dr.ParallelBeam(
        angles=turn(3), bins=9, bin_size=2, size=(4, 6), radius=[90, 95, 99], psf=(1, 0.02)
    )
    assert geometry_from_json(json.loads(json.dumps(geometry.to_json()))) == geometry


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"angles": np.linspace(0, np.pi, 60)}, "look like radians"),
        ({"angles": np.linspace(-np.pi, np.pi, 60)}, "look like radians"),
        ({"angles": [0, np.nan, 90]}, r"angles\[1\] should be a finite number"),
        ({"angles": []}, "at least 1"),
        ({"bin_size": -1}, "bin_size should be greater than 0"),
        ({"center": -4}, "counts from the first bin"),
        ({"centre": 4}, "did you mean center"),
        ({"psf": (1, 0.02)}, "--radius"),
        ({"psf": (0.02, 1.5), "radius": 100}, "SIGMA0_MM,SLOPE"),
        ({"radius": [100, 110]}, "each of the 8 views"),
        ({"pixel_size": 0.001}, "both in mm"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(dr.InputError, match=message):
        dr.ParallelBeam(**{"angles": turn(8), "bins": 16} | fields)


def test_collimator_follows_the_textbook_formula():
    psf = dr.PSF.from_collimator(hole_diameter=1.5, hole_length=35, intrinsic_fwhm=3.8)
    fwhm = 2.35482 * np.sqrt(psf.variance(np.array(100.0)))
    assert fwhm == pytest.approx(np.hypot(1.5 * 135 / 35, 3.8), rel=1e-5)
