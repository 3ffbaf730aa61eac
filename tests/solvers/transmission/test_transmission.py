import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.phantoms.anatomy import thorax
from tests.models.test_likelihoods import model_of
from tests.reference import maximize, penalty
from tests.twins import assert_close, rms, small_scan, turn

SOURCES = {"source_distance": 1100, "detector_distance": 220}


def _random_scan(sources, background, empty, seed):
    """Your own matrices, with some unlit bins, some empty ones, and counts that fit nothing."""
    rng = np.random.default_rng(seed)
    geometry = dr.CustomGeometry(views=4, bins=6, size=4, matrices=sources)
    matrices = [scipy.sparse.random_array((24, 16), density=0.4, rng=rng) for _ in range(sources)]
    blank = rng.uniform(1, 200, (4, 3, 6, sources)) * (rng.random((4, 3, 6, sources)) > 0.3)
    blank[..., 0] += 1
    counts = rng.poisson(blank.sum(axis=-1) * rng.random((4, 3, 6)) + background) * (
        rng.random((4, 3, 6)) >= empty
    )
    scan = dr.Scan(
        counts, geometry, blank=blank if sources > 1 else blank[..., 0], background=background
    )
    return scan, matrices, blank


def _objective(scan, matrices, blank, method):
    """Equations 1 to 3 in float64. `blank` is (view, slice, bin, source)."""
    views, slices, bins = scan.counts.shape
    counts, background = scan.counts.astype(float), scan.layers.get("background", 0)

    def objective(volume):
        flat = volume.reshape(slices, -1).T
        lines = np.stack(
            [(each @ flat).reshape(views, bins, slices).swapaxes(1, 2) for each in matrices], -1
        )
        passing = blank * np.exp(-lines)
        mean = passing.sum(axis=-1) + background
        slopes = (
            (passing * (1 - counts / mean)[..., None])
            .transpose(3, 0, 2, 1)
            .reshape(len(matrices), -1, slices)
        )
        gradient = sum(
            each.T @ slope for each, slope in zip(matrices, slopes, strict=True)
        ).T.reshape(volume.shape)
        cost, slope = penalty(volume, method, scan.geometry)
        return (counts * np.log(mean) - mean).sum() - cost, gradient - slope

    return objective


@given(
    st.integers(1, 4),
    st.sampled_from([0, 0.5, 60]),
    st.floats(0, 0.7),
    st.integers(0, 999),
    st.sampled_from(["quadratic", "huber", "log-cosh", "geman-mcclure"]),
    st.sampled_from([0, 3, 300]),
)
def test_psca_never_lowers_the_objective(sources, background, empty, seed, prior, beta):
    scan, matrices, blank = _random_scan(sources, background, empty, seed)
    matrix = dr.system_matrix(scan.geometry, weights=matrices)
    method = dr.PSCA(prior=prior, beta=beta, delta=0.1, iterations=15, tolerance=0)
    result = dr.reconstruct(
        scan, method, matrix=matrix, start=np.random.default_rng(seed).random((3, 4, 4))
    )
    values = result.history["objective"]
    assert np.diff(values).min(initial=0) >= -1e-7 * (blank.sum() + scan.counts.sum())
    assert result.image.min() >= 0
    if prior in ("quadratic", "huber"):
        expected = _objective(scan, matrices, blank, method)(result.image.astype(float))[0]
        assert values[-1] == pytest.approx(expected, rel=1e-5, abs=1e-2)


def _by_source(geometry):
    """Each source's matrix in cm, with empty rows for the bins that it does not light."""
    views, bins = geometry.sinogram_shape
    whole, matrices = dr.system_matrix(geometry).to_csr().astype(float), []
    for beam in geometry.beams:
        rows = np.arange(views)[:, None]
        places = (
            (rows * bins + beam.bins).ravel(),
            (rows * (whole.shape[0] // views) + beam.rows).ravel(),
        )
        matrices.append(
            scipy.sparse.csr_array(
                (np.ones(len(places[0])), places), (views * bins, whole.shape[0])
            )
            @ whole
            / 10
        )
    return matrices


@pytest.mark.parametrize("prior", ["quadratic", "huber", "relative-difference"])
def test_psca_ossps_and_lbfgsb_reach_the_same_image(prior):
    scan = small_scan(2, 24, 32, "thorax", counts=2e5)
    options = {"prior": prior, "tolerance": 2e-6, "iterations": 3000}
    first = dr.reconstruct(scan, dr.PSCA(**options))
    options |= {"beta": first.method.beta, "delta": first.method.delta}
    objective = _objective(scan, _by_source(scan.geometry), scan.layers["blank"], first.method)
    inside = np.broadcast_to(scan.geometry.grid.support, scan.truth.shape)
    best = maximize(
        objective, scan.truth.astype(float), np.full(inside.shape, 0.01), inside, iterations=1500
    )
    assert_close(first.image, best, 2e-3)
    for method in dr.PSCA(curvature="precomputed", **options), dr.OSSPS(subsets=4, **options):
        assert_close(dr.reconstruct(scan, method).image, best, 2e-3)


def test_fan_beams_match_rays_through_the_phantom():
    geometry = dr.LineSources(
        angles=turn(9, 30),
        bins=64,
        bin_size=9.6,
        size=200,
        pixel_size=2.2,
        positions=[-120, -20, 35, 150],
        strengths=[1, 3, 2, 1],
        collimation=12,
        **SOURCES,
    )
    # Nearly transparent, since the model averages a bin's rays before the exponential.
    scan = dr.simulate_scan(thorax(water=0.003), geometry, blank=100, noise=False)
    passing = [np.exp(-each @ scan.truth.ravel()).reshape(9, 64) for each in _by_source(geometry)]
    blank = scan.layer("blank")
    assert (
        rms(((1 - np.stack(passing, -1)) * blank).sum(axis=-1), blank.sum(axis=-1) - scan.counts)
        < 0.004
    )
    assert (
        dr.system_matrix(geometry).to_csr().shape[0]
        == 9 * np.count_nonzero(geometry.profile)
        < 9 * 64 * 2
    )


def test_a_distant_scanning_line_source_is_a_parallel_beam():
    beam = dr.ParallelBeam(angles=turn(30, 10, 180), bins=32, bin_size=14)
    fields = {"angles": beam.angles, "bins": 32, "bin_size": 14, "positions": beam.bin_positions}
    fan = np.degrees(2 * np.arctan(7e-6))
    geometry = dr.LineSources(**fields, collimation=fan, source_distance=1e6, detector_distance=220)
    assert [len(each.bins) for each in geometry.beams] == [1] * 32
    counts = dr.simulate_scan("thorax", beam, blank=1e4, background=0).counts
    method = dr.PSCA(beta=2000, delta=0.02)
    assert_close(
        *(
            dr.reconstruct(dr.Scan(counts, each, blank=1e4), method).image
            for each in (geometry, beam)
        ),
        0.01,
    )


def test_ignoring_the_overlap_costs_resolution():
    geometry = small_scan(1, 64, 40, "thorax").geometry.replace(collimation=6.6)
    scan = dr.simulate_scan("thorax", geometry, counts=1e7, noise=False)
    method = dr.OSSPS(beta=3, prior="quadratic", iterations=150, tolerance=0)
    images = [
        dr.reconstruct(scan, method.replace(overlap=overlap)).image for overlap in (True, False)
    ]
    sharp, blurred = (dr.measure_resolution(image, scan.truth, geometry) for image in images)
    assert blurred > 2 * sharp


def test_resolution_recovers_a_known_blur():
    from scipy.ndimage import gaussian_filter

    scan = small_scan(1, 96, 4, "thorax")
    blurred = gaussian_filter(scan.truth[0], 17 / 2.35482 / scan.geometry.voxel_size[1])
    assert dr.measure_resolution(blurred, scan.truth[0], scan.geometry) == pytest.approx(
        17, rel=0.01
    )


@pytest.mark.parametrize(
    ("preset", "method"), [("thorax", dr.PSCA), ("transmission", dr.OSSPS), ("torso", dr.SVRG)]
)
@pytest.mark.parametrize(("with_truth", "within"), [(True, 0.03), (False, 0.15)])
def test_a_resolution_in_millimeters_picks_beta(preset, method, with_truth, within):
    options = {"slices": 1, "size": 48, "views": 48, "preset": preset, "counts": 5e5}
    clean, noisy = small_scan(noise=False, **options), small_scan(**options)
    # Through the matrix: pixels this coarse would add a blur of their own to the formula's data.
    model, truth = model_of(clean)
    clean = clean.holding(clean.layers | {"counts": np.moveaxis(model.mean(truth), -1, 1)})
    if not with_truth:
        noisy = noisy.holding({n: each for n, each in noisy.layers.items() if n != "truth"})
    chosen = dr.reconstruct(noisy, method(prior="quadratic", resolution=40)).method
    image = dr.reconstruct(clean, chosen).image
    assert dr.measure_resolution(image, clean.truth, clean.geometry) == pytest.approx(
        40, rel=within
    )


@pytest.mark.parametrize(
    ("preset", "method"),
    [
        ("thorax", dr.OSSPS(prior="quadratic", beta=1500, dimensions=2)),
        ("thorax", dr.PSCA(prior="quadratic", beta=1500, dimensions=2, overlap=False)),
        ("torso", dr.SVRG(dimensions=2)),
    ],
    ids=["overlap", "parallel", "emission"],
)
def test_the_predicted_deviation_is_within_a_tenth_of_500_replicates(preset, method):
    scan = small_scan(1, 24, 24, preset, counts=3e5, noise=False)
    rois = {
        "edge": np.pad(np.ones((2, 4)), ((9, 13), (8, 12))),
        "pixel": np.pad(np.ones((1, 1)), ((13, 10), (12, 11))),
    }
    predicted = dr.predict_roi_std(scan, method, rois=rois)
    study = dr.replicate(scan, method, replicates=500, rois=rois)
    for name in rois:
        assert predicted[name] == pytest.approx(study.roi_statistics[name]["std"], rel=0.1)


def test_flats_darks_and_dead_bins():
    clean = small_scan(3, 32, 40, "transmission", noise=False, counts=1e6)
    gain = np.random.default_rng(0).uniform(0.7, 1.3, (3, 32))
    counts, flat = (
        np.round(each * gain + 100).astype(np.uint16)
        for each in (clean.counts, clean.layers["blank"][0])
    )
    flat[1, 7], flat[2, 20], counts[:, 2, 20] = 100, 99, 60000
    counts[5, 0, 16] = 99
    for method in dr.FBP(), dr.OSSPS(), dr.PSCA(), dr.CGLS(iterations=6):
        with pytest.warns(dr.DataWarning, match="^80 bins have no more blank than dark"):
            image = dr.reconstruct(
                dr.Scan(counts, clean.geometry, blank=flat, dark=np.uint16(101)), method
            ).image
        assert np.isfinite(image).all()
        assert rms(image[1:], dr.reconstruct(clean, method).image[1:]) < 0.1


@pytest.mark.parametrize("extent", [180, -180, 360])
@pytest.mark.parametrize("center", [31.5, 27.8, 36.1])
@pytest.mark.parametrize("preset", ["transmission", "spect"])
def test_the_center_is_found(extent, center, preset):
    if preset == "spect" and extent != 360:
        preset = "torso"
    geometry = dr.ParallelBeam(angles=turn(90, 20, extent), bins=64, bin_size=6.5, center=center)
    scan = dr.simulate_scan(preset, geometry, slices=3, counts=2e6)
    assert dr.open_scan(scan, center="auto").geometry.center == pytest.approx(center, abs=0.2)


def test_a_transmission_result_serves_as_the_attenuation_map(tmp_path):
    dr.reconstruct(small_scan(4, 40, 60, "transmission", counts=1e7), out=tmp_path / "mu.zarr")
    emission = dr.simulate_scan(
        "torso",
        dr.ParallelBeam(angles=turn(40), bins=32, bin_size=12, slice_size=10.4),
        slices=4,
        attenuation=True,
    )
    measured = dr.open_scan(
        emission.counts, geometry=emission.geometry, mu_map=tmp_path / "mu.zarr"
    )
    assert rms(dr.reconstruct(measured).image, dr.reconstruct(emission).image) < 0.05
