"""Effective samples a second on one core, on Geman and McClure's 64² problem at β = 1.

The peer draws each pixel from its full conditional over the 64 levels, with NumPy. Both get the
median effective sample size of 200 pixels, from the same estimator.
"""

import numpy as np
from threadpoolctl import threadpool_limits
from timing import Row, report, seconds

import daskrecon as dr
from daskrecon.analysis.posterior import effective_size
from daskrecon.plans.loading import load_lanes
from daskrecon.plans.recipe import Recipe
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.bayesian.base import posteriors
from daskrecon.solvers.bayesian.chains import Chains
from daskrecon.solvers.penalty import Penalty

SWEEPS = 120


def numpy_sweep(lattice, evidence, image, means, rng):
    levels = np.arange(64, dtype=np.float32)
    for site, pixel in enumerate(lattice.pixels):
        column = slice(*evidence.starts[site : site + 2])
        rows, entries, near = (
            evidence.rows[column],
            evidence.entries[column],
            lattice.neighbors[site],
        )
        rest = means[rows] - entries * image[pixel]
        energy = (
            evidence.sensitivity[site] * levels
            - np.log((rest + np.outer(levels, entries) + 1e-3) / means[rows])
            @ evidence.counts[rows]
        )
        energy -= (1 / (1 + ((levels[:, None] - image[near]) / 12) ** 2)) @ lattice.weights[site]
        weights = np.cumsum(np.exp(energy.min() - energy))
        image[pixel] = np.searchsorted(weights, rng.random() * weights[-1])
        means[rows] = rest + entries * image[pixel]


def rate(sweep, read):
    samples, took = [], 0
    for number in range(SWEEPS):
        took += seconds(lambda number=number: sweep(number))
        samples.append(read())
    samples = np.array(samples, float)
    return np.median(
        [effective_size(samples[:, at]) for at in range(samples.shape[1])]
    ) / took, samples.mean()


def rows():
    geometry = dr.ParallelBeam(angles=np.arange(64) * 360 / 64, bins=64, bin_size=5)
    support = np.hypot(geometry.grid.x, geometry.grid.y[:, None]) <= 110
    method, rng = dr.MMSE(beta=1, maximum=63, levels=64, delta=12), np.random.default_rng(0)
    truth = dr.sample_prior(geometry, method, support=support)[0]
    mean = dr.system_matrix(geometry).forward(truth, mu_map=0.1 * support)
    exposure = 663_144 / mean.sum()
    scan = dr.Scan(
        rng.poisson(exposure * mean),
        geometry,
        mu_map=0.1 * support,
        efficiency=exposure,
        support=support,
    )
    problem = Recipe(method, scanner_of(geometry).blocks(), False).problem(scan, load_lanes(scan))
    lattice, evidence, key = posteriors(problem, method, Penalty(problem, method))[0]
    # The truth is itself a draw from the posterior, so neither needs a burn-in.
    chains = Chains(method.gibbs(geometry), lattice, evidence, truth[..., None], key)
    image, means = truth.ravel().copy(), chains._means[:, 0].copy()
    watched = rng.choice(lattice.pixels, 200, replace=False)
    chains.sweep(SWEEPS)
    with threadpool_limits(1):
        ours, our_mean = rate(chains.sweep, lambda: chains.image.reshape(-1, 8)[watched])
        theirs, their_mean = rate(
            lambda _: numpy_sweep(lattice, evidence, image, means, rng),
            lambda: image[watched, None],
        )
    assert abs(our_mean - their_mean) < 0.3
    yield Row(
        "effective samples a second, beside a NumPy Gibbs sampler",
        f"{ours:.3g}",
        f"{theirs:.3g}",
        ours / theirs,
        30,
    )


if __name__ == "__main__":
    report(rows())
