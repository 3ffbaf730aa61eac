"""Shrinkage, and the one-dimensional estimators."""

import numpy as np
import pytest
from scipy.optimize import minimize

import daskrecon as dr
from daskrecon.solvers.emission.shrinkage import shrink
from tests.twins import rms, small_scan

RNG = np.random.default_rng(0)
TRUTH = 4 * np.exp(-(np.linspace(-3, 3, 128) ** 2) / 2)
COUNTS = RNG.poisson(TRUTH)


@pytest.mark.parametrize(
    ("estimator", "power"), [("peng", 0), ("clevenson-zidek", 1), ("tsui-press", 2)]
)
@pytest.mark.parametrize("level", [1, 4, 20])
def test_shrinkage_lowers_the_risk_under_its_own_loss(estimator, power, level):
    rng = np.random.default_rng(level)
    means = rng.uniform(0.5, 1.5, 12) * level
    counts = rng.poisson(means, (200_000, 12))
    before, after = (
        ((each - means) ** 2 / means**power).sum(axis=1)
        for each in (counts, shrink(counts, estimator))
    )
    assert (before - after).mean() > 4 * (before - after).std() / np.sqrt(len(counts))


def test_shrinkage_follows_the_papers_formulas():
    counts = np.array([0, 1, 3, 5])
    harmonic = np.array([0, 1, 1 + 1 / 2 + 1 / 3, 1 + 1 / 2 + 1 / 3 + 1 / 4 + 1 / 5])
    np.testing.assert_allclose(
        shrink(counts, "peng"), counts - harmonic / (harmonic**2).sum(), atol=1e-12
    )
    np.testing.assert_allclose(shrink(counts, "clevenson-zidek", strength=0), counts * 9 / 13)
    assert shrink(counts, "tsui-press")[3] == pytest.approx(5 - 6 * 20 / (2 + 6 + 20 + 20))


def test_em_shrinks_the_emissions_of_each_slice():
    scan = small_scan(2, 24, 12, "head", counts=2000)
    plain = dr.reconstruct(scan, dr.MLEM()).image[:, scan.geometry.grid.support]
    shrunk = dr.reconstruct(scan, dr.MLEM(shrinkage="tsui-press")).image[
        :, scan.geometry.grid.support
    ]
    np.testing.assert_allclose(shrunk, shrink(plain, "tsui-press"), atol=1e-3)


def test_the_spline_maximizes_its_penalized_likelihood():
    alpha = 0.5 / (0.2 * np.pi) ** 2

    def loss(logs):
        root = np.exp(logs)
        return 0.5 * root @ root + alpha * np.sum(np.diff(root) ** 2) - 2 * COUNTS[40:70] @ logs

    best = np.exp(minimize(loss, np.zeros(30), method="BFGS", jac="3-point").x) ** 2
    found = dr.estimate_intensity(COUNTS[40:70], "spline", bandwidth=0.2, weight=0.5)
    np.testing.assert_allclose(found, best, rtol=1e-4)


def test_the_solved_spline_keeps_the_total_and_the_bandwidth():
    found = dr.estimate_intensity(COUNTS, "spline", bandwidth=0.05)
    assert found.sum() == pytest.approx(COUNTS.sum(), rel=1e-6)
    assert np.sum(np.diff(np.sqrt(found)) ** 2) / found.sum() == pytest.approx(
        (0.05 * np.pi) ** 2, rel=1e-4
    )


def test_the_sieve_keeps_the_total_and_beats_the_histogram(run, tmp_path):
    np.save(tmp_path / "counts.npy", [COUNTS, COUNTS[::-1]])
    assert (
        run("intensity", tmp_path / "counts.npy", "-o", tmp_path / "out.npy", "--bandwidth", 0.05)[
            0
        ]
        == 0
    )
    found = np.load(tmp_path / "out.npy")
    np.testing.assert_allclose(found.sum(axis=1), COUNTS.sum(), rtol=1e-5)
    np.testing.assert_allclose(found[0], found[1, ::-1], atol=1e-5)
    assert rms(found[0], TRUTH) < rms(dr.estimate_intensity(COUNTS, "histogram"), TRUTH) / 2
