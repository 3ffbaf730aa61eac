"""The paper's camera, its prior, and its three estimates of β."""

import math

import numpy as np
import scipy

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.jobs.steps.choosing_options import BetaEstimate
from daskrecon.solvers.bayesian.beta_estimators import Curve
from daskrecon.studies.bench import Bench

DELTA = 12
# The paper gives no counts for its tests of β, so those take Experiment 1's.
EXPERIMENT_1_COUNTS, EXPERIMENT_2_COUNTS = 663_144, 124_136
_WATER = 0.1  # per cm


class Lab:
    """64 views of 64 bins of 5 mm, around a disc of water 44 pixels wide."""

    def __init__(self, bench: Bench) -> None:
        self.bench, size = bench, 20 if bench.quick else 64
        self.geometry = dr.ParallelBeam(
            angles=np.arange(size) * 360 / size, bins=size, bin_size=320 / size
        )
        grid = self.geometry.grid
        self.support = np.hypot(grid.x, grid.y[:, None]) <= 110
        # Longer chains than usual, since a β that is far off mixes slowly.
        self.method = dr.MMSE(maximum=63, levels=64, delta=DELTA, iterations=1000, burn_in=300)

    def draws(self, beta: float, count: int, seed: int, delta: float = DELTA) -> Array:
        method = self.method.replace(beta=beta, seed=seed, delta=delta)
        return dr.sample_prior(
            self.geometry, method, draws=count, support=self.support, **self.bench.options
        )

    def scan(self, image: Array, seed: int | None, counts: int = EXPERIMENT_1_COUNTS) -> dr.Scan:
        """Noise-free without a seed. A smaller lattice gets fewer counts, to be as noisy."""
        mu = _WATER * self.support
        mean = dr.system_matrix(self.geometry).forward(image, mu_map=mu)
        exposure = counts * (len(mean) / 64) ** 3 / mean.sum()
        mean *= exposure
        found = mean if seed is None else np.random.default_rng(seed).poisson(mean)
        return dr.Scan(found, self.geometry, mu_map=mu, efficiency=exposure, support=self.support)

    def by_em(self, scan: dr.Scan, start: float) -> BetaEstimate:
        return dr.estimate_beta(scan, self.method, start=start, **self.bench.options)

    def by_moments(self, scan: dr.Scan) -> BetaEstimate:
        method = self.method.replace(beta_estimator="moments")
        return dr.estimate_beta(scan, method, **self.bench.options)

    def by_known_image(self, image: Array, calibrated: BetaEstimate) -> float:
        """Equation 6.1, on the curve of E[V] that came with an estimate by EM."""
        return Curve(calibrated.betas, calibrated.expected).root(energy(image, self.support))

    def converged_ml(self, scan: dr.Scan) -> Array:
        """Thousands of iterations go faster with the attenuation in a stored matrix."""
        pixels = np.flatnonzero(self.support)
        units = np.zeros((len(pixels), self.support.size), np.float32)
        units[np.arange(len(pixels)), pixels] = 1
        columns = dr.system_matrix(self.geometry).forward(
            units.reshape(-1, *self.support.shape), mu_map=scan.mu_map
        )
        entries = scipy.sparse.csr_array(columns.transpose(0, 2, 1).reshape(-1, len(pixels)))
        matrix = dr.system_matrix(self.geometry, weights=entries @ scipy.sparse.csr_array(units))
        plain = dr.Scan(scan.counts, self.geometry, efficiency=scan.layer("efficiency"))
        method = dr.MLEM(iterations=500 if self.bench.quick else 5000)
        return dr.reconstruct(plain, method, matrix=matrix, **self.bench.options).image


def energy(image: Array, support: Array, delta: float = DELTA) -> float:
    """The paper's V, over the pairs of neighbors inside the support."""
    values = np.pad(np.where(support, image, np.nan), 1, constant_values=np.nan)
    total = 0.0
    for step in (0, 1), (1, 0), (1, 1), (1, -1):
        differences = values - np.roll(values, step, axis=(0, 1))
        total -= float(np.nansum(1 / (1 + (differences / delta) ** 2))) / math.hypot(*step)
    return total
