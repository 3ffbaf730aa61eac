"""The volumes of RT structures and segments, and series whose slices are uneven."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path as Outline
from pydicom import uid
from scipy.spatial.transform import Rotation

import daskrecon as dr
from daskrecon.corrections.placement import PlacedImage
from tests.files import writers as w
from tests.files.drawing import ones, saved, segmentation, slices_at, square, structure_set, volumes

AREA = 400  # mm², of a square
UNEVEN = np.r_[-30:0:5, 0:21:2.0]
GRIDS = {
    "fine": ones(),
    "coarse": ones((4.8,) * 3),
    "oblique": ones((2, 3, 2.5), turn=(20, 35, 10)),
}
BODY = [square(z, 28) for z in range(-30, 31, 3)]


def rod(depths, **options):
    return [square(z, **options) for z in depths]


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(
    ("contours", "others", "length"),
    [
        (rod(UNEVEN), [], 53.5),
        (rod(np.r_[-20:0:5, 0:11:2.5]), [], 33.75),
        (rod([0, 2]), rod(UNEVEN, half=28), 5.5),
        (rod(np.arange(-20, 20, 0.625)), [], 40),
        (rod(np.arange(12) * 3.27 - 20), [], 39.24),
        (rod([-21, -18, -15, 0, 3, 9]), [], 18),
        (rod([-24, 0, 24]), BODY, 9),
        ([square(-6, x=-21), square(0), square(6, x=21)], BODY, 9),
        (rod([3]), BODY, 3),
        (rod([0.4, 4.4]), rod(range(-9, 9), half=28), 8),
    ],
    ids=[
        "uneven",
        "halved",
        "junction",
        "rounded",
        "pet",
        "omitted",
        "stacked",
        "nodes",
        "single",
        "two-series",
    ],
)
def test_a_contour_stands_for_its_slice(tmp_path, grid, contours, others, length):
    regions = {"own": contours} | ({"other": others} if others else {})
    found = volumes(GRIDS[grid], structure_set(tmp_path / "a.dcm", regions, decimals=1))
    assert found["own"] == pytest.approx(AREA * length, rel=0.03)


@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1))
def test_a_tilted_star_has_its_volume_and_its_place_on_any_grid(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    star = rng.uniform(12, 24, 12) * np.exp(2j * np.pi * np.arange(12) / 12)
    area = (star.conj() * np.roll(star, -1)).imag.sum() / 2 - 36
    step, count, turn = rng.uniform(1, 5), rng.integers(2, 7), Rotation.random(rng=rng)
    contours = [
        turn.apply(each)
        for z in step * np.arange(count)
        for each in (np.c_[star.real, star.imag, np.full(12, z)], square(z, 3))
    ]
    path = structure_set(tmp_path_factory.mktemp("star") / "a.dcm", {"star": contours})
    grid = ones(rng.uniform(1.5, 3.5, 3), 90, turn=rng.uniform(0, 180, 3))
    places = np.moveaxis(np.indices(grid.values.shape), 0, -1) @ grid.affine[:3, :3].T
    own = turn.inv().apply((places + grid.affine[:3, 3]).reshape(-1, 3))
    inside = Outline(np.c_[star.real, star.imag]).contains_points(own[:, :2])
    inside &= np.abs(own[:, :2]).max(axis=1) > 3
    inside &= np.abs(own[:, 2] - step * (count - 1) / 2) < step * count / 2
    (row,) = dr.measure_regions(PlacedImage(inside.reshape(grid.values.shape), grid.affine), path)
    assert 1000 * row["volume_ml"] == pytest.approx(area * step * count, rel=0.03)
    assert row["mean"] == 1 if row["voxels"] == inside.sum() else row["mean"] > 0.85


@pytest.mark.parametrize(("half", "voxels"), [(9.5, 2 * 10**2), (5.1, round(2 * 5.1**2))])
def test_a_small_region_on_whole_slices_keeps_its_centers_unless_far_off(tmp_path, half, voxels):
    path = structure_set(tmp_path / "a.dcm", {"a": rod([-2, 2], half=half)})
    (row,) = dr.measure_regions(ones((2, 2, 4), middle=(0, 0, 0)), path)
    assert row["voxels"] == voxels


def test_what_the_file_leaves_open_is_warned_of_unless_the_series_tells(tmp_path):
    ct = slices_at(UNEVEN, SeriesInstanceUID="1.7")
    folder, regions = saved(ct, tmp_path / "ct"), {"in 1.7": rod([-10])}
    path = structure_set(tmp_path / "a.dcm", regions, series=[ct])
    assert volumes(folder, path)["in 1.7"] == pytest.approx(5 * AREA, rel=0.01)
    with pytest.warns(dr.DataWarning, match="get the image's 4 mm"):
        assert volumes(ones((1, 1, 4)), path)["in 1.7"] == pytest.approx(4 * AREA, rel=0.01)


def test_the_series_that_contours_name_settle_planes_that_coincide(tmp_path):
    ct, pet = (slices_at(range(-8, 9, n), SeriesInstanceUID=f"1.{n}") for n in (1, 4))
    regions = {"1.1": rod(range(-8, 9), half=14), "1.4": rod([0, 4])}
    path = structure_set(tmp_path / "a.dcm", regions, series=[ct, pet])
    assert volumes(ones(), path)["1.4"] == pytest.approx(8 * AREA)
    with pytest.warns(dr.DataWarning, match="are filled in there"):
        assert volumes(ones(), structure_set(path, regions))["1.4"] == pytest.approx(8 * AREA)
    structure_set(path, regions | {"also 1.1": rod([0, 4])}, series=[ct, pet])
    with pytest.warns(dr.DataWarning, match="are not filled in"):
        assert volumes(ones(), path)["also 1.1"] == pytest.approx(2 * AREA)


def test_regions_of_one_set_may_lie_in_different_directions(tmp_path):
    regions = {"axial": rod([0, 3]), "sagittal": [each[:, ::-1] for each in rod([0, 5])]}
    found = volumes(ones(), structure_set(tmp_path / "a.dcm", regions))
    assert found == pytest.approx({"axial": 6 * AREA, "sagittal": 10 * AREA})


@pytest.mark.parametrize(
    ("contours", "said"),
    [
        ([square(0), square(5)[:, ::-1]], "should lie in parallel planes"),
        (rod([0, 2], half=1e9), "should be points"),
        (rod([500, 502]), "none of the 1 regions holds a voxel"),
    ],
)
def test_contours_that_cannot_be_measured_are_refused(tmp_path, contours, said):
    with pytest.raises(dr.InputError, match=said) as refusal:
        volumes(ones(), structure_set(tmp_path / "a.dcm", {"a": contours}))
    assert "damaged" not in str(refusal.value)


def test_memory_follows_the_part_of_a_region_that_is_in_view(tmp_path):
    image = ones(width=200, middle=(0, 0, 0.5))
    corners = [square(z, 2, x) for x in (-90, 90) for z in (x, x + 1.5)]
    regions = {f"{x}": rod([0, 2], half=2, x=x) for x in range(-80, 80, 8)} | {"far": corners}
    regions["wide"] = rod([0, 2], half=1e6)
    path = structure_set(tmp_path / "a.dcm", regions)
    wide = volumes(image, path)["wide"]
    del regions["wide"]
    structure_set(path, regions)
    tracemalloc.start()
    found = volumes(image, path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (wide, found["0"], found["far"]) == pytest.approx((200 * 200 * 4, 64, 96))
    assert peak < image.values.size / 2


def squares(count, filled):
    masks = np.zeros((count, 15, 17, 1), np.uint8)
    masks[filled, 2:12, 3:13] = 1
    return masks


@pytest.mark.parametrize(
    ("depths", "thickness", "filled", "length"),
    [
        (UNEVEN, 2, range(3, 10), 24.5),
        (np.r_[-10:0:2.5, 0:21:5], 2.5, range(2, 7), 18.75),
        (np.arange(12) * 3.0, 3, [1, 9], 6),
        (np.arange(12) * 3.0, 3, [3], 3),
        (np.arange(12) * 3.0, 3, [1, 3, 5, 7], 12),
        (np.arange(12) * 3.0, 3, [0, 1, 2, 4, 6, 8], 18),
        (np.arange(12) * 2.0, 3, [1, 2, 3, 8], 8),
        ((np.arange(24) * 1.25).round(1), 1.25, range(2, 22), 25),
    ],
)
def test_a_frame_stands_for_its_slice(tmp_path, depths, thickness, filled, length):
    made = segmentation(slices_at(depths, SliceThickness=thickness), squares(len(depths), filled))
    made.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].pop(0x00180088, None)
    made.save_as(tmp_path / "a.dcm")
    for grid in GRIDS["fine"], GRIDS["oblique"]:
        assert volumes(grid, tmp_path / "a.dcm")["s0"] == pytest.approx(AREA * length, rel=0.03)


@pytest.mark.parametrize(
    ("kind", "syntax"),
    [
        ("BINARY", uid.ExplicitVRLittleEndian),
        ("BINARY", uid.DeflatedExplicitVRLittleEndian),
        ("BINARY", uid.JPEG2000Lossless),
        ("FRACTIONAL", uid.RLELossless),
        ("LABELMAP", uid.ImplicitVRLittleEndian),
    ],
)
def test_each_encoding_gives_the_very_voxels(tmp_path, kind, syntax):
    labels = np.random.default_rng(0).integers(0, 3, (3, 33, 35))
    masks = labels[..., None] == [1, 2]
    stored = np.where(masks, 0.6, 0.4) if kind == "FRACTIONAL" else masks
    options = {} if syntax.is_deflated else {"transfer_syntax_uid": syntax}
    made = segmentation(slices_at([0, 2, 4], size=(33, 35)), stored, kind, **options)
    made.file_meta.TransferSyntaxUID = syntax
    made.save_as(path := tmp_path / "a.dcm")
    affine = np.array([[0, 0, 2, -34], [0, 2, 0, -32], [2, 0, 0, 0], [0, 0, 0, 1.0]])
    rows = dr.measure_regions(image := PlacedImage(labels, affine), path)
    assert [(row["voxels"], row["mean"]) for row in rows] == [
        ((labels == n).sum(), n) for n in (1, 2)
    ]
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(dr.InputError, match="truncated"):
        dr.measure_regions(image, path)


@pytest.mark.parametrize("use", ["series", "result", "open_scan", "beds", "replicate", "segments"])
@pytest.mark.parametrize("frame", ["1.2.3.5", "1.2.99"])
def test_another_frame_of_reference_is_warned_of(tmp_path, use, frame):
    path = structure_set(tmp_path / "a.dcm", {"a": rod([-8, -4, 0])}, frame=frame)
    scan, ct = w.save(w.nm(origin=(0, 0, 0.1)), tmp_path / "scan.dcm"), slices_at([-4, -2, 0])
    if use == "segments":
        made = segmentation(ct, squares(3, [1]))
        made.FrameOfReferenceUID = frame
        made.save_as(path)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        if use == "result":
            dr.measure_regions(dr.reconstruct(dr.open_scan(scan), check=False), path)
        elif use == "open_scan":
            dr.open_scan(scan, rois=path)
        elif use == "beds":
            lower = w.save(w.nm(origin=(0, 0, 0.1 - 4 * w.ROW_SIZE)), tmp_path / "lower.dcm")
            dr.open_scan([scan, lower], rois=path)
        elif use == "replicate":
            dr.replicate(dr.open_scan(scan), replicates=2, rois=path, check=False)
        else:
            dr.measure_regions(saved(ct, tmp_path / "ct"), path)
    said = [each for each in seen if "another frame of reference" in str(each.message)]
    assert len(said) == (frame == "1.2.99")


def scan_with(**options):
    """Its slices lie at z = 15, 13, ... -25."""
    geometry = dr.ParallelBeam(angles=np.arange(0, 360, 90), bins=12, bin_size=2)
    return dr.open_scan(np.ones((4, 21, 12)), geometry=geometry, origin=(0, 0, 15), **options)


def test_a_scan_gets_the_slices_of_uneven_contours(tmp_path):
    path = structure_set(tmp_path / "a.dcm", {"a": rod(UNEVEN[2:-5] + 0.75, half=6)})
    expected = np.zeros((21, 12, 12, 1), bool)
    expected[2:19, 3:9, 3:9] = True
    np.testing.assert_array_equal(scan_with(rois=path).layers["rois"], expected)


@pytest.mark.parametrize(
    "depths",
    [UNEVEN, np.r_[-30:0:5, 0:21:2.5], (np.arange(-48, 32) * 0.625).round(1)],
    ids=["uneven", "halved", "rounded"],
)
def test_a_ct_with_uneven_or_rounded_slices_is_placed_as_an_even_one(tmp_path, depths):
    uneven, even = (
        scan_with(
            mu_map=saved(slices_at(each, lambda z: 10 * z - 400), tmp_path / name), energy=140
        )
        for name, each in (("uneven", depths), ("even", range(-30, 21, 2)))
    )
    # A mistake of 1 mm would change it by 0.0015 / cm.
    np.testing.assert_allclose(uneven.mu_map, even.mu_map, atol=0.0002)


@pytest.mark.parametrize("depths", [np.delete(UNEVEN, 10), np.r_[UNEVEN, 4]])
def test_a_slice_that_is_missing_or_doubled_is_still_refused(tmp_path, depths):
    with pytest.raises(dr.InputError, match="missing, or there twice"):
        scan_with(mu_map=saved(slices_at(depths), tmp_path / "ct"), energy=140)


def test_a_dynamic_pet_series_is_measured_frame_by_frame(tmp_path):
    slices = [
        each
        for time in (9000, 500, 10000)
        for each in slices_at([0, 2, 4], lambda z, time=time: time, FrameReferenceTime=time)
    ]
    for each in slices:
        each.update(w.item(Modality="PT", SeriesType=["DYNAMIC", "IMAGE"]))
    folder = saved(slices, tmp_path / "pet")
    rows = dr.measure_regions(folder, structure_set(tmp_path / "a.dcm", {"a": rod([0, 2])}))
    assert [(row["frame"], row["mean"]) for row in rows] == [(0, 500), (1, 9000), (2, 10000)]
    with pytest.raises(dr.InputError, match="has 3 gates or time frames"):
        scan_with(anatomy=folder)
