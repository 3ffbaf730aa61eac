"""Public files that other people's scanners and programs wrote."""

import json
import shutil

import numpy as np
import pytest
from scipy import ndimage

import daskrecon as dr


def roughness(image, mask):
    return (image - ndimage.gaussian_filter(image, 2))[mask].std()


def test_the_ecat_thorax(scans, run, tmp_path):
    folder, out = scans / "transmission-ecat921", tmp_path / "mu.zarr"
    given = {"blank": folder / "phan_blank.mat", "angles": "-15:165", "bin_size": 3.375}
    with pytest.raises(dr.InputError, match="--axes bin,view"):
        dr.open_scan(folder / "phan_trans.mat", **given)
    scan = dr.open_scan(folder / "phan_trans.mat", axes="bin,view", center="auto", **given)
    assert (scan.counts.sum(), np.count_nonzero(scan.counts == 0)) == (920_653, 134)
    assert scan.geometry.center == pytest.approx(80, abs=0.3)
    image, fbp = dr.reconstruct(scan, out=out).image, dr.reconstruct(scan, dr.FBP()).image
    assert 0.086 <= np.median(image[image > 0.06]) <= 0.090
    tissue = ndimage.gaussian_filter(image, 1) > 0.06
    holes, _ = ndimage.label(ndimage.binary_fill_holes(tissue) & ~tissue)
    assert np.count_nonzero(np.bincount(holes.ravel())[1:] > 200) == 2
    assert ndimage.gaussian_filter(image, 1).max() > 0.1
    inner = ndimage.binary_erosion(tissue, iterations=3)
    assert roughness(image, inner) < roughness(fbp, inner) / 4
    emission = dr.open_scan(
        scan.counts, geometry=scan.geometry, modality="pet", mu_map=out, kind="emission"
    )
    np.testing.assert_array_equal(emission.mu_map, image)


def ringing(image, flat):
    """What stays of the fine detail in the mean over each circle, away from the object's edges."""
    radii = np.rint(np.hypot(*np.indices(image.shape) - (len(image) - 1) / 2))
    detail = image - ndimage.gaussian_filter(image, 2)
    return ndimage.mean(detail, radii * flat, np.arange(30, 120)).std()


def test_the_tooth(scans):
    with pytest.warns(dr.DataWarning, match="axis is off the middle"):
        scan = dr.open_scan(scans / "xray-tooth" / "tooth.h5", slices="0:1")
    assert scan.geometry.center == pytest.approx(295.8, abs=0.5)
    with pytest.warns(dr.DataWarning, match="pass --rings"):
        result, fbp = dr.reconstruct(scan), dr.reconstruct(scan, dr.FBP()).image[0]
    image = result.image[0]
    tissues = image > 0.0065, abs(image - 0.0047) < 0.001
    flat = np.any([ndimage.binary_erosion(each, iterations=6) for each in tissues], axis=0)
    mended = dr.reconstruct(scan, dr.OSSPS(rings=True)).image[0]
    assert ringing(mended, flat) < 0.5 * ringing(image, flat)
    enamel = ndimage.binary_erosion(image > 0.0065, iterations=3)
    assert result.units == "1/bin"
    assert np.median(image[enamel]) == pytest.approx(0.0076, rel=0.02)
    assert image.sum() == pytest.approx(289, rel=0.01)
    assert roughness(image, enamel) < 0.7 * roughness(fbp, enamel)


def test_the_pet_cylinder(scans):
    with pytest.warns(dr.DataWarning, match="112 detectors do not make 64 views"):
        scan = dr.open_scan(scans / "pet-smalllong" / "smalllong.hs")
    assert (scan.counts.shape, scan.geometry.voxel_size) == (
        (64, 27, 75),
        pytest.approx((3.27, 3, 3)),
    )
    with pytest.warns(dr.DataWarning, match="negative counts"):
        image = dr.reconstruct(scan).image
    radii = np.hypot(*np.meshgrid(scan.geometry.grid.x, scan.geometry.grid.y))
    assert image[:, radii > 0.75 * radii[37].max()].max() > 3 * image[13, 40, 44]
    body = ndimage.binary_opening(
        image[13] > np.median(image[13][image[13] > image[13].mean()]) / 2
    )
    assert np.hypot(*np.subtract(ndimage.center_of_mass(body), 37)) > 2


def info(run, *args):
    status, printed, errors = run("info", *args, "--json")
    assert status == 0, errors
    return json.loads(printed)


def test_the_pet_scatter_sinogram(scans, run):
    found = info(run, scans / "pet-scatter" / "scatter_cylinder.hs")
    assert (found["shape"], found["total"]) == ([32, 8, 35], pytest.approx(6996.62, abs=0.005))


def test_the_nexus_file_without_an_nxtomo_entry(scans):
    path = scans / "xray-diad" / "k11-18014.nxs"
    with pytest.raises(dr.InputError, match=r"/entry/imaging/data \(3201, 22, 26\).*--dataset"):
        dr.open_scan(path)
    scan = dr.open_scan(path, dataset="/entry/imaging/data", center=12.5)
    assert (scan.counts.shape, scan.kind) == ((3001, 22, 26), "transmission")
    assert scan.geometry.angles[0] == pytest.approx(89.995, abs=1e-3)
    assert "100 flats and 100 darks" in scan.notes[0]


@pytest.mark.parametrize(
    ("name", "shape", "first", "radius"),
    [
        ("EARL_NEMA_128_EM_en_1_Lu177_EM.hdr", [120, 128, 128], 0.04, 84),
        ("earl_tc99m_em_en_1_Tc99m_EM.hdr", [120, 256, 256], 0.75, 203.842),
        ("nema_tc99m_tot_w1.h00", [120, 256, 256], 0, 124.8),
        ("nema_tc99m_tot_w1.hs", [120, 256, 256], 0, 124.8),
        ("Siemens_mMR_seg2.hs", [252, 127, 344], 0, 0),
        ("Utahscat600k_ca_seg4.hs", [96, 31, 128], 0, 0),
    ],
)
def test_headers_without_their_data(scans, run, name, shape, first, radius):
    found = info(run, scans / "headers" / name)
    assert (found["shape"], "is missing" in found["missing"]) == (shape, True)
    assert found["geometry"]["angles"][0] == pytest.approx(first)
    assert found["geometry"].get("radius", [0])[0] == pytest.approx(radius)


def test_the_time_of_flight_header_is_understood(scans, run):
    shown = run("info", scans / "headers" / "PET_TOF_Interfile_header_Signa_PETMR.hs")[1]
    assert "224 x 1981 x 357 x 27" in shown
    assert "27 of 13.34 mm, FWHM 58.46 mm" in shown


def test_headers_with_data_made_for_them(scans, tmp_path):
    folder = shutil.copytree(scans / "headers", tmp_path / "headers", copy_function=shutil.copyfile)
    folder.chmod(0o700)
    for name, count in ("Utahscat600k_ca_seg4", 124 * 96 * 128), ("EARL_NEMA_128_SC1", 120 << 14):
        np.ones(count, "<f4").tofile(folder / f"{name}.s")
    np.ones(120 << 14, "<f4").tofile(folder / "EARL_NEMA_128_tomo_em.s")
    with pytest.raises(dr.InputError, match="pass --bin-size"):
        dr.open_scan(folder / "Utahscat600k_ca_seg4.hs")
    pet = dr.open_scan(folder / "Utahscat600k_ca_seg4.hs", bin_size=3.1)
    assert np.asarray(pet.counts)[0, :7, 0].tolist() == [1, 2, 3, 4, 5, 4, 5]
    lower = folder / "EARL_NEMA_128_SC1_en_1_Lu177_SC.hdr"
    peak = folder / "EARL_NEMA_128_EM_en_1_Lu177_EM.hdr"
    scatter = dr.open_scan(peak, scatter="tew", lower_window=lower).layer("background")
    np.testing.assert_allclose(scatter, 41.68 / 10.92 / 2, rtol=1e-5)
