"""Bed positions and photopeaks, reconstructed as one volume."""

import json

import numpy as np
import pytest

import daskrecon as dr
from tests.files import writers as w
from tests.files.clinics import CAMERA, dataset, nuclide, projected, rod, water
from tests.scanners.cylinders import cylinder, lopsided, write_stir
from tests.twins import assert_close, rms

ROWS, LIFE, BLUR = 12, 6.007 * 3600, {"radius": 150, "psf": (1.5, 0.02)}
BQ_PER_ML = 9 / 0.045  # for an activity of one, at 1 Bq a count


def ramp(z):
    return 10 - z / 20


def bed(path, z, seconds=20, minutes=0, geometry=CAMERA, **elements):
    """A blur along the axis leaves a ramp as it is."""
    times = 60 * minutes + np.linspace(0, 48 * seconds, 99)
    share = (0.5 ** (times / LIFE)).mean() * seconds / 20
    counts = projected(rod(), rows=1, geometry=geometry) * ramp(z - 5 * np.arange(ROWS))[:, None]
    elements = (
        {"AcquisitionTime": f"{12 + minutes // 60}{minutes % 60:02}00"}
        | nuclide("Tc99m")
        | elements
    )
    return w.save(dataset(counts * share, z=z, seconds=seconds, **elements), path)


def profile(scan, **options):
    """Each slice's activity, over the truth at its place."""
    result = dr.reconstruct(scan, dr.OSEM(iterations=8), **options)
    z = result.affine[2, 3] - 5 * np.arange(len(result.image))
    return result.image.sum(axis=(1, 2)) * 0.045 / (np.pi * 45**2 * ramp(z))


@pytest.mark.parametrize("blur", [{}, BLUR])
@pytest.mark.parametrize("z", [-40, -42, -60])
def test_a_ramp_through_two_beds_is_right_in_every_slice(tmp_path, z, blur):
    geometry = CAMERA.replace(**blur)
    paths = (
        bed(tmp_path / "a.dcm", z, 8, 150, geometry),
        bed(tmp_path / "b.dcm", 0, geometry=geometry),
    )
    scan = dr.open_scan(paths, mu_map=water(), calibration=1, **blur)
    assert scan.slices == ROWS + round(-z / 5)
    np.testing.assert_allclose(found := profile(scan), 1, atol=0.02)
    other = dr.open_scan(paths[::-1], mu_map=water(), calibration=1, **blur)
    np.testing.assert_array_equal(profile(other), found)
    undecayed = dr.open_scan(paths, mu_map=water(), calibration=1, half_life=1e9, **blur)
    assert profile(undecayed, check=False)[-1] < 0.8
    assert [each.cause for each in dr.check(undecayed)] == ["beds"] * (z > -60)


def test_the_overlap_is_weighted_by_its_counts():
    """A bed with a hundredth of the counts hardly adds to the noise there."""
    rng, mean = np.random.default_rng(0), projected(rod(mu=0), rows=ROWS)
    beds = [
        dr.Scan(rng.poisson(mean * share), CAMERA, efficiency=share, origin=(0, 0, z))
        for share, z in ((1, 0), (0.01, -30))
    ]
    noise = dr.reconstruct(dr.open_scan(beds)).image[:, 12:28, 12:28].std(axis=(1, 2))
    assert noise[6:12].mean() == pytest.approx(noise[:6].mean(), rel=0.1)
    assert noise[12:].mean() > 4 * noise[:6].mean()


@pytest.mark.slow
def test_joined_scans_go_through_stores_workers_and_every_command(tmp_path, run, client):
    paths = bed(tmp_path / "a.dcm", 0), bed(tmp_path / "b.dcm", -42, minutes=20)
    np.save(tmp_path / "mu.npy", water())
    flags = "--mu-map", tmp_path / "mu.npy"
    assert run("convert", *paths, *flags, "-o", tmp_path / "a.zarr")[0] == 0
    assert run("check", *paths, *flags)[0] == 0
    assert run("reconstruct", *paths, *flags, "-o", tmp_path / "b.zarr")[0] == 0
    assert "bed 2" in run("info", tmp_path / "b.zarr")[1]
    scan, expected = dr.open_scan(tmp_path / "a.zarr"), dr.open_result(tmp_path / "b.zarr").image
    assert_close(dr.reconstruct(scan, client=client, plan="blockwise").image, expected)
    assert rms(dr.replicate(scan, replicates=8).mean, expected) < 0.1
    sums = (each.sum(axis=(1, 2)) for each in (dr.reconstruct(scan, "svrg").image, expected))
    assert rms(*sums) < 0.01
    own = [dr.open_scan(each, mu_map=water()) for each in paths]
    assert_close(dr.open_scan(own).mu_map, np.broadcast_to(water(), expected.shape))


@pytest.mark.parametrize("fully_3d", [False, True])
def test_pet_beds_are_placed_by_the_beds_position(tmp_path, fully_3d):
    geometry, paths = cylinder(size=None, max_ring_difference=3), []
    for at, moved in enumerate((0, 40)):
        shapes = [
            each.replace(center=np.add(each.center, (0, 0, 20 - moved)))
            for each in lopsided().ellipsoids
        ]
        made = dr.Phantom(ellipsoids=shapes)
        scan = dr.simulate_scan(made, geometry, noise=False)
        scale = scan.truth.max() / made.volume(geometry, 15).max()
        keys = {
            "start horizontal bed position (mm)": moved,
            "image duration (sec)[1]": float(scale),
        }
        paths.append(write_stir(tmp_path / f"{at}.hs", geometry, scan.counts, **keys))
    image = dr.reconstruct(
        dr.open_scan(paths[::-1], fully_3d=fully_3d), dr.OSEM(iterations=8)
    ).image
    truth = lopsided().volume(geometry, 25)
    sums, expected = (each.sum(axis=(1, 2)) / each.sum() for each in (image, truth))
    assert rms(sums, expected) < 0.02 < rms(sums[::-1], expected)


LUTETIUM = [("low", 101.7, 124.3, 1), ("high", 187.2, 228.8, 1)]


def lutetium(path, z=0, **elements):
    """Water has 0.164 per cm at 113 keV, and 0.135 at 208."""
    spot = dr.Ellipsoid(center=(15, -10, 0), radii=(8, 8, 1e5), activity=20)
    counts = [
        share
        * projected(rod(activity=5, mu=mu), spot, geometry=CAMERA.replace(radius=150, psf=psf))
        for share, mu, psf in ((1, 0.164, (1, 0.015)), (1.6, 0.135, (3, 0.03)))
    ]
    truth = dr.Phantom(ellipsoids=[rod(activity=5), spot]).volume(CAMERA, 1) * BQ_PER_ML
    return w.save(
        dataset(counts, z=z, windows=LUTETIUM, **nuclide("Lu-177") | elements), path
    ), truth


def test_two_photopeaks_each_have_their_own_attenuation_blur_and_yield(tmp_path):
    path, truth = lutetium(tmp_path / "a.dcm")
    options = {"window": "1,2", "mu_map": water(0.164), "calibration": 1, "radius": 150}
    options["psf"] = "1,0.015,3,0.03"

    def misfit(**changes):
        scan = dr.open_scan(path, **options | changes)
        result = dr.reconstruct(scan, dr.OSEM(iterations=15), check=not changes)
        counts = np.asarray(scan.counts)
        best = np.sum(counts * np.log(np.maximum(counts, 1)) - counts)
        return result.image.sum() / truth.sum() / 8, best - result.history["log_likelihood"][-1]

    total, deviance = misfit()
    assert total == pytest.approx(1, abs=0.01)
    assert any(
        "1 : 1.6" in each or "1 : 1.59" in each for each in dr.open_scan(path, **options).notes
    )
    assert misfit(yields="1,1.6")[0] == pytest.approx(1, abs=0.01)
    assert misfit(energy=208, mu_map=water(0.135))[0] == pytest.approx(1, abs=0.01)
    for wrong in {"yields": "1,1"}, {"psf": "1,0.015"}, {"psf": "3,0.03,1,0.015"}:
        assert misfit(**wrong)[1] > 3 * deviance


def test_each_photopeak_has_its_own_scatter(tmp_path):
    windows = [("a", 90.4, 101.7, 1), LUTETIUM[0], ("b", 166.4, 187.2, 1), LUTETIUM[1]]
    peak = projected(rod(activity=5, mu=0))
    counts = [0 * peak + 90, peak + 90, 0 * peak + 300, 2 * peak + 300]
    path = w.save(dataset(counts, windows=windows, **nuclide("Lu-177")), tmp_path / "a.dcm")
    with pytest.warns(dr.DataWarning, match="also emits above"):
        scan = dr.open_scan(path, window=[2, 4], scatter="dew", calibration=1)
    assert dr.reconstruct(scan).image[:, 14:26, 14:26].mean() == pytest.approx(
        5 * BQ_PER_ML, rel=0.01
    )


def test_beds_and_photopeaks_go_together(tmp_path):
    (one, truth), (other, _) = lutetium(tmp_path / "a.dcm"), lutetium(tmp_path / "b.dcm", -25)
    scan = dr.open_scan([one, other], window=[1, 2], mu_map=water(0.164), calibration=1)
    np.testing.assert_allclose(
        dr.reconstruct(scan).image.sum(axis=(1, 2)), [truth.sum()] * 13, rtol=0.02
    )


@pytest.mark.parametrize(
    ("z", "elements", "message"),
    [
        (0, {}, "at the same position"),
        (-100, {}, "a bed is missing"),
        (-40, {"PatientID": "OTHER"}, "differ in patient;"),
        (-40, {"StudyInstanceUID": "1.2.9"}, "differ in study"),
        (-40, {"PixelSpacing": [5, 4]}, "differ in voxel size"),
        (-40, {"AcquisitionDate": "20240301"}, "began 1 day"),
        (-40, nuclide("I-123"), "differ in nuclide"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*photopeak")
def test_scans_that_do_not_belong_together_are_refused(tmp_path, run, z, elements, message):
    paths = bed(tmp_path / "a.dcm", 0), bed(tmp_path / "b.dcm", z, **elements)
    status, _, errors = run("reconstruct", *paths, "-o", tmp_path / "a.nii")
    assert (status, message in errors, "{name}" in errors) == (2, True, True)
    assert "OTHER" not in errors


@pytest.mark.parametrize("first", ["120000", "233000"])
def test_beds_from_stores_keep_their_times_and_their_study(tmp_path, first):
    later = {"AcquisitionTime": "003000", "AcquisitionDate": "20240301"} if first > "2" else {}
    paths = [
        bed(tmp_path / "a.dcm", 0, AcquisitionTime=first),
        bed(tmp_path / "b.dcm", -40, 10, 60, **later),
        bed(tmp_path / "c.dcm", -40, StudyInstanceUID="1.2.9"),
    ]
    for path in paths:
        dr.open_scan(path).save(path.with_suffix(".zarr"))
    a, b, other = (path.with_suffix(".zarr") for path in paths)
    for inputs in [b, a], [paths[0], b]:
        scan = dr.open_scan(inputs, mu_map=water(), calibration=1)
        np.testing.assert_allclose(profile(scan), 1, atol=0.02)
    assert "2024" not in json.dumps(
        json.loads((b / "zarr.json").read_text())["attributes"]["clock"]["zero"]
    )
    with pytest.raises(dr.InputError, match="differ in study"):
        dr.open_scan([a, other])
    scan.save(tmp_path / "both.zarr")
    with pytest.warns(dr.DataWarning, match="holds the factors of its beds"):
        dr.open_scan(tmp_path / "both.zarr", efficiency=1)
