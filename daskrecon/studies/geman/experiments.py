"""The reconstructions: Figure 2, and the two experiments of section 7."""

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.plots import plot_images
from daskrecon.studies.bench import Bench, relative_error
from daskrecon.studies.claims import OUR_SETUP, near
from daskrecon.studies.geman.lab import DELTA, EXPERIMENT_2_COUNTS, Lab

_SPIKE_BETAS = {"EM": 1.47, "moments": 1.38}
_LUNG_BETAS = {"EM": 4.56, "moments": 2.71}


def several_betas(bench: Bench) -> None:
    """Figure 2: descent from EM, with δ = 0.7 on a range of 0 to 15."""
    geometry = dr.ParallelBeam(angles=np.arange(60) * 6, bins=64, bin_size=6, pixel_size=12)
    scan = dr.simulate_scan("torso", geometry, slices=1, attenuation=True, counts=3e5, seed=1987)
    unit = scan.truth.max() / 12
    scan = dr.Scan(
        scan.counts[:, 0], geometry, mu_map=scan.mu_map, efficiency=unit, truth=scan.truth / unit
    )
    em = bench.image(scan, dr.MLEM(iterations=54))
    images = {"phantom": scan.truth, "EM, 54 iterations": em}
    for beta in 0.25, 1, 4:
        method = dr.MAP(
            beta=beta, delta=0.7, maximum=15, iterations=30 if bench.quick else 3000, tolerance=0
        )
        images[f"MAP, β = {beta}"] = bench.image(scan, method, em)
    bench.save(plot_images(images, geometry, "gray level", columns=5, vmin=0, vmax=15), "betas")


def run(lab: Lab, unaveraged: dict[str, float]) -> None:
    """`unaveraged` has the estimates of β for a plain draw at β = 1."""
    _lungs(lab, _spike(lab, unaveraged))


def _spike(lab: Lab, unaveraged: dict[str, float]) -> dict[str, float]:
    """Experiment 1: the average of a spike on a plateau, and of a draw at β = 1."""
    bench, grid = lab.bench, lab.geometry.grid
    spike = 15 + 48 * np.exp(-(grid.x**2 + (grid.y[:, None] - 30) ** 2) / (2 * 15**2))
    truth = (spike * lab.support + lab.draws(1.0, 1, seed=2)[0]) / 2
    scan = lab.scan(truth, seed=7)
    found = lab.by_em(scan, start=0)
    betas = {"EM": found.beta, "moments": lab.by_moments(scan).beta}
    bench.claim(
        "Experiment 1: both estimates of β are within 20% of the paper's",
        _SPIKE_BETAS,
        near(_SPIKE_BETAS, OUR_SETUP),
        betas | {"known image": lab.by_known_image(truth, found)},
        {"a draw at β = 1 that is not averaged": unaveraged},
    )
    # The paper's two wrong values, 0.52 and 4.40, are about a third and three times its estimate.
    methods = [lab.method.replace(beta=scale * found.beta) for scale in (1 / 9, 1 / 3, 1, 3)]
    ninth, third, estimated, triple = bench.results(scan, methods)

    def errors(*results: dr.Result) -> dict[str, float]:
        names = "β / 3", "β", "3 β"
        return {n: relative_error(r.image, truth) for n, r in zip(names, results, strict=True)}

    bench.claim(
        "Experiment 1: MMSE has less error at the estimated β than at a third or three times it",
        "by eye",
        lambda error: error["β"] < min(error["β / 3"], error["3 β"]),
        errors(third, estimated, triple),
        {"a third of the estimate in its place": errors(ninth, third, estimated)},
    )
    images = {
        "MMSE": estimated.image,
        "MAP by ICM": _mode(lab, scan, found.beta, estimated.image),
        "ML": lab.converged_ml(scan),
        "MMSE, β / 3": third.image,
        "MMSE, 3 β": triple.image,
    }
    _against_ml(lab, 1, truth, images)
    assert estimated.std is not None
    figure = plot_images({"posterior deviation": estimated.std}, lab.geometry, "gray level")
    bench.save(figure, "experiment_1_std")
    return betas


def _lungs(lab: Lab, spike_betas: dict[str, float]) -> None:
    """Experiment 2 is of a patient. Two lungs and a hot spot stand in, at the same counts."""
    x, y = lab.geometry.grid.x, lab.geometry.grid.y[:, None]
    lungs = np.exp(-((((abs(x) - 50) / 35) ** 2 + (y / 65) ** 2) ** 2))
    hot_spot = np.exp(-((x - 50) ** 2 + (y + 20) ** 2) / (2 * 8**2))
    healthy = (4 + 18 * lungs) * lab.support
    truth = healthy + 41 * hot_spot * lab.support
    scan, without = (lab.scan(each, 8, EXPERIMENT_2_COUNTS) for each in (truth, healthy))
    found = lab.by_em(scan, start=6)
    betas = {"EM": found.beta, "moments": lab.by_moments(scan).beta}

    beside = {
        "known image": lab.by_known_image(truth, found),
        "without the hot spot": {
            "EM": lab.by_em(without, start=6).beta,
            "moments": lab.by_moments(without).beta,
        },
    }

    def with_ratio(betas: dict[str, float]) -> dict[str, float]:
        return betas | {"ratio": round(betas["moments"] / betas["EM"], 3)}

    # A stand-in has another β than the patient, but the hot spot should mislead the moments alike.
    paper = with_ratio(_LUNG_BETAS)
    lab.bench.claim(
        "Experiment 2: the moment estimate over EM's is within 20% of the paper's ratio",
        paper,
        near({"ratio": paper["ratio"]}, OUR_SETUP),
        with_ratio(betas) | beside,
        {"Experiment 1": with_ratio(spike_betas)},
    )
    ml = lab.converged_ml(scan)
    images = {
        "MMSE": lab.bench.image(scan, lab.method.replace(beta=found.beta)),
        "MAP by ICM": _mode(lab, scan, found.beta, ml),
        "ML": ml,
    }
    _against_ml(lab, 2, truth, images)


def _mode(lab: Lab, scan: dr.Scan, beta: float, start: Array) -> Array:
    return lab.bench.image(scan, dr.MAP(beta=beta, delta=DELTA, maximum=63, levels=64), start)


def _against_ml(lab: Lab, experiment: int, truth: Array, images: dict[str, Array]) -> None:
    errors = {name: relative_error(images[name], truth) for name in ("MMSE", "MAP by ICM", "ML")}
    noise_free = relative_error(lab.converged_ml(lab.scan(truth, seed=None)), truth)
    lab.bench.claim(
        f"Experiment {experiment}: MMSE and MAP have less error than converged ML",
        "by eye",
        lambda found: max(found["MMSE"], found["MAP by ICM"]) < found["ML"],
        errors,
        {"ML from counts without noise": errors | {"ML": noise_free}},
    )
    shown = {"phantom": truth} | images
    figure = plot_images(
        shown, lab.geometry, "gray level", columns=len(shown) // 2, vmin=0, vmax=63
    )
    lab.bench.save(figure, f"experiment_{experiment}")
