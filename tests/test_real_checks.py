"""The check on public scans: silent where they are rightly described, and right where not."""

import re
import warnings

import numpy as np
import pytest

import daskrecon as dr

WATER = 0.15 * (np.hypot(*np.mgrid[-63.5:64, -63.5:64]) < 31)
SIMSET, TOOTH = "spect-simset/input.hs", "xray-tooth/tooth.h5"
ECAT = "transmission-ecat921/phan_trans.mat"


def check(scans, name, **options):
    if name == ECAT:
        usual = {"blank": scans / name.replace("trans.", "blank."), "angles": "-15:165"}
        options = usual | {"axes": "bin,view", "bin_size": 3.375} | options
    with warnings.catch_warnings(action="ignore", category=dr.DataWarning):
        return dr.check(scans / name, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (SIMSET, {}),
        (SIMSET, {"mu_map": WATER}),
        (ECAT, {"center": 80}),
        ("pet-smalllong/smalllong.hs", {}),
        ("pet-scatter/scatter_cylinder.hs", {}),
        ("pet3d-phantom/span3_counts.hs", {}),
        ("pet3d-phantom/span1.hs", {}),
        ("spect-pinhole/input.hs", {}),
    ],
)
def test_nothing_untrue_is_said(scans, name, options):
    assert list(check(scans, name, **options)) == []


def test_the_tooth_has_only_its_rings(scans):
    assert [each.cause for each in check(scans, TOOTH)] == ["rings"]


def test_the_cropped_nexus_scan_is_only_wider_than_its_detector(scans):
    found = check(scans, "xray-diad/k11-18014.nxs", dataset="/entry/imaging/data", center=12.5)
    assert [each.cause for each in found] == ["detector"]


@pytest.mark.parametrize(
    ("name", "stated", "center"), [(SIMSET, 65.5, 63.5), (ECAT, 82, 80), (TOOTH, 298, 295.8)]
)
def test_an_axis_two_bins_off(scans, name, stated, center):
    found, *others = check(scans, name, center=stated)
    assert [each.cause for each in others] == ["rings"] * (name == TOOTH)
    assert float(re.search(r"at bin ([\d.]+)", found.message)[1]) == pytest.approx(center, abs=0.5)


@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        (SIMSET, {"angles": "0:180"}, "--angles 0:360"),
        (ECAT, {"angles": "0:360"}, "--angles 0:180"),
        (TOOTH, {"angles": "0:360", "center": 295.8}, "--angles 0:180"),
        (SIMSET, {"mu_map": np.roll(WATER, 8, axis=1)}, r"moved by about -2[3-9], -?[0-3], 0 mm"),
        (SIMSET, {"size": 48}, r"--size (6[4-9]|7\d)"),
    ],
)
def test_other_wrong_descriptions(scans, name, options, advice):
    found = check(scans, name, **options)[0]
    assert re.search(advice, found.message), found
