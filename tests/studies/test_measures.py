"""What the studies work out for themselves, against values found another way."""

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.plans.loading import load_lanes
from daskrecon.plans.recipe import Recipe
from daskrecon.scanners.registry import scanner_of
from daskrecon.studies.bench import Bench
from daskrecon.studies.geman.lab import energy
from daskrecon.studies.snyder.histograms import rms_bandwidth
from daskrecon.studies.vardi.ring import scan_head
from daskrecon.studies.yu.convergence import Climb, climb, curvatures_and_shares
from daskrecon.studies.yu.lab import Lab


def test_the_histogram_and_the_scan_hold_the_same_emissions():
    scan, histogram = scan_head(32, 200_000)
    assert histogram.sum() == scan.counts.sum() == 200_000
    busy = scan.truth > 100
    assert np.mean((histogram - scan.truth)[busy] ** 2 / scan.truth[busy]) < 2
    # Its own noise shows in the counts, as that of another draw would not.
    expected = dr.simulate_scan("head", size=32, counts=200_000, noise=False).counts
    projected = dr.system_matrix(scan.geometry).forward(histogram - scan.truth)
    assert np.corrcoef(projected.ravel(), (scan.counts - expected).ravel())[0, 1] > 0.2


def test_the_energy_counts_each_pair_inside_the_support_once():
    image, support = np.array([[0, 12], [24, 99]]), np.array([[True, True], [True, False]])
    assert energy(image, support) == pytest.approx(-(1 / 2 + 1 / 5 + 1 / 2 / np.sqrt(2)))


def test_the_bandwidth_is_the_rms_frequency_of_the_root():
    root = 2 + np.cos(0.05 * np.pi * np.arange(4000))
    assert rms_bandwidth(root**2) == pytest.approx(0.05 / 3, rel=0.01)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    return Lab(Bench(tmp_path_factory.mktemp("yu"), True, {"check": False}, 1, None))


def test_the_scored_lung_holds_column_100_and_is_the_more_blurred(lab):
    column = 100 * len(lab.truth) // 128
    assert lab.far_lung[:, column].any()
    assert not lab.near_lung[:, column].any()
    image = lab.bench.image(lab.scan(5.6), dr.FBP())
    assert lab.resolution(image) > lab.resolution(image, lab.near_lung)


def test_the_curvatures_are_those_of_equation_30(lab):
    scan = lab.noisy(5.6)
    recipe = Recipe(dr.PSCA(), scanner_of(scan.geometry).blocks(), coupled=False)
    model, image = recipe.assembly(scan, {}).model(load_lanes(scan)), lab.truth[..., None]
    curvatures, shares = curvatures_and_shares(model, image)
    bins = np.concatenate([beam.bins for beam in model.beams])
    totals = np.zeros(model.counts.shape)
    np.add.at(totals, (slice(None), bins), shares)
    np.testing.assert_allclose(totals[:, bins], 1, rtol=1e-5)

    length = (model.gain * model.operator.forward(image)).astype(np.float64)
    counts, mean, blank = model.counts[:, bins], model.mean(image)[:, bins], model.blank / shares
    passing = blank * np.exp(-length)
    unattenuated = mean - passing + blank
    fall = counts * np.log(unattenuated / mean) - (unattenuated - mean)
    above_tangent = fall + (1 - counts / mean) * passing * length
    thick = length > 0.1
    expected = np.maximum(-2 * above_tangent[thick] / length[thick] ** 2, 0)
    np.testing.assert_allclose(curvatures[thick], expected, rtol=1e-3, atol=0.01)


@pytest.mark.parametrize("model", ["overlap", "parallel"])
def test_a_climb_is_the_solvers_history_with_its_start(lab, model):
    scan, method = lab.noisy(2.6), lab.method(model, 1e3, iterations=5, tolerance=0)
    history = dr.reconstruct(scan, method, check=False).history["objective"]
    np.testing.assert_allclose(climb(scan, method).objectives[1:], history, rtol=1e-7)


def test_iterations_are_counted_from_the_start():
    assert Climb(np.array([-1000, -10, -0.5, 0]), 0, 0).needed == 2
