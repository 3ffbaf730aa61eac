"""Snyder and Miller (1985), on sieves that stabilize the images of the EM algorithm."""

import itertools
from typing import Any

import numpy as np

import daskrecon as dr
from daskrecon.plots import plot_images
from daskrecon.studies.bench import Bench, relative_error
from daskrecon.studies.figures import Panels, line_panels

_SIEVE_FWHM = 15.0


def run(bench: Bench) -> None:
    _histograms(bench)
    _time_of_flight(bench)


def _histograms(bench: Bench) -> None:
    x, rng = (np.arange(512) + 0.5) / 512, np.random.default_rng(1985)
    shapes = {
        "Gaussian": np.exp(-(((x - 0.5) / 0.12) ** 2) / 2),
        "rectangle": 1.0 * (abs(x - 0.5) < 0.25),
    }
    panels, errors, totals = {}, {}, {}
    for name, shape in shapes.items():
        truth = 1000 * shape / shape.sum()
        counts = rng.poisson(truth)
        panels[f"{name}: histogram"] = {"truth": (x, truth), "estimate": (x, counts)}
        errors[name] = {"histogram": relative_error(counts, truth)}
        for estimator in "spline", "sieve":
            panels[f"{name}: {estimator}"] = {"truth": (x, truth)}
            for bandwidth in 0.3, 0.1:
                # The paper's weight nearly doubles the total, which a figure's scale would hide.
                estimate = dr.estimate_intensity(counts, estimator, bandwidth=bandwidth, weight=0.5)
                estimate *= counts.sum() / estimate.sum()
                panels[f"{name}: {estimator}"][f"BW {bandwidth}"] = x, estimate
                errors[name][f"{estimator} {bandwidth}"] = relative_error(estimate, truth)
        fixed, solved = (
            dr.estimate_intensity(counts, "spline", weight=weight).sum() for weight in (0.5, None)
        )
        totals[name] = {"counts": counts.sum(), "weight 0.5": fixed, "weight solved for": solved}
    holds = all(
        found[f"{estimator} 0.1"] < found[f"{estimator} 0.3"] < found["histogram"]
        for found in errors.values()
        for estimator in ("spline", "sieve")
    )
    bench.claim(
        "In 1-D, scaled to the counts, both estimators beat the histogram, and more so at BW 0.1",
        "by eye",
        errors,
        holds,
    )
    for key, words in (
        ("weight 0.5", "At the paper's weight"),
        ("weight solved for", "With the weight solved for"),
    ):
        holds = all(abs(found[key] / found["counts"] - 1) < 0.01 for found in totals.values())
        measured = {
            name: {each: found[each] for each in ("counts", key)} for name, found in totals.items()
        }
        bench.claim(f"{words}, the spline keeps the total within 1%", "exactly", measured, holds)
    bench.save(line_panels(panels, xlabel="x", ylabel="counts in a bin"), "histograms")


def _time_of_flight(bench: Bench) -> None:
    sizes: dict[str, Any] = {"size": 64, "views": 16} if bench.quick else {"size": 128, "views": 64}
    scan = dr.simulate_scan("time-of-flight", counts=1e5, seed=1985, **sizes)
    lengths = (10, 25, 50, 100) if bench.quick else (10, 25, 50, 100, 200, 400, 800)
    jobs = list(itertools.product((None, _SIEVE_FWHM), lengths))
    found = bench.each(
        lambda job: (
            dr.reconstruct(scan, dr.MLEM(sieve=job[0], iterations=job[1]), **bench.options).image
        ),
        jobs,
    )
    images, grid, truth = dict(zip(jobs, found, strict=True)), scan.geometry.grid, scan.truth
    liver = np.hypot(grid.x + 68, grid.y[:, None] - 12) < 40
    names = {None: "EM", _SIEVE_FWHM: "sieve"}
    noise = {
        name: {n: images[key, n][liver].std() / truth[liver].mean() for n in lengths}
        for key, name in names.items()
    }
    error = {
        name: {n: relative_error(images[key, n], truth) for n in lengths}
        for key, name in names.items()
    }
    rises = all(
        later > 1.1 * earlier for earlier, later in itertools.pairwise(noise["EM"].values())
    )
    bench.claim(
        "Plain EM's noise in the liver grows by over 10% with each doubling",
        "grows",
        noise["EM"],
        rises,
    )
    last = {
        name: relative_error(images[key, lengths[-1]], images[key, lengths[-2]])
        for key, name in names.items()
    }
    bench.claim(
        "The sieve settles: the last doubling changes it by under 10%",
        "stable",
        last,
        last["sieve"] < 0.1,
    )
    lower = all(error["sieve"][n] < error["EM"][n] for n in lengths if n >= 50)
    bench.claim("The sieve has less error from iteration 50 on", "by eye at 50", error, lower)

    shown = {"phantom": truth} | {
        f"{name}, {n} iterations": images[key, n]
        for n in (50, lengths[-1])
        for key, name in names.items()
    }
    bench.save(
        plot_images(
            shown, scan.geometry, "counts per view", columns=5, vmin=0, vmax=1.3 * truth.max()
        ),
        "images",
    )
    row = int(np.searchsorted(grid.y, -18))
    panels: Panels = {
        "Through the heart, at 50 iterations": {
            name: (grid.x, image[row]) for name, image in list(shown.items())[:3]
        },
        "Error": {name: (lengths, list(values.values()), "o-") for name, values in error.items()},
    }
    labels = {
        "xlabel": ["x (mm)", "iteration"],
        "ylabel": ["counts per view", "relative RMS error"],
    }
    bench.save(line_panels(panels, 2, xscale=["linear", "log"], **labels), "profiles")
