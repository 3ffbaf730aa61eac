import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import chi2

import daskrecon as dr
from daskrecon.analysis.posterior import effective_size, split_rhat
from daskrecon.jobs.steps import prior_curves
from daskrecon.plans.loading import load_lanes
from daskrecon.plans.recipe import Recipe
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.bayesian.base import posteriors
from daskrecon.solvers.bayesian.chains import Chains, no_evidence
from daskrecon.solvers.penalty import Penalty
from tests.twins import assert_close, rms, small_scan, turn

SQUARE = {"size": 2, "pixel_size": 10, "circle": False}
BEAM = {"angles": [0, 70, 200], "bins": 3, "bin_size": 10, **SQUARE}
TINY = {
    "plain": (dr.ParallelBeam(**BEAM), None),
    "attenuated": (dr.ParallelBeam(**BEAM), np.array([[0.1, 0.9], [0.4, 0.2]])),
    "blurred": (
        dr.ParallelBeam(**BEAM, radius=40, psf=dr.PSF(sigma0=3, slope=0.1, axial=False)),
        np.full((2, 2), 0.3),
    ),
    "ring": (
        dr.DetectorRing(detectors=8, radius=25, positron_range=8, **SQUARE),
        np.full((2, 2), 0.2),
    ),
    "flight": (dr.TimeOfFlight(**BEAM, time_bins=2, time_bin_size=10, along_fwhm=15), None),
}


def _prior_energy(states, beta, delta):
    """Of (state, 4): equations 4.2 and 4.3 on a square."""
    pairs = {(0, 1): 1, (2, 3): 1, (0, 2): 1, (1, 3): 1, (0, 3): 0.5**0.5, (1, 2): 0.5**0.5}
    return sum(
        -beta * w / (1 + ((states[:, a] - states[:, b]) / delta) ** 2)
        for (a, b), w in pairs.items()
    )


def _tiny_scan(name, background):
    geometry, mu = TINY[name]
    columns = np.stack(
        [
            dr.system_matrix(geometry).forward(unit.reshape(2, 2), mu_map=mu).ravel()
            for unit in np.eye(4)
        ]
    )
    counts = np.random.default_rng(3).poisson(0.7 * np.array([3, 1, 0, 2]) @ columns + background)
    scan = dr.Scan(
        counts.reshape(geometry.sinogram_shape),
        geometry,
        mu_map=mu,
        efficiency=0.7,
        background=background,
    )

    def energy(states, beta, delta):
        means = 0.7 * states @ columns + background
        return _prior_energy(states, beta, delta) + (means - counts * np.log(means + 1e-300)).sum(
            axis=1
        )

    return scan, energy


def _posterior(scan, method):
    problem = Recipe(method, scanner_of(scan.geometry).blocks(), False).problem(
        scan, load_lanes(scan)
    )
    return posteriors(problem, method, Penalty(problem, method))[0]


def _assert_frequencies(chains, energies):
    visits = np.zeros(256)
    for number in range(4 * 2500):
        chains.sweep(number)
        if number % 4 == 3:
            np.add.at(
                visits, np.round(chains.image.reshape(4, -1).T @ (64, 16, 4, 1)).astype(int), 1
            )
    expected = np.exp(energies.min() - energies)
    expected *= visits.sum() / expected.sum()
    rare = expected <= max(5, expected.min())
    visits, expected = (np.append(each[~rare], each[rare].sum()) for each in (visits, expected))
    assert chi2.sf(((visits - expected) ** 2 / expected).sum(), len(visits) - 1) > 1e-3


STATES = np.array(list(itertools.product(range(4), repeat=4)), float)


@pytest.mark.parametrize(("name", "background"), [*((name, 0.2) for name in TINY), ("plain", 0)])
def test_frequencies_match_the_exact_posterior(name, background):
    (scan, energy), method = (
        _tiny_scan(name, background),
        dr.MMSE(beta=0.6, delta=1.3, maximum=3, levels=4),
    )
    lattice, evidence, key = _posterior(scan, method)
    chains = Chains(method.gibbs(scan.geometry), lattice, evidence, np.ones((2, 2, 1)), key)
    _assert_frequencies(chains, energy(STATES, 0.6, 1.3))


def test_frequencies_match_the_exact_prior():
    scan, method = _tiny_scan("plain", 0)[0], dr.MMSE(beta=0.6, delta=1.3, maximum=3, levels=4)
    lattice = _posterior(scan, method).lattice
    chains = Chains(
        method.gibbs(scan.geometry), lattice, no_evidence(lattice), np.ones((2, 2, 1)), [0]
    )
    _assert_frequencies(chains, _prior_energy(STATES, 0.6, 1.3))


@pytest.mark.filterwarnings("ignore:mmse has added")
def test_a_continuous_range_matches_quadrature():
    scan, energy = _tiny_scan("attenuated", 0)
    states = np.array(list(itertools.product((np.arange(24) + 0.5) / 4, repeat=4)))
    weights = np.exp(-energy(states, 0.8, 1.0))
    mean = weights @ states / weights.sum()
    result = dr.reconstruct(scan, dr.MMSE(beta=0.8, delta=1, maximum=6, iterations=6000))
    np.testing.assert_allclose(result.image.ravel(), mean, atol=0.04)
    np.testing.assert_allclose(
        result.std.ravel(), np.sqrt(weights @ (states - mean) ** 2 / weights.sum()), atol=0.03
    )


@pytest.mark.slow
def test_ninety_percent_intervals_cover_ninety_percent():
    geometry = dr.ParallelBeam(angles=turn(8), bins=8, bin_size=10)
    method = dr.MMSE(beta=0.7, delta=12, maximum=63, iterations=160, burn_in=30)
    rois = {
        f"{y} {x}": np.pad(np.ones((1, 2)), ((y, 7 - y), (x, 6 - x)))
        for y in range(1, 7)
        for x in (1, 3, 5)
    }
    mu, rng, covered = 0.1 * geometry.grid.support, np.random.default_rng(0), []
    for seed, image in enumerate(dr.sample_prior(geometry, method, draws=72)):
        counts = rng.poisson(0.1 * dr.system_matrix(geometry).forward(image, mu_map=mu))
        result = dr.reconstruct(
            dr.Scan(counts, geometry, mu_map=mu, rois=rois, efficiency=0.1),
            method.replace(seed=seed),
        )
        found = dr.summarize_posterior(result)["regions"]
        covered += [
            found[name]["low"] < image[mask > 0].mean() < found[name]["high"]
            for name, mask in rois.items()
        ]
    assert np.mean(covered) == pytest.approx(0.9, abs=0.03)


@given(
    st.integers(0, 99),
    st.sampled_from([("icm", 16), ("icm", None), ("descent", None)]),
    st.floats(0, 5),
    st.sampled_from([3e2, 1e5]),
)
def test_modes_and_descent_never_raise_the_energy(seed, optimizer, beta, counts):
    scan = small_scan(2, 12, 9, seed=seed, counts=counts, attenuation=True, background=0.01)
    method = dr.MAP(
        optimizer=optimizer[0], levels=optimizer[1], beta=beta, iterations=12, tolerance=0
    )
    energies = dr.reconstruct(scan, method).slice_history["energy"]
    assert np.diff(energies, axis=0).max(initial=0) <= 1e-7 * counts


@pytest.mark.parametrize("optimizer", ["icm", "anneal", "descent"])
def test_the_modes_against_enumeration(optimizer):
    scan, energy = _tiny_scan("attenuated", 0.2)
    levels = None if optimizer == "descent" else 4
    result = dr.reconstruct(
        scan, dr.MAP(optimizer=optimizer, levels=levels, beta=0.6, delta=1.3, maximum=3)
    )
    found = result.image.reshape(1, 4).astype(float)
    assert result.history["energy"][-1] == pytest.approx(energy(found, 0.6, 1.3)[0], abs=1e-4)
    rivals = {"anneal": STATES, "icm": STATES[(found != STATES).sum(axis=1) == 1]}
    nearby = np.clip(found + 0.02 * np.concatenate([np.eye(4), -np.eye(4)]), 0, 3)
    assert (
        energy(found, 0.6, 1.3)[0] <= energy(rivals.get(optimizer, nearby), 0.6, 1.3).min() + 1e-6
    )


def test_diagnostics_of_known_chains():
    chains = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(20000, 4)), axis=0)
    assert effective_size(chains) == pytest.approx(80000 * 0.2 / 1.8, rel=0.1)
    assert split_rhat(chains) < 1.005
    assert split_rhat(chains + np.array([0, 0, 0, 3])) > 1.2
    assert split_rhat(chains + np.linspace(0, 6, 20000)[:, None]) > 1.2


def test_it_warns_when_chains_have_not_mixed_and_refuses_coupled_slices():
    with pytest.warns(dr.DataWarning, match="have not mixed"):
        dr.reconstruct(small_scan(1, counts=1e9), dr.MMSE(beta=1, burn_in=0, iterations=20))
    with pytest.raises(dr.InputError, match="axial collimator blur couples"):
        dr.reconstruct(small_scan(2, preset="spect"), "mmse")


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_chains_and_slices_spread_over_a_cluster_with_checkpoints(client, tmp_path):
    scan = small_scan(2, 16, 12, attenuation=True)
    scan, method = (
        dr.open_scan(scan, rois=scan.truth > 0),
        dr.MMSE(beta=1, chains=16, iterations=40, burn_in=10),
    )
    expected = dr.reconstruct(scan, method)
    for plan in "slabs", "blockwise":
        options = {
            "client": client,
            "plan": plan,
            "out": tmp_path / f"{plan}.zarr",
            "checkpoint_seconds": 0,
        }
        result = dr.reconstruct(scan, method, **options)
        np.testing.assert_array_equal(result.std, expected.std)
        assert dr.summarize_posterior(result) == dr.summarize_posterior(expected)
    assert dr.summarize_posterior(result)["regions"]["1"]["mean"] == pytest.approx(
        result.image[scan.truth > 0].mean(), rel=1e-5
    )
    assert dr.plan(scan.select(0, 1), method, client=client).name == "blockwise"


def test_beta_is_recovered_and_its_curve_is_cached(monkeypatch):
    geometry = dr.ParallelBeam(angles=turn(24), bins=24, bin_size=10)
    method = dr.MMSE(maximum=63, levels=64, delta=12)
    image = dr.sample_prior(geometry, method.replace(beta=0.9))[0]
    counts = np.random.default_rng(0).poisson(dr.system_matrix(geometry).forward(image))
    scan = dr.Scan(counts, geometry, support=geometry.grid.support)
    found = dr.estimate_beta(scan, method, start=6)
    assert found.beta == pytest.approx(0.9, abs=0.15)
    monkeypatch.setattr(prior_curves, "draw_from_prior", None)
    assert dr.estimate_beta(scan, method, start=0).beta == pytest.approx(found.beta, abs=0.03)
    assert dr.estimate_beta(scan, method.replace(beta_estimator="moments")).beta == pytest.approx(
        0.9, abs=0.3
    )
    result = dr.reconstruct(scan, method.replace(beta="auto"))
    assert rms(result.image, image) < rms(
        dr.reconstruct(scan, dr.MLEM(iterations=500)).image, image
    )
    assert_close(dr.reconstruct(scan, result.method).image, result.image, 0)


def test_the_range_holds_the_hottest_slice():
    scan = small_scan(4)
    scan.counts[:, 3, 11:13] += 500
    method = dr.reconstruct(scan, dr.MAP(beta=1, iterations=1, tolerance=0)).method
    assert (
        method.maximum > dr.reconstruct(scan, dr.MLEM(post_filter=24, axial_filter=0)).image.max()
    )
