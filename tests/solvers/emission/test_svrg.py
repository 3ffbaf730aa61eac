import numpy as np
import pytest

import daskrecon as dr
from tests.reference import emission_optimum, petric_score
from tests.twins import assert_close, rms, small_scan, three_points, turn


@pytest.mark.parametrize("counts", [1e5, 1e6])
@pytest.mark.parametrize(("factor", "background"), [(1, 0), (4, 0), (1, 0.3)])
def test_it_reaches_the_petric_pass_mark_within_30_passes(counts, factor, background):
    scan = dr.simulate_scan("torso", size=64, slices=3, counts=counts, background=background)
    method = dr.reconstruct(scan, dr.SVRG(iterations=1, tolerance=0)).method
    method = method.replace(beta=factor * method.beta, iterations=18)
    result = dr.reconstruct(scan, method)
    assert result.history["passes"][-1] == 30
    assert petric_score(result.image, emission_optimum(scan, method, 150), scan.truth) <= 1


@pytest.mark.parametrize("prior", ["relative-difference", "huber", "quadratic"])
def test_it_stops_by_itself_at_the_optimum(prior):
    scan = small_scan(3, size=32, views=48)
    scan = dr.open_scan(scan, slice_size=20, pixel_size=(12, 10))
    result = dr.reconstruct(scan, dr.SVRG(prior=prior))
    assert len(result.history["change"]) < 40
    assert rms(result.image, emission_optimum(scan, result.method)) < 0.003


@pytest.mark.parametrize(
    ("prior", "counts"),
    [("relative-difference", counts) for counts in (2e2, 1e4, 1e6, 1e9)]
    + [("huber", 2e2), ("huber", 1e6), ("log-cosh", 1e4), ("log-cosh", 1e9)],
)
def test_the_default_beta_beats_osem_at_any_count_level(counts, prior):
    scan = small_scan(4, size=48, views=60, counts=counts, preset="spect")
    result = dr.reconstruct(scan, dr.SVRG(prior=prior, iterations=16, tolerance=0))
    assert rms(result.image, scan.truth) < rms(dr.reconstruct(scan).image, scan.truth)


@pytest.mark.parametrize(("prior", "counts"), [("quadratic", 1e6), ("geman-mcclure", 1e4)])
def test_the_other_priors_default_is_near_their_least_error(counts, prior):
    scan = small_scan(4, size=48, views=60, counts=counts, preset="spect")
    method = dr.reconstruct(scan, dr.SVRG(prior=prior, iterations=16, tolerance=0)).method
    weaker, default, stronger = (
        rms(dr.reconstruct(scan, method.replace(beta=factor * method.beta)).image, scan.truth)
        for factor in (1 / 4, 1, 4)
    )
    assert default < 1.25 * min(weaker, stronger)


@pytest.mark.parametrize("prior", ["relative-difference", "quadratic"])
def test_points_in_empty_space_do_not_throw_it_off(prior):
    geometry = dr.ParallelBeam(angles=turn(48, 30), bins=40, bin_size=3)
    counts = np.random.default_rng(0).poisson(three_points(geometry))
    result = dr.reconstruct(
        dr.Scan(counts, geometry), dr.SVRG(prior=prior, tolerance=0, iterations=40, subpixels=1)
    )
    objective = result.history["objective"]
    assert np.diff(objective).min() >= -1e-8 * counts.sum()
    assert rms(result.image, emission_optimum(dr.Scan(counts, geometry), result.method)) < 0.02


def test_the_reported_options_give_the_same_image():
    scan = small_scan()
    result = dr.reconstruct(scan, dr.SVRG())
    assert_close(dr.reconstruct(scan, result.method).image, result.image, 0)


def test_anatomy_that_matches_lowers_the_error():
    scan = small_scan(5, size=48, views=60)
    method = dr.reconstruct(scan, dr.SVRG(prior="quadratic")).method
    guided = dr.reconstruct(
        dr.open_scan(scan, anatomy=scan.truth), method.replace(bowsher=7, beta=4 * method.beta)
    )
    assert rms(guided.image, scan.truth) < 0.6 * rms(dr.reconstruct(scan, method).image, scan.truth)
    with pytest.raises(dr.InputError, match="--anatomy"):
        dr.reconstruct(scan, dr.SVRG(bowsher=7))


def test_stopping_short_of_the_tolerance_is_reported():
    with pytest.warns(dr.DataWarning, match="--iterations"):
        assert np.isfinite(dr.reconstruct(small_scan(), dr.SVRG(iterations=2)).image).all()
