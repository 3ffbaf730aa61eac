import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from tests import twins
from tests.twins import assert_close, small_scan, turn

GEOMETRY = dr.ParallelBeam(angles=turn(30, 30), bins=15, size=(11, 12), center=6.7)


@pytest.fixture(scope="module")
def dense():
    return twins.strip_matrix(GEOMETRY)


@pytest.mark.parametrize("subsets", [1, 4, 7, 30])
def test_matches_the_float64_twin(dense, subsets):
    rng = np.random.default_rng(0)
    background, efficiency = rng.random((2, 30, 3, 15)) + 0.2
    counts = rng.poisson(20, (30, 3, 15))
    scan = dr.Scan(counts, GEOMETRY, background=background, efficiency=efficiency)
    result = dr.reconstruct(scan, dr.OSEM(iterations=3, subsets=subsets))
    for index in range(3):
        extras = background[:, index], efficiency[:, index]
        image, history = twins.osem(dense, counts[:, index], 3, subsets, *extras)
        assert_close(result.image[index].ravel(), image, 1e-4)
        np.testing.assert_allclose(result.slice_history["log_likelihood"][:, index], history, 1e-6)


@given(st.integers(0, 99), st.floats(0.01, 1e4), st.booleans())
def test_mlem_raises_the_likelihood_and_bounds_the_maximum(seed, level, with_background):
    counts = np.random.default_rng(seed).poisson(level, (30, 15))
    scan = dr.Scan(counts, GEOMETRY, background=level / 4 if with_background else None)
    history = dr.reconstruct(scan, dr.MLEM(iterations=60), check=False).history
    values, rounding = history["log_likelihood"], 1e-6 * counts.sum()
    assert np.diff(values).min() >= -rounding
    assert (values + history["gap"] >= values[-1] - rounding).all()


def test_mlem_conserves_counts():
    scan = small_scan()
    image = dr.reconstruct(scan, dr.MLEM(iterations=5)).image
    assert image.sum() * 18 == pytest.approx(scan.counts.sum(), rel=1e-4)


@pytest.mark.parametrize("subsets", [1, 2])
@pytest.mark.parametrize("background", [None, 3.0])
def test_a_tolerance_certifies_the_distance_to_the_maximum(subsets, background):
    scan = dr.Scan(
        np.random.default_rng(0).poisson(9, (30, 2, 15)), GEOMETRY, background=background
    )
    start = np.full((11, 12), 50.0)
    best = dr.reconstruct(scan, dr.MLEM(iterations=3000)).slice_history["log_likelihood"][-1]
    # Ordered subsets circle the maximum, and so cannot certify as much.
    method = dr.OSEM(iterations=3000, subsets=subsets, tolerance=5 if subsets == 1 else 150)
    found = dr.reconstruct(scan, method, start=start)
    values, gaps = (found.slice_history[name] for name in ("log_likelihood", "gap"))
    assert len(values) < 3000
    assert (gaps[-1] <= method.tolerance).all()
    assert (best - values <= gaps).all()


@pytest.mark.parametrize("subsets", [7, 30])
def test_the_truth_is_a_fixed_point_of_uneven_subsets(dense, subsets):
    truth = (1 + np.random.default_rng(0).random((11, 12))) * GEOMETRY.grid.support
    scan = dr.Scan((dense @ truth.ravel()).reshape(30, 15), GEOMETRY)
    assert_close(dr.reconstruct(scan, dr.OSEM(subsets=subsets), start=truth).image, truth, 1e-4)


def test_more_subsets_than_views_are_refused():
    with pytest.raises(dr.InputError, match="31 subsets .* has 30"):
        dr.reconstruct(dr.Scan(np.ones((30, 15)), GEOMETRY), dr.OSEM(subsets=31))


@pytest.mark.parametrize("empty", [0, 3, 5])
def test_an_empty_subset_does_not_wipe_out_the_image(empty):
    scan = small_scan(slices=1, noise=False)
    counts = scan.counts.copy()
    counts[empty::6] = 0
    with pytest.warns(dr.DataWarning, match=f"views {empty}, "):
        image = dr.reconstruct(dr.Scan(counts, scan.geometry), dr.OSEM(subsets=6)).image
    assert twins.rms(image, scan.truth) < 0.3


def test_dead_bins_are_left_out():
    scan = small_scan(slices=2, noise=False)
    efficiency, counts = np.ones((2, 24)), scan.counts.copy()
    efficiency[:, 9], counts[..., 9] = 0, 1e6
    results = [
        dr.reconstruct(dr.Scan(each, scan.geometry, efficiency=efficiency, background=1))
        for each in (counts, scan.counts)
    ]
    np.testing.assert_array_equal(results[0].image, results[1].image)
    assert results[0].history["log_likelihood"][-1] == results[1].history["log_likelihood"][-1]


def test_the_rim_stays_bounded_for_an_object_wider_than_the_detector():
    geometry = dr.ParallelBeam(angles=turn(48), bins=32, bin_size=4)
    phantom = dr.Phantom(ellipsoids=[dr.Ellipsoid(radii=(90, 75, 1e4), activity=1)])
    scan = dr.simulate_scan(phantom, geometry, noise=False)
    with pytest.warns(dr.DataWarning, match="beyond the detector"):
        image = dr.reconstruct(scan, dr.MLEM(iterations=200)).image
    assert image.max() < 12 * scan.truth.max()
    assert image[16, 16] == pytest.approx(scan.truth.max(), rel=0.25)


def test_a_support_confines_the_image():
    scan = small_scan(slices=2)
    support = scan.truth > 0
    image = dr.reconstruct(dr.Scan(scan.counts, scan.geometry, support=support)).image
    assert not image[~support].any()
    assert twins.rms(image, scan.truth) < twins.rms(dr.reconstruct(scan).image, scan.truth)
