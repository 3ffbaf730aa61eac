"""Geman and McClure (1987), Statistical methods for tomographic image reconstruction."""

import itertools

import numpy as np
import scipy

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.plots import plot_images
from daskrecon.studies.bench import Bench, relative_error
from daskrecon.studies.figures import Panels, line_panels

_COUNTS, _WATER = 663_144, 0.1


class _Lab:
    """The paper's camera: 64 views of 64 bins of 5 mm, around a disc of water 44 pixels wide."""

    def __init__(self, bench: Bench) -> None:
        self.bench, size = bench, 20 if bench.quick else 64
        self.geometry = dr.ParallelBeam(
            angles=np.arange(size) * 360 / size, bins=size, bin_size=320 / size
        )
        grid = self.geometry.grid
        self.support = np.hypot(grid.x, grid.y[:, None]) <= 110
        self.method = dr.MMSE(maximum=63, levels=64, delta=12)

    def draws(self, beta: float, count: int, seed: int) -> Array:
        method = self.method.replace(beta=beta, seed=seed)
        return dr.sample_prior(
            self.geometry, method, draws=count, support=self.support, **self.bench.options
        )

    def scan(self, image: Array, seed: int) -> dr.Scan:
        mu = _WATER * self.support
        mean = dr.system_matrix(self.geometry).forward(image, mu_map=mu)
        exposure = _COUNTS * (len(mean) / 64) ** 3 / mean.sum()
        counts = np.random.default_rng(seed).poisson(exposure * mean)
        return dr.Scan(counts, self.geometry, mu_map=mu, efficiency=exposure, support=self.support)

    def by_moments(self, scan: dr.Scan) -> float:
        return dr.estimate_beta(
            scan, self.method.replace(beta_estimator="moments"), **self.bench.options
        ).beta


def run(bench: Bench) -> None:
    lab = _Lab(bench)
    _several_betas(bench)
    _recovery(lab)
    _moment_errors(lab)
    _experiment(lab)


def _several_betas(bench: Bench) -> None:
    """Figure 2: descent from EM, with δ = 0.7 on a range of 0 to 15."""
    geometry = dr.ParallelBeam(angles=np.arange(60) * 6, bins=64, bin_size=6, pixel_size=12)
    scan = dr.simulate_scan("torso", geometry, slices=1, attenuation=True, counts=3e5, seed=1987)
    unit = scan.truth.max() / 12
    scan = dr.Scan(
        scan.counts[:, 0], geometry, mu_map=scan.mu_map, efficiency=unit, truth=scan.truth / unit
    )
    em = dr.reconstruct(scan, dr.MLEM(iterations=54), **bench.options).image
    images = {"phantom": scan.truth, "EM, 54 iterations": em}
    for beta in 0.25, 1, 4:
        method = dr.MAP(
            beta=beta, delta=0.7, maximum=15, iterations=30 if bench.quick else 3000, tolerance=0
        )
        images[f"MAP, β = {beta}"] = dr.reconstruct(scan, method, start=em, **bench.options).image
    bench.save(plot_images(images, geometry, "gray level", columns=5, vmin=0, vmax=15), "betas")


def _recovery(lab: _Lab) -> None:
    bench, image = lab.bench, lab.draws(1.0, 1, seed=1)[0]
    scan = lab.scan(image, seed=0)
    low, high = (
        dr.estimate_beta(scan, lab.method, start=start, **bench.options) for start in (0, 6)
    )
    paper = {
        "from 0": [0.63, 0.85, 0.95, 1.01, 1.03],
        "from 6": [2.26, 1.15, 1.08, 1.05, 1.05, 1.04],
    }
    measured = {
        "from 0": low.beta,
        "from 6": high.beta,
        "first steps": [low.path[1:7], high.path[1:7]],
    }
    holds = all(abs(each.beta - 1) <= 0.15 for each in (low, high))
    bench.claim("EM for β reaches 1 ± 0.15 from 0 and from 6", paper, measured, holds)
    five = bench.each(lambda seed: lab.by_moments(lab.scan(image, seed)), range(1, 6))
    measured = {"mean": np.mean(five), "deviation": np.std(five, ddof=1)}
    holds = abs(np.mean(five) - 1) <= 0.15
    bench.claim(
        "Five moment estimates average 1 ± 0.15",
        {"mean": 1.005, "deviation": 0.034},
        measured,
        holds,
    )

    moments = dr.estimate_beta(scan, lab.method.replace(beta_estimator="moments"), **bench.options)
    per_site = low.expected / lab.support.sum()
    ends = {"β = 0": per_site[0], "β = 6": np.interp(6, low.betas, per_site)}
    bench.claim(
        "E[V] falls as β grows", {"β = 0": -1.4, "β = 6": -3.4}, ends, (np.diff(per_site) < 0).all()
    )
    panels: Panels = {
        "Expected V for each pixel": {"V": (low.betas, per_site, "o-")},
        "Expected roughness M": {"M": (moments.betas, moments.expected, "o-")},
        "EM for β": {f"from {each.path[0]:g}": (each.path, "o-") for each in (low, high)},
    }
    bench.save(line_panels(panels, xlabel=["β", "β", "EM step"], ylabel=["V", "M", "β"]), "curves")


def _moment_errors(lab: _Lab) -> None:
    """Figure 5: for each β, five images, and five scans of each."""
    bench, count = lab.bench, 1 if lab.bench.quick else 5
    errors = {}
    for index, beta in enumerate((0.5, 1, 1.5, 2, 2.5)):
        pairs = itertools.product(lab.draws(beta, count, seed=10 + index), range(count))
        scans = [lab.scan(image, 100 * index + at) for at, (image, _) in enumerate(pairs)]
        errors[beta] = np.array(bench.each(lab.by_moments, scans)) - beta
    spread = {beta: np.median(np.abs(values)) for beta, values in errors.items()}
    bench.claim(
        "The moment estimate's median error is larger at β = 2.5 than at 1",
        "by eye",
        {"median": spread, "largest": {beta: abs(each).max() for beta, each in errors.items()}},
        spread[2.5] > spread[1],
    )
    dots = {
        "errors": (np.repeat(list(errors), count**2), np.concatenate(list(errors.values())), ".")
    }
    bench.save(
        line_panels({"Errors of the moment estimate": dots}, xlabel="β", ylabel="estimate - β"),
        "moments",
    )


def _experiment(lab: _Lab) -> None:
    """Experiment 1: the average of a spike on a plateau, and of a draw at β = 1."""
    bench, grid, options = lab.bench, lab.geometry.grid, lab.bench.options
    spike = 15 + 48 * np.exp(-(grid.x**2 + (grid.y[:, None] - 30) ** 2) / (2 * 15**2))
    truth = (spike * lab.support + lab.draws(1.0, 1, seed=2)[0]) / 2
    scan = lab.scan(truth, seed=7)
    found = dr.estimate_beta(scan, lab.method, start=0, **options)
    measured = {"EM": found.beta, "moments": lab.by_moments(scan)}
    bench.claim(
        "For the averaged phantom, both estimates of β exceed 1",
        {"EM": 1.47, "moments": 1.38},
        measured,
        min(measured.values()) > 1,
    )
    # The paper's two wrong values, 0.52 and 4.40, are about a third and three times its estimate.
    betas = {"MMSE": found.beta, "MMSE, β / 3": found.beta / 3, "MMSE, 3 β": 3 * found.beta}
    results = bench.each(
        lambda beta: dr.reconstruct(scan, lab.method.replace(beta=beta), **options), betas.values()
    )
    images = {name: result.image for name, result in zip(betas, results, strict=True)}
    modes = dr.MAP(beta=found.beta, delta=12, maximum=63, levels=64)
    images["MAP by ICM"] = dr.reconstruct(scan, modes, start=images["MMSE"], **options).image
    images["ML"] = _converged_em(lab, scan)
    errors = {name: relative_error(image, truth) for name, image in images.items()}
    holds = max(errors["MMSE"], errors["MAP by ICM"]) < errors["ML"]
    bench.claim("MMSE and MAP have less error than converged ML", "by eye", errors, holds)
    holds = errors["MMSE"] < min(errors["MMSE, β / 3"], errors["MMSE, 3 β"])
    bench.claim(
        "The estimated β beats a third of it and three times it",
        "by eye",
        {name: errors[name] for name in betas},
        holds,
    )
    bench.save(
        plot_images(
            {"phantom": truth} | images, lab.geometry, "gray level", columns=3, vmin=0, vmax=63
        ),
        "experiment",
    )
    bench.save(results[0].plot("std"), "experiment_std")


def _converged_em(lab: _Lab, scan: dr.Scan) -> Array:
    """Thousands of iterations go faster with the attenuation in a stored matrix."""
    shape, pixels = lab.support.shape, np.flatnonzero(lab.support)
    units = np.zeros((len(pixels), lab.support.size), np.float32)
    units[np.arange(len(pixels)), pixels] = 1
    columns = dr.system_matrix(lab.geometry).forward(units.reshape(-1, *shape), mu_map=scan.mu_map)
    weights = scipy.sparse.csr_array(
        columns.transpose(0, 2, 1).reshape(-1, len(pixels))
    ) @ scipy.sparse.csr_array(units)
    plain = dr.Scan(scan.counts, lab.geometry, efficiency=scan.layer("efficiency"))
    method = dr.MLEM(iterations=500 if lab.bench.quick else 5000)
    return dr.reconstruct(
        plain, method, matrix=dr.system_matrix(lab.geometry, weights=weights), **lab.bench.options
    ).image
