"""Structure sets and segmentations that other people's programs wrote."""

import tarfile

import numpy as np
import pydicom
import pytest

import daskrecon as dr
from tests.files.drawing import ones, volumes

# In mL: the areas of the polygons, times the slices' 3 mm.
ORGANS = {"BODY": 14881, "Breast": 400.1, "Heart": 439.7, "Tumor Bed": 13.16}
OVERLAPS = [9602, 11888, 10743, 6693, 4713]


@pytest.mark.filterwarnings("ignore:.*have no closed contour")
@pytest.mark.parametrize(
    ("steps", "turn"),
    [((2.5, 2.5, 2.5), (0, 0, 0)), ((4.8, 4.8, 4.8), (0, 0, 0)), ((4, 3, 5), (25, 15, 40))],
)
def test_a_breast_plan_has_its_volumes(scans, steps, turn):
    image = ones(steps, 620 if any(turn) else 500, (0, -270, 20), turn)
    found = volumes(image, scans / "regions/dicompyler_rtss.dcm")
    assert {name: found[name] / 1000 for name in ORGANS} == pytest.approx(ORGANS, rel=0.03)


def test_a_set_in_one_plane_keeps_its_hole(scans):
    image = ones((0.5, 0.5, 3), 40, (-39.1, -39.1, 61))
    with pytest.warns(dr.DataWarning, match="get the image's 3 mm"):
        found = volumes(image, scans / "regions/rt_utils_one_slice.dcm")
    assert found["ROI-1"] == pytest.approx(3 * (24**2 - 15**2 + 0.5), rel=0.01)


@pytest.mark.filterwarnings("ignore:.*the Rescale Type should be HU")
@pytest.mark.parametrize(
    ("name", "series", "voxels"),
    [
        *((f"liver{end}", "ct-3slice", [107098]) for end in ("", "_deflate", "_expb", "_rle")),
        ("partial_overlaps", "ct-3slice", OVERLAPS),
        ("sparse-labelmap-noppv", "ct-24x38x3", [630]),
    ],
)
def test_segments_have_their_voxels(scans, name, series, voxels):
    rows = dr.measure_regions(scans / "regions" / series, scans / f"regions/{name}.dcm")
    assert [row["voxels"] for row in rows] == voxels


@pytest.mark.parametrize(
    ("steps", "turn"), [((4.4, 4.4, 4.4), (0, 0, 0)), ((4, 4, 3), (12, 20, 30))]
)
def test_segments_of_a_few_thin_slices_keep_their_volumes(scans, steps, turn):
    found = volumes(
        ones(steps, 450, (-30, -20, -127), turn), scans / "regions/partial_overlaps.dcm"
    )
    assert [*found.values()] == pytest.approx(np.array(OVERLAPS) * 0.810547**2, rel=0.03)


def test_the_region_of_a_pet_reference_object(scans, tmp_path):
    with tarfile.open(scans / "suv/series.tar.xz") as archive:
        own = (each for each in archive if "DRO_2_0/" in each.name)
        archive.extractall(tmp_path, own, filter="data")
    (folder,) = tmp_path.glob("**/DRO_2_0")
    (row,) = dr.measure_regions(folder / "PT", folder / "RS")
    area = 0
    for each in pydicom.dcmread(next(folder.glob("RS/*"))).ROIContourSequence[0].ContourSequence:
        x, y, _ = np.array(each.ContourData, float).reshape(-1, 3).T
        area += abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    assert (row["volume_ml"], row["max"]) == pytest.approx((area * 4 / 1000, 4), rel=0.01)
