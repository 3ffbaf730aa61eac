"""A 3-D PET scan goes through the same jobs as any other."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import center_of_mass

import daskrecon as dr
from tests.scanners.cylinders import TIMING, UNEVEN, cylinder, lopsided, write_stir
from tests.twins import assert_close, rms

GEOMETRY = cylinder(detectors=48, bins=22, rings=4, ring_spacing=16, size=18, span=3)


def scan_of(geometry=GEOMETRY, **options):
    options = {"attenuation": True, "counts": 3e4, "background": 0.2} | options
    return dr.simulate_scan(lopsided(0.096), geometry, **options)


@pytest.mark.parametrize("plan", ["slabs", "blockwise"])
def test_an_interrupted_job_ends_with_the_same_bits(tmp_path, steps, plan):
    scan_of(GEOMETRY.replace(**TIMING)).save(tmp_path / "scan.zarr")
    scan, method = dr.open_scan(tmp_path / "scan.zarr"), dr.SVRG(iterations=6, tolerance=0)
    expected = dr.reconstruct(scan, method, plan=plan).image
    options = {"out": tmp_path / "out.zarr", "plan": plan, "checkpoint_seconds": 0}
    steps.clear()
    steps.limit = 4
    with pytest.raises(RuntimeError, match="power cut"):
        dr.reconstruct(scan, method, **options)
    steps.limit = None
    np.testing.assert_array_equal(dr.reconstruct(scan, method, **options).image, expected)
    assert len(steps) == 6
    assert dr.open_result(options["out"]).geometry == scan.geometry


@pytest.mark.slow
def test_workers_give_the_same_image_and_study(client):
    scan = scan_of()
    found = dr.reconstruct(scan, client=client, plan="blockwise").image
    assert_close(found, dr.reconstruct(scan, plan="slabs").image)
    studies = [dr.replicate(scan, replicates=3, **each).std for each in ({}, {"client": client})]
    assert_close(*studies)


def test_replicates_and_the_prediction_match_true_repeats():
    clean = scan_of(noise=False)
    hot, layers = {"hot": clean.truth > clean.truth.max() / 2}, {"mu_map": clean.mu_map}
    layers["background"] = clean.layers["background"]
    method = dr.reconstruct(clean, dr.SVRG(prior="quadratic", subsets=4)).method
    predicted = dr.predict_roi_std(clean, method, rois=hot)["hot"]
    method, rng = method.replace(iterations=8, tolerance=0), np.random.default_rng(0)
    repeats = [
        dr.reconstruct(dr.Scan(rng.poisson(clean.counts), GEOMETRY, **layers), method, check=False)
        for _ in range(48)
    ]
    truly = np.std([each.image[hot["hot"]].mean() for each in repeats], ddof=1)
    study = dr.replicate(clean, method, replicates=48, rois=hot)
    # Each deviation of 48 draws is good to 10%.
    assert truly == pytest.approx(predicted, rel=0.25)
    assert study.roi_statistics["hot"]["std"] == pytest.approx(predicted, rel=0.25)


def test_a_resolution_that_is_asked_for_is_reached():
    truth = 9 * lopsided().volume(GEOMETRY, 7)
    scan = dr.Scan(dr.system_matrix(GEOMETRY).forward(truth), GEOMETRY, efficiency=1, truth=truth)
    result = dr.reconstruct(scan, dr.SVRG(prior="quadratic", resolution=20))
    assert dr.measure_resolution(result.image, scan.truth, GEOMETRY) == pytest.approx(20, rel=0.02)


def test_the_sieve_and_the_default_prior_beat_plain_em():
    scan = scan_of(counts=3e3)
    methods = dr.MLEM(iterations=60), dr.MLEM(iterations=60, sieve=14), dr.SVRG()
    plain, sieved, penalized = (rms(dr.reconstruct(scan, m).image, scan.truth) for m in methods)
    assert max(sieved, penalized) < 0.8 * plain


def test_the_preset_runs_from_the_command_line(tmp_path, run):
    assert run("simulate", "pet-3d", "--size", 32, "-o", tmp_path / "scan.zarr")[0] == 0
    coarser = "--size", 16, "--pixel-size", 24, "--slice-size", 12
    assert run("reconstruct", tmp_path / "scan.zarr", "-o", tmp_path / "a.zarr", *coarser)[0] == 0
    scan = dr.open_scan(tmp_path / "scan.zarr", size=16, pixel_size=24, slice_size=12)
    image, truth = dr.open_result(tmp_path / "a.zarr").image, np.asarray(scan.truth)
    np.testing.assert_allclose(center_of_mass(image), center_of_mass(truth), atol=0.1)
    assert image.sum() == pytest.approx(truth.sum(), rel=0.05)
    assert len(scan.plot().axes) >= 2


ROD = dr.Phantom(ellipsoids=[dr.Ellipsoid(center=(0, 0, 0), radii=(70, 70, 3000), activity=1)])


@pytest.mark.parametrize(
    "changes", [UNEVEN, {"slice_size": 2}, {"slice_size": 5}, {"max_ring_difference": 0}]
)
def test_a_long_rod_is_even_to_its_end_slices(changes):
    scan = dr.simulate_scan(ROD, cylinder(**changes), noise=False)
    sums = dr.reconstruct(scan, dr.OSEM()).image.sum(axis=(1, 2))
    np.testing.assert_allclose(sums, scan.truth.sum(axis=(1, 2)), rtol=0.03)


def test_too_few_slices_and_miscounted_pairs_are_noticed():
    def causes(counts, geometry, **layers):
        return [each.cause for each in dr.check(dr.Scan(counts, geometry, **layers))]

    geometry = cylinder(span=7)
    counts = dr.simulate_scan(ROD, geometry).counts
    assert (
        causes(counts, geometry)
        == causes(counts, geometry, efficiency=geometry.pair_counts())
        == []
    )
    assert causes(counts, geometry.replace(slices=9)) == ["grid"]
    assert causes(counts, geometry, efficiency=0.3) == ["pairs"]
    assert causes(counts / geometry.pair_counts(), geometry) == ["pairs"]
    assert causes(counts / geometry.pair_counts(), geometry, efficiency=1) == []


@pytest.mark.parametrize("changes", [{}, {"slice_size": 10}, {"slices": 21}, {"slice_size": 3}])
def test_maps_and_results_stay_in_place_on_any_grid(tmp_path, changes):
    geometry = cylinder()
    counts = dr.simulate_scan(lopsided(), geometry).counts
    usual = dr.open_scan(path := write_stir(tmp_path / "a.hs", geometry, counts), fully_3d=True)
    (result := dr.reconstruct(usual, dr.OSEM(post_filter=8))).save(tmp_path / "map.nii")
    expected = usual.affine @ [*center_of_mass(result.image**4), 1]
    dr.open_scan(usual, truth=result).save(tmp_path / "scan.zarr")
    options = {"geometry": geometry.replace(**changes)}
    with warnings.catch_warnings(action="ignore"):
        scans = [
            dr.open_scan(path, truth=tmp_path / "map.nii", **options),
            dr.open_scan(tmp_path / "scan.zarr", **options),
        ]
    for scan in scans:
        found = scan.affine @ [*center_of_mass(np.asarray(scan.truth) ** 4), 1]
        middle = scan.affine @ [(scan.slices - 1) / 2, 0, 0, 1]
        assert (*found, middle[2]) == pytest.approx((*expected, -28), abs=1)
