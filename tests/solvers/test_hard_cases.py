"""The defaults with very few counts, very many, and a weak prior."""

import warnings

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.jobs.steps import choosing_options
from daskrecon.solvers import stopping
from daskrecon.solvers.emission import merging, svrg
from tests.solvers.objects import best_fbp, error, scanned
from tests.twins import assert_close, rms, small_scan, strip_matrix, turn

DISC = dr.Phantom(ellipsoids=[dr.Ellipsoid(radii=(100, 100, 1e6), activity=1)])
CAMERA = dr.ParallelBeam(angles=turn(60), bins=64, bin_size=8)


def kept(scan, method):
    image = dr.reconstruct(scan, method, check=False).image
    return image[scan.truth > 0].sum() / scan.truth.sum()


@pytest.mark.parametrize(("counts", "subsets"), [(20, 8), (50, 8), (200, 20)])
def test_osem_keeps_the_activity_of_a_few_counts(monkeypatch, counts, subsets):
    scan = dr.simulate_scan(DISC, CAMERA, slices=32, counts=counts, background=0.3)
    least = 0.75 * kept(scan, dr.MLEM())
    assert least < kept(scan, dr.OSEM(subsets=subsets)) < 1
    monkeypatch.setattr(merging, "ENOUGH", 1)
    assert not least < kept(scan, dr.OSEM(subsets=subsets)) < 1


@pytest.mark.parametrize("plan", ["slabs", "blockwise"])
def test_each_slice_merges_its_own_subsets_as_a_plain_loop_would(plan):
    clean = small_scan(1, size=12, views=12, noise=False)
    totals, matrix = [0, 30, 210, 390, 5000], strip_matrix(clean.geometry).reshape(12, 12, -1)
    means = clean.counts / clean.counts.sum() * np.reshape(totals, (-1, 1))
    counts = np.random.default_rng(0).poisson(means + 0.1 * (means > 0))
    scan, method = dr.Scan(counts, clean.geometry, background=0.1), dr.OSEM(subsets=6, iterations=2)
    found = dr.reconstruct(scan, method, plan=plan, check=False).image
    for measured, image in zip(counts.swapaxes(0, 1)[1:], found[1:], strict=True):
        runs = int(np.clip(round(measured.sum() / 100), 1, 6))
        own = (matrix.sum(axis=(0, 1)) > 0) * measured.sum() / matrix.sum()
        for run in list(range(runs)) * 2:
            views = [view for view in range(12) if view % 6 * runs // 6 == run]
            rows = matrix[views].reshape(-1, 144)
            own *= rows.T @ (measured[views].ravel() / (rows @ own + 0.1))
            own /= np.maximum(rows.sum(axis=0), 1e-30)
        assert_close(image.ravel(), own, 1e-4)
    assert not found[0].any()


def test_means_on_a_small_scale_are_not_taken_for_few_counts():
    scan = small_scan(2, noise=False)
    tiny = dr.Scan(scan.counts / scan.counts.sum(), scan.geometry)
    assert_close(dr.reconstruct(tiny).image * scan.counts.sum(), dr.reconstruct(scan).image, 1e-4)


def test_a_prior_that_takes_much_of_the_activity_says_how_much():
    scan = dr.simulate_scan(DISC, CAMERA, slices=16, counts=3)
    with pytest.warns(dr.DataWarning, match="the prior has taken"):
        result = dr.reconstruct(scan, dr.SVRG(tolerance=0), check=False)
    lost = 1 - result.image.sum() * 60 / scan.counts.sum()
    assert result.history["lost"][-1] == pytest.approx(lost, abs=0.03)


@pytest.mark.filterwarnings("ignore:the chains have not")
def test_a_posterior_mean_that_invents_activity_says_how_much():
    def ratio(scan):
        method = dr.MMSE(beta=0.5, iterations=20, burn_in=20)
        result = dr.reconstruct(scan, method, check=False)
        found = result.image.sum() * 60 / scan.counts.sum()
        assert result.history["lost"][-1] == pytest.approx(1 - found, abs=0.01)
        return found

    with pytest.warns(dr.DataWarning, match="mmse has added"):
        assert ratio(dr.simulate_scan(DISC, CAMERA, counts=300)) > 2
    assert ratio(dr.simulate_scan(DISC, CAMERA, counts=1e5)) < 1.05


@pytest.mark.parametrize("prior", ["huber", "quadratic", "relative-difference"])
@pytest.mark.parametrize("method", [dr.OSSPS, dr.SVRG])
def test_more_counts_give_less_error_than_fbps_best_window(method, prior):
    kind = "emission" if method is dr.SVRG else "transmission"
    scans = [scanned("shell", kind, level, 40) for level in (1e4, 1e5, 1e7)]
    errors = [error(*each, method(prior=prior)) for each in scans]
    assert errors == sorted(errors, reverse=True)
    assert all(found < best_fbp(*each) for found, each in zip(errors, scans, strict=True))
    assert error(*scans[-1], method(prior=prior, subpixels=1)) > 1.4 * errors[-1]


@pytest.mark.filterwarnings("ignore:(map stopped|the chains have not)")
def test_the_gibbs_methods_gain_from_many_counts_too():
    scan, truth = scanned("shell", "emission", 3e6, 24)
    chosen = dr.reconstruct(scan, dr.MAP(), check=False).method
    assert chosen.subpixels == 2
    sampled = dr.MMSE(**chosen.model_dump(include={"beta", "delta", "maximum", "subpixels"}))
    for method in chosen, sampled:
        assert (
            error(scan, truth, method)
            < best_fbp(scan, truth)
            < error(scan, truth, method.replace(subpixels=1))
        )
    assert dr.MAP(levels=64).with_fineness(2).fineness == 1


def test_the_error_map_on_small_pixels_is_that_of_their_means():
    scan = small_scan(1, size=16)
    pixels = {"pixel": np.arange(256).reshape(16, 16) == 8 * 16 + 8}
    top = 3 * float(scan.truth.max())
    method = dr.MMSE(beta=0.5, delta=top / 8, maximum=top, subpixels=2)
    result = dr.reconstruct(dr.open_scan(scan, rois=pixels), method)
    # The same chains, on a scan whose own pixels are the small ones. Four of them make up a voxel.
    fine = scan.geometry.replace(size=32, pixel_size=scan.geometry.grid.spacing[0] / 2)
    square = {"pixel": np.kron(pixels["pixel"], np.ones((2, 2)))}
    twin = dr.Scan(scan.counts, fine, rois=square, efficiency=0.25)
    twin = dr.reconstruct(twin, method.replace(subpixels=1))
    region = dr.summarize_posterior(twin)["regions"]["pixel"]
    assert result.std.shape == result.image.shape == scan.truth.shape
    assert result.image[..., 8, 8] == pytest.approx(region["mean"], rel=0.01)
    assert result.std[..., 8, 8] == pytest.approx(region["std"], rel=0.03)
    assert twin.std[..., 16:18, 16:18].mean() > 1.2 * region["std"]
    assert dr.summarize_posterior(result)["regions"]["pixel"] == pytest.approx(region, rel=0.03)


SCANS = {
    "x-ray": lambda: small_scan(3, preset="transmission"),
    "line sources": lambda: dr.simulate_scan("thorax", size=24, views=24, counts=1e7),
    "spect in Bq/mL": lambda: dr.open_scan(small_scan(4, preset="spect"), calibration=3),
    "camera": lambda: small_scan(3),
    "ring": lambda: dr.simulate_scan("head", size=24),
}


@pytest.mark.parametrize("make", SCANS.values(), ids=SCANS)
def test_small_pixels_keep_the_grid_and_the_units_on_either_plan(make):
    scan = make()
    kind = dr.SVRG if scan.kind == "emission" else dr.OSSPS
    coarse = dr.reconstruct(scan, kind(subpixels=1, iterations=30, tolerance=0)).image
    fine = dr.reconstruct(scan, kind(subpixels=2, iterations=30, tolerance=0))
    assert fine.image.sum() == pytest.approx(coarse.sum(), rel=0.05)
    assert 0.01 < rms(fine.image, coarse) < 0.3
    assert not fine.image[..., ~scan.geometry.grid.support].any()
    again = dr.reconstruct(scan, fine.method, plan="blockwise", slab=scan.slices)
    assert_close(again.image, fine.image, 2e-3)


def test_small_pixels_are_chosen_only_where_they_may_be(tmp_path):
    scan = scanned("boxes", "transmission", 1e5, 32)[0]
    chosen = dr.reconstruct(scan, out=tmp_path / "a.zarr")
    assert dr.open_result(tmp_path / "a.zarr").method.subpixels == 2
    np.testing.assert_array_equal(dr.reconstruct(scan, chosen.method).image, chosen.image)
    assert dr.reconstruct(scan, dr.OSSPS(beta=chosen.method.beta)).method.fineness == 1
    matrix = dr.system_matrix(scan.geometry, store=tmp_path / "matrix.zarr")
    assert dr.reconstruct(scan, matrix=matrix).method.fineness == 1
    with pytest.raises(dr.InputError, match="fixes the pixels"):
        dr.reconstruct(scan, chosen.method, matrix=matrix)
    assert dr.reconstruct(small_scan(), "svrg").method.fineness == 1
    volume = dr.Scan(np.repeat(scan.counts[:, None], 400, 1), scan.geometry, blank=1e5)
    brief = dr.OSSPS(iterations=1, tolerance=0)
    limit = int(1.3 * dr.plan(volume, brief, plan="slabs").peak_memory)
    with pytest.warns(dr.DataWarning, match="smaller pixels would give less error"):
        assert dr.reconstruct(volume, brief, memory_limit=limit, plan="slabs").method.fineness == 1


@pytest.mark.parametrize("sweep", [None, {"iterations": [2, 3]}])
def test_a_study_is_extended_with_the_method_that_began_it(tmp_path, monkeypatch, sweep):
    scan, method = small_scan(1, noise=False), dr.SVRG(iterations=3, tolerance=0)
    with monkeypatch.context() as patch:
        patch.setattr(dr.SVRG, "smoothing", 20.0)
        expected = dr.replicate(scan, method, replicates=8, sweep=sweep)
        dr.replicate(scan, method, replicates=4, sweep=sweep, out=tmp_path / "a.zarr")
    found = dr.replicate(scan, method, replicates=8, sweep=sweep, out=tmp_path / "a.zarr")
    assert_close(found.std, expected.std, 1e-3)


def distance_or_warning(scan, method):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        image = dr.reconstruct(scan, method, check=False).image
    optimum = dr.reconstruct(scan, method.replace(iterations=600, tolerance=0), check=False).image
    return 0 if said else rms(image, optimum)


@pytest.mark.parametrize(
    ("kind", "level", "weaker"), [(dr.OSSPS, 1e6, 256), (dr.OSSPS, 1e2, 64), (dr.PSCA, 1e6, 256)]
)
def test_a_solver_that_stops_is_near_its_optimum_or_warns(monkeypatch, kind, level, weaker):
    scan = scanned("boxes", "transmission", level, 32)[0]
    usual = dr.reconstruct(scan, kind(subpixels=1), check=False).method
    assert 0 < distance_or_warning(scan, usual) < 0.02
    weak = usual.replace(beta=usual.beta / weaker)
    assert distance_or_warning(scan, weak) < 0.02
    monkeypatch.setattr(stopping, "NEAR", np.inf)
    monkeypatch.setattr("daskrecon.solvers.penalized.NEAR", np.inf)
    assert distance_or_warning(scan, weak) > 0.02


def test_a_loose_tolerance_stops_early_and_says_how_far_off():
    scan = scanned("boxes", "emission", 1e6, 32)[0]
    with pytest.warns(dr.DataWarning, match="from its optimum; lower --tolerance"):
        dr.reconstruct(scan, dr.SVRG(tolerance=0.1, subpixels=1))


def test_momentum_brings_svrg_near_at_a_weak_beta(monkeypatch):
    scan = dr.simulate_scan("torso", size=64, slices=1, counts=1e6)
    method = dr.reconstruct(scan, dr.SVRG(subpixels=1)).method
    method = method.replace(beta=method.beta / 16, tolerance=0, iterations=30)
    optimum, body = dr.reconstruct(scan, method.replace(iterations=300)).image, scan.truth > 0

    def distance():
        gaps = (dr.reconstruct(scan, method).image - optimum)[body]
        return np.sqrt(np.mean(gaps**2)) / np.median(scan.truth[body])

    assert distance() < 0.01
    monkeypatch.setattr(svrg, "_SLOW", np.inf)
    assert distance() > 0.01


@pytest.mark.parametrize("psf", [None, (5, 0)])
def test_the_default_range_leaves_room_for_a_lesion_of_one_pixel(monkeypatch, psf):
    blur = {"psf": dr.PSF(sigma0=psf[0], slope=0, axial=False), "radius": 200} if psf else {}
    geometry = dr.ParallelBeam(angles=turn(48), bins=32, bin_size=8, **blur)
    truth = 10.0 * (np.hypot(geometry.grid.x, geometry.grid.y[:, None]) < 100)
    truth[12, 14] = 300
    counts = np.random.default_rng(0).poisson(dr.system_matrix(geometry).forward(truth))
    scan, method = dr.Scan(counts, geometry), dr.MAP(beta=1, iterations=1, tolerance=0)
    assert 300 < dr.reconstruct(scan, method).method.maximum < 600
    monkeypatch.setattr(choosing_options, "hottest_spot", lambda image, _: image.max())
    assert dr.reconstruct(scan, method).method.maximum < 300
