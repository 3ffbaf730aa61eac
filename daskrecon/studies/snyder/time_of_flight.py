"""Plain EM, the sieve and a post-filter on time-of-flight PET: Figures 2 and 6."""

import itertools
from typing import Any, TypeAlias

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.operators.gaussian import blur_in_plane
from daskrecon.plots import plot_images
from daskrecon.studies.bench import Bench, relative_error
from daskrecon.studies.figures import Panels, line_panels

Series: TypeAlias = dict[int, Array]  # images by their iterations
_SIEVE_FWHM = 15.0
_PAPERS_LENGTH = 50
_NARROW_FILTER, _EQUAL_FILTER = "10 mm post-filter", "15 mm post-filter"


def run(bench: Bench) -> None:
    sizes: dict[str, Any] = {"size": 64, "views": 8} if bench.quick else {"size": 128, "views": 64}
    scan = dr.simulate_scan("time-of-flight", counts=1e5, seed=1985, **sizes)
    lengths = (25, 50, 100, 200) if bench.quick else (25, 50, 100, 200, 400, 800)

    def by_em(sieve: float | None) -> Series:
        found = bench.each(lambda n: bench.image(scan, dr.MLEM(sieve=sieve, iterations=n)), lengths)
        return dict(zip(lengths, found, strict=True))

    images = {"EM": by_em(None), "sieve": by_em(_SIEVE_FWHM)}
    for name, fwhm in (_NARROW_FILTER, 10), (_EQUAL_FILTER, _SIEVE_FWHM):
        images[name] = {
            n: blur_in_plane(image[..., None], scan.geometry.grid, fwhm)[..., 0]
            for n, image in images["EM"].items()
        }
    errors = {
        name: {n: relative_error(image, scan.truth) for n, image in series.items()}
        for name, series in images.items()
    }
    _stability(bench, scan, images["EM"], images["sieve"])
    _accuracy(bench, scan, errors)
    _plot(bench, scan, images, errors)


def _stability(bench: Bench, scan: dr.Scan, plain: Series, sieved: Series) -> None:
    grid = scan.geometry.grid
    liver = np.hypot(grid.x + 68, grid.y[:, None] - 12) < 40

    def noise(series: Series) -> dict[int, float]:
        return {n: image[liver].std() / scan.truth[liver].mean() for n, image in series.items()}

    def last_change(series: Series) -> dict[str, float]:
        *_, earlier, last = series.values()
        return {"change": relative_error(last, earlier)}

    bench.claim(
        "Plain EM's noise in the liver grows by over 25% with each doubling",
        "grows",
        lambda found: all(new > 1.25 * old for old, new in itertools.pairwise(found.values())),
        noise(plain),
        {"the sieve": noise(sieved)},
    )
    bench.claim(
        "The sieve settles: the last doubling changes it by under 10%",
        "stable",
        lambda found: found["change"] < 0.1,
        last_change(sieved),
        {"plain EM": last_change(plain)},
    )


def _accuracy(bench: Bench, scan: dr.Scan, errors: dict[str, dict[int, float]]) -> None:
    too_wide = bench.image(scan, dr.MLEM(sieve=4 * _SIEVE_FWHM, iterations=_PAPERS_LENGTH))
    wide_errors = {_PAPERS_LENGTH: relative_error(too_wide, scan.truth)}
    bench.claim(
        "The sieve has less error than plain EM from iteration 50 on",
        "by eye at 50",
        lambda found: all(
            error < found["EM"][n] for n, error in found["sieve"].items() if n >= _PAPERS_LENGTH
        ),
        {name: errors[name] for name in ("EM", "sieve")},
        {"a sieve of 60 mm": {"EM": errors["EM"], "sieve": wide_errors}},
    )
    bench.claim(
        "At 50 iterations, EM with a 10 mm post-filter has less error than the sieve",
        "not compared",
        lambda found: found[_NARROW_FILTER][_PAPERS_LENGTH] < found["sieve"][_PAPERS_LENGTH],
        {name: errors[name] for name in ("sieve", _NARROW_FILTER, _EQUAL_FILTER)},
        {"no filter": {"sieve": errors["sieve"], _NARROW_FILTER: errors["EM"]}},
    )


def _plot(
    bench: Bench, scan: dr.Scan, images: dict[str, Series], errors: dict[str, dict[int, float]]
) -> None:
    grid, truth, names = scan.geometry.grid, scan.truth, ("EM", "sieve", _NARROW_FILTER)
    shown = {
        f"{name}, {n} iterations": images[name][n]
        for n in (_PAPERS_LENGTH, max(images["EM"]))
        for name in names
    }
    rows = list(shown.items())
    shown = dict([*rows[:3], ("phantom", truth), *rows[3:]])
    figure = plot_images(shown, scan.geometry, "counts per view", vmin=0, vmax=1.3 * truth.max())
    bench.save(figure, "images")
    row = int(np.searchsorted(grid.y, -18))
    profiles = {name: (grid.x, images[name][_PAPERS_LENGTH][row]) for name in names}
    curves = {name: (list(each), list(each.values()), "o-") for name, each in errors.items()}
    panels: Panels = {
        "Through the heart, at 50 iterations": profiles | {"phantom": (grid.x, truth[row], "k:")},
        "Error": curves,
        "Error, closer": curves,
    }
    least = min(min(each.values()) for each in errors.values())
    figure = line_panels(
        panels,
        xlabel=["x (mm)", "iteration", "iteration"],
        ylabel=["counts per view", "relative RMS error", "relative RMS error"],
        xscale=["linear", "log", "log"],
        ylim=[None, None, (0.95 * least, 1.4 * least)],
    )
    for panel in figure.axes[1:]:
        panel.set_xticks(list(errors["EM"]), [str(n) for n in errors["EM"]])
    bench.save(figure, "profiles")
