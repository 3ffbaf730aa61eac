"""Vardi, Shepp and Kaufman (1985), A statistical model for positron emission tomography."""

import numpy as np

import daskrecon as dr
from daskrecon.plots import plot_images
from daskrecon.studies.bench import Bench, relative_error
from daskrecon.studies.figures import line_panels


def run(bench: Bench) -> None:
    size, counts, longest = (32, 2e5, 2048) if bench.quick else (128, 1e7, 8192)
    scan = dr.simulate_scan("head", size=size, counts=counts, seed=1985)
    lengths = [1 << power for power in range(longest.bit_length())]
    found = bench.each(
        lambda n: dr.reconstruct(scan, dr.MLEM(iterations=n), **bench.options), lengths
    )
    em = dict(zip(lengths, found, strict=True))
    _model(bench, scan)
    _likelihood(bench, scan, em[longest], em[64])
    _estimators(bench, scan, em)
    _starts(bench, scan, longest // 4)


def _model(bench: Bench, scan: dr.Scan) -> None:
    matrix = dr.system_matrix(scan.geometry).to_csr()
    sizes = {
        "tubes": matrix.shape[0],
        "boxes": int(scan.geometry.grid.support.sum()),
        "entries": matrix.nnz,
    }
    expected = 16 * 17 if bench.quick else 4160
    paper = {"tubes": 4160, "boxes": "about 128² π / 4", "entries": "about 240,000"}
    bench.claim(f"The ring has {expected} tubes", paper, sizes, sizes["tubes"] == expected)


def _likelihood(bench: Bench, scan: dr.Scan, long: dr.Result, short: dr.Result) -> None:
    values, gaps = long.history["log_likelihood"], long.history["gap"]
    least = np.diff(short.history["log_likelihood"]).min()
    bench.claim(
        "The likelihood rises at each of 64 steps", "always", {"least rise": least}, least > 0
    )
    total = float(scan.counts.sum(dtype=np.float64))
    drift = max(abs(each.image.sum(dtype=np.float64) / total - 1) for each in (short, long))
    bench.claim(
        "Counts are conserved within 1e-5", "exactly", {"relative drift": drift}, drift < 1e-5
    )
    margin = (values + gaps).min() - values.max()
    measured = {
        "least bound less best likelihood": margin,
        "gap at 32": gaps[31],
        "last gap": gaps[-1],
    }
    holds = margin >= 0 and gaps[-1] < gaps[31] / 10
    bench.claim(
        "The bound encloses the maximum, and its gap falls tenfold after step 32",
        "tends to it",
        measured,
        holds,
    )
    steps = np.arange(1, len(values) + 1)
    lines = {
        "bound (2.16)": (steps, gaps),
        "rise still to come in this run": (steps[:-50], (values.max() - values)[:-50]),
    }
    labels = {"xlabel": "iteration", "ylabel": "log likelihood", "xscale": "log", "yscale": "log"}
    bench.save(line_panels({"Distance to the maximum": lines}, 1, **labels), "bound")


def _estimators(bench: Bench, scan: dr.Scan, em: dict[int, dr.Result]) -> None:
    truth, options = scan.truth, bench.options
    windows = {
        name: dr.reconstruct(scan, dr.FBP(filter=name), **options).image
        for name in ("ramp", "shepp-logan", "hann")
    }
    window = min(windows, key=lambda name: relative_error(windows[name], truth))
    images = {"phantom": truth} | {f"EM, {n} iterations": em[n].image for n in (16, 32, 64)}
    images["least squares, 32"] = dr.reconstruct(
        scan, dr.CGLS(iterations=32), **options
    ).image.clip(0)
    images[f"back-projection, {window}"] = windows[window].clip(0)
    errors = {name: relative_error(image, truth) for name, image in list(images.items())[1:]}
    *_, squares, projection = errors.values()
    holds = errors["EM, 32 iterations"] < min(squares, projection)
    bench.claim(
        "EM at 32 iterations has less error than least squares and back-projection",
        "by eye",
        errors,
        holds,
    )
    curve = {n: relative_error(result.image, truth) for n, result in em.items()}
    best = min(curve, key=curve.__getitem__)
    holds = 1 < best < max(curve) and curve[max(curve)] > 1.1 * curve[best]
    bench.claim(
        "EM's error passes a minimum and grows by over 10%", "best near 50 iterations", curve, holds
    )
    shrunk = {
        name: relative_error(dr.reconstruct(scan, dr.MLEM(shrinkage=name), **options).image, truth)
        / curve[32]
        for name in ("peng", "clevenson-zidek", "tsui-press")
    }
    holds = all(abs(ratio - 1) < 0.05 for ratio in shrunk.values())
    bench.claim(
        "Shrinkage changes EM's error by under 5% at these counts", "little to gain", shrunk, holds
    )

    bench.save(
        plot_images(images, scan.geometry, "emissions", columns=3, vmin=0, vmax=truth.max()),
        "images",
    )
    y, column = scan.geometry.grid.y, len(truth) // 2
    profiles = {
        name: {"phantom": (y, truth[:, column]), "estimate": (y, image[:, column])}
        for name, image in list(images.items())[1:]
    }
    bench.save(line_panels(profiles, xlabel="y (mm)", ylabel="emissions"), "profiles")
    lines = {"EM": (list(curve), list(curve.values()), "o-")}
    bench.save(
        line_panels(
            {"EM's error": lines}, xlabel="iteration", ylabel="relative RMS error", xscale="log"
        ),
        "error",
    )


def _starts(bench: Bench, scan: dr.Scan, iterations: int) -> None:
    rows, columns = np.indices(scan.truth.shape)
    starts = {
        "flat": (dr.MLEM(iterations=iterations), None),
        "back-projection": (dr.MLEM(iterations=iterations, initial="fbp"), None),
        "checkerboard": (
            dr.MLEM(iterations=iterations),
            scan.truth.mean() * (0.5 + (rows + columns) % 2),
        ),
    }
    found = bench.each(
        lambda each: dr.reconstruct(scan, each[0], start=each[1], **bench.options).image,
        starts.values(),
    )
    images, matrix = dict(zip(starts, found, strict=True)), dr.system_matrix(scan.geometry)
    flat = images["flat"]
    measured = {
        name: {
            "image": relative_error(image, flat),
            "projection": relative_error(matrix.forward(image), matrix.forward(flat)),
        }
        for name, image in list(images.items())[1:]
    }
    holds = all(gaps["image"] > 10 * gaps["projection"] for gaps in measured.values())
    claim = "Other starts change the final image over ten times more than its projection"
    bench.claim(claim, "the maximum is not unique", measured, holds)
    bench.save(
        plot_images(
            images, scan.geometry, "emissions", f"{iterations} iterations from three starts"
        ),
        "starts",
    )
