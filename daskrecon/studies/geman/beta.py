"""Section 6: β from images that the prior drew, by EM, by moments and from the image itself."""

import itertools
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.jobs.steps.choosing_options import BetaEstimate
from daskrecon.studies.claims import SAME_SETUP, near
from daskrecon.studies.figures import Panels, line_panels
from daskrecon.studies.geman.lab import DELTA, EXPERIMENT_1_COUNTS, Lab, energy

_PATHS = {"from 0": [0.63, 0.85, 0.95, 1.01, 1.03], "from 6": [2.26, 1.15, 1.08, 1.05, 1.05, 1.04]}
_ENDS = {start: path[-1] for start, path in _PATHS.items()}
_MOMENTS = {"mean": 1.005, "deviation": 0.034}
_ENERGIES = {"β = 0": -1.4, "β = 6": -3.4}
_TESTED_BETAS = (0.5, 1, 1.5, 2, 2.5)
_ROUGHER = "an image drawn at β = 0.5"


def run(lab: Lab) -> dict[str, float]:
    """Returns the estimates by EM and by moments for an image drawn at β = 1."""
    image, rougher = (lab.draws(beta, 1, seed=1)[0] for beta in (1.0, 0.5))
    by_em = _by_em(lab, image, rougher)
    _expected_energy(lab, by_em["from 0"])
    _five_moments(lab, image, rougher)
    _across_betas(lab, by_em["from 0"])
    by_moments = lab.by_moments(lab.scan(image, seed=0))
    _plot_curves(lab, by_em, by_moments, lab.by_known_image(image, by_em["from 0"]))
    return {"EM": by_em["from 0"].beta, "moments": by_moments.beta}


def _by_em(lab: Lab, image: Array, rougher: Array) -> dict[str, BetaEstimate]:
    def from_both_starts(image: Array, exposure: int = 1) -> dict[str, BetaEstimate]:
        scan = lab.scan(image, seed=0, counts=exposure * EXPERIMENT_1_COUNTS)
        found = lab.bench.each(lambda start: lab.by_em(scan, start), (0, 6))
        return dict(zip(_PATHS, found, strict=True))

    def ends(found: dict[str, BetaEstimate], image: Array) -> dict[str, float]:
        known = lab.by_known_image(image, found["from 0"])
        return {start: each.beta for start, each in found.items()} | {"known image": known}

    def first_steps(found: dict[str, BetaEstimate]) -> dict[str, list[float]]:
        return {start: found[start].path[1 : len(path) + 1] for start, path in _PATHS.items()}

    found, control = from_both_starts(image), from_both_starts(rougher)
    arrived = near(_ENDS, SAME_SETUP)
    lab.bench.claim(
        "For an image drawn at β = 1, EM ends within 10% of the paper's β from 0 and from 6",
        _ENDS,
        arrived,
        ends(found, image),
        {_ROUGHER: ends(control, rougher)},
    )
    lab.bench.claim(
        "EM is that close after the paper's five steps from 0, and its six from 6",
        _PATHS,
        lambda paths: arrived({start: paths[start][-1] for start in _PATHS}),
        first_steps(found) | {"at ten times the counts": first_steps(from_both_starts(image, 10))},
        {_ROUGHER: first_steps(control)},
    )
    return found


def _expected_energy(lab: Lab, calibrated: BetaEstimate) -> None:
    def summary(betas: Any, energies: Any) -> dict[str, float]:
        per_site = np.array(energies) / lab.support.sum()
        ends = {"β = 0": per_site[0], "β = 6": np.interp(6, betas, per_site)}
        return ends | {"least fall": -np.diff(per_site).max()}

    wide = 2 * DELTA
    drawn = [energy(lab.draws(beta, 1, 3, wide)[0], lab.support, wide) for beta in (0, 6)]
    lab.bench.claim(
        "E[V] falls as β grows, and for each pixel is within 10% of the paper's at both ends",
        _ENERGIES,
        lambda found: found["least fall"] > 0 and near(_ENERGIES, SAME_SETUP)(found),
        summary(calibrated.betas, calibrated.expected),
        {"twice the δ": summary((0, 6), drawn)},
    )


def matches_five_moments(found: dict[str, float]) -> bool:
    # A deviation from five values is itself uncertain by a third.
    ratio = found["deviation"] / _MOMENTS["deviation"]
    return abs(found["mean"] / _MOMENTS["mean"] - 1) <= SAME_SETUP and 0.5 <= ratio <= 2


def _five_moments(lab: Lab, image: Array, rougher: Array) -> None:
    def summary(image: Array) -> dict[str, Any]:
        five = lab.bench.each(lambda seed: lab.by_moments(lab.scan(image, seed)).beta, range(1, 6))
        return {"mean": np.mean(five), "deviation": np.std(five, ddof=1)}

    lab.bench.claim(
        "Five moment estimates have the paper's mean within 10%, and its deviation within twofold",
        _MOMENTS,
        matches_five_moments,
        summary(image),
        {_ROUGHER: summary(rougher)},
    )


def _across_betas(lab: Lab, calibrated: BetaEstimate) -> None:
    """Figure 5: for each β, five images, and five scans of each."""
    bench, count = lab.bench, 2 if lab.bench.quick else 5
    images = {beta: lab.draws(beta, 5, seed=10 + at) for at, beta in enumerate(_TESTED_BETAS)}

    def moment_errors(beta: float, first_seed: int) -> Array:
        pairs = itertools.product(images[beta][:count], range(count))
        scans = [lab.scan(image, first_seed + at) for at, (image, _) in enumerate(pairs)]
        return np.array(bench.each(lambda scan: lab.by_moments(scan).beta, scans)) - beta

    errors = {beta: moment_errors(beta, 100 * at) for at, beta in enumerate(_TESTED_BETAS)}
    medians = {beta: np.median(abs(each)) for beta, each in errors.items()}
    again = np.median(abs(moment_errors(1, 1000)))
    bench.claim(
        "The moment estimate's median error at β = 2.5 is over twice that at 1",
        "grows where the curve is flat",
        lambda found: found[2.5] > 2 * found[1],
        medians,
        {"more scans at β = 1 in place of those at 2.5": {1: medians[1], 2.5: again}},
    )
    known = _known_images(lab, images, calibrated)
    panels: Panels = {
        title: {"errors": ([b for b in found for _ in found[b]], np.ravel([*found.values()]), ".")}
        for title, found in {"By moments": errors, "From the image itself": known}.items()
    }
    bench.save(line_panels(panels, xlabel="β", ylabel="estimate - β"), "errors")


def _known_images(
    lab: Lab, images: dict[float, Array], calibrated: BetaEstimate
) -> dict[float, Array]:
    """Returns the errors of the estimates."""
    rng = np.random.default_rng(1987)

    def shuffled(image: Array) -> Array:
        mixed = image.copy()
        mixed[lab.support] = rng.permutation(image[lab.support])
        return mixed

    found, control = {}, {}
    for beta, draws in images.items():
        found[beta] = np.array([lab.by_known_image(each, calibrated) for each in draws])
        control[beta] = np.mean([lab.by_known_image(shuffled(each), calibrated) for each in draws])
    lab.bench.claim(
        "From five known images (equation 6.1), the mean estimate is within 10% of each β",
        "not tried",
        near({beta: beta for beta in images}, SAME_SETUP),
        {beta: each.mean() for beta, each in found.items()},
        {"their pixels shuffled": control},
    )
    return {beta: each - beta for beta, each in found.items()}


def _plot_curves(
    lab: Lab, by_em: dict[str, BetaEstimate], by_moments: BetaEstimate, known: float
) -> None:
    low, steps = by_em["from 0"], max(len(each.path) for each in by_em.values())
    paths: dict[str, Any] = {start: (each.path, "o-") for start, each in by_em.items()}
    for start, path in _PATHS.items():
        paths[f"the paper's, {start}"] = range(1, len(path) + 1), path, "x:"
    panels: Panels = {
        "Expected V for each pixel": {"V": (low.betas, low.expected / lab.support.sum(), "o-")},
        "Expected roughness M": {"M": (by_moments.betas, by_moments.expected, "o-")},
        "EM for β": paths | {"from the image itself": ((0, steps - 1), (known, known), "k--")},
    }
    figure = line_panels(panels, xlabel=["β", "β", "EM step"], ylabel=["V", "M", "β"])
    lab.bench.save(figure, "curves")
