"""EM beside its rivals, with the histogram of the emissions as the reference: Figures 3 to 5."""

from typing import Any, get_args

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.plots import plot_images
from daskrecon.solvers.emission.shrinkage import Shrinkage
from daskrecon.studies.bench import Bench, relative_error
from daskrecon.studies.figures import line_panels
from daskrecon.studies.vardi.ring import Head, scan_head

_BEST_LENGTH = 50


def run(bench: Bench, head: Head, em: dict[int, Array]) -> None:
    _rivals(bench, head, em)
    _best_length(bench, head, em)
    _shrinkage(bench, head.scan)


def _rivals(bench: Bench, head: Head, em: dict[int, Array]) -> None:
    scan, histogram = head
    filtered = {
        name: bench.image(scan, dr.FBP(filter=name)).clip(0)
        for name in ("ramp", "shepp-logan", "hann")
    }
    window = min(filtered, key=lambda name: relative_error(filtered[name], histogram))
    rivals = {
        "least squares, 32": bench.image(scan, dr.CGLS(iterations=32)).clip(0),
        f"back-projection, {window}": filtered[window],
    }

    def errors(iterations: int) -> dict[str, float]:
        images = {"EM": em[iterations]} | rivals
        return {name: relative_error(image, histogram) for name, image in images.items()}

    bench.claim(
        "EM at 32 iterations has less error than least squares and back-projection",
        "by eye",
        lambda found: all(found["EM"] < found[name] for name in rivals),
        errors(32),
        {"EM at 4 iterations": errors(4)},
    )
    estimates = {f"EM, {n} iterations": em[n] for n in (16, 32, 64)} | rivals
    shown = {"phantom": scan.truth, "histogram of the emissions": histogram} | estimates
    figure = plot_images(shown, scan.geometry, "emissions", vmin=0, vmax=scan.truth.max())
    bench.save(figure, "images")
    y, column = scan.geometry.grid.y, len(histogram) // 2
    profiles = {
        name: {"histogram": (y, histogram[:, column]), "estimate": (y, image[:, column])}
        for name, image in estimates.items()
    }
    bench.save(line_panels(profiles, xlabel="y (mm)", ylabel="emissions"), "profiles")


def turns_near_50(errors: dict[int, float]) -> bool:
    best = min(errors, key=errors.__getitem__)
    return _BEST_LENGTH / 2 <= best <= 2 * _BEST_LENGTH and errors[max(errors)] > 1.1 * errors[best]


def _best_length(bench: Bench, head: Head, em: dict[int, Array]) -> None:
    geometry, histogram = head.scan.geometry, head.histogram
    exact = dr.Scan(dr.system_matrix(geometry).forward(histogram), geometry)
    errors = {n: relative_error(image, histogram) for n, image in em.items()}
    noise_free = {
        n: relative_error(bench.image(exact, dr.MLEM(iterations=n)), histogram)
        for n in (16, 32, 64, 128, 256)
    }
    control = "the histogram's exact projection"
    bench.claim(
        "EM's error is least within a factor of two of 50 iterations, and then grows by over 10%",
        "about 50",
        turns_near_50,
        errors,
        {control: noise_free},
    )
    lines = {
        name: (list(curve), list(curve.values()), "o-")
        for name, curve in {"the scan": errors, control: noise_free}.items()
    }
    labels = {"xlabel": "iteration", "ylabel": "relative RMS error", "xscale": "log"}
    bench.save(line_panels({"EM's error": lines}, 1, **labels), "error")


def gains_only_at_low_counts(ratios: dict[str, dict[str, float]]) -> bool:
    return all(abs(ratio - 1) < 0.05 for ratio in ratios["all counts"].values()) and all(
        ratio < 0.95 for ratio in ratios["one count a box"].values()
    )


def _shrinkage(bench: Bench, scan: dr.Scan) -> None:
    """Against the phantom, since these estimate the means and not the emissions."""
    boxes = int(scan.geometry.grid.support.sum())
    scans = {"all counts": scan, "one count a box": scan_head(len(scan.truth), boxes).scan}

    def error(scan: dr.Scan, shrinkage: Any) -> float:
        return relative_error(bench.image(scan, dr.MLEM(shrinkage=shrinkage)), scan.truth)

    plain = {name: error(each, None) for name, each in scans.items()}

    def ratios(estimators: tuple[Any, ...]) -> dict[str, dict[str, float]]:
        return {
            name: {estimator: error(each, estimator) / plain[name] for estimator in estimators}
            for name, each in scans.items()
        }

    bench.claim(
        "Shrinkage changes EM's error by under 5% here, but lowers it by more at one count a box",
        "little to gain at 2,000 counts a box",
        gains_only_at_low_counts,
        ratios(get_args(Shrinkage)),
        {"no shrinkage": ratios((None,))},
    )
