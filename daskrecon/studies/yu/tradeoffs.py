"""Noise at matched resolution, and the best collimation: Figures 9 to 14, and equation 29."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

import daskrecon as dr
from daskrecon.studies.claims import OUR_SETUP, near
from daskrecon.studies.figures import Panels, line_panels
from daskrecon.studies.yu.curves import Curves
from daskrecon.studies.yu.lab import MODELS, SHARP, SMOOTH, STATISTICAL, Lab

BEST_ANGLES = {SHARP: {"overlap": 5, "parallel": 2.6}, SMOOTH: {"overlap": 7, "parallel": 4.1}}
_ANGLE_STEP = 1.0  # degrees between the collimations that the paper tried
_GAIN = {"greatest": 0.4}


class _Optimum(NamedTuple):
    angle: float
    deviation: float


def run(lab: Lab, curves: Curves) -> None:
    _order(lab, curves)
    _best_angles(lab, curves)
    _gains(lab, curves)
    _against_replicates(lab, curves)
    _plot_curves(lab, curves)
    _plot_collimation(lab, curves)


def is_ordered(cases: dict[str, dict[str, float]]) -> bool:
    """Among the methods that reach each resolution, which must be two or more."""
    rows = [[row[model] for model in MODELS if np.isfinite(row[model])] for row in cases.values()]
    compared = [row for row in rows if len(row) > 1]
    return len(compared) >= 2 and all((np.diff(row) > 0).all() for row in compared)


def _order(lab: Lab, curves: Curves) -> None:
    def deviations(overlap_scale: float) -> dict[str, dict[str, float]]:
        return {
            f"{angle}° at {resolution} pixels": {
                model: curves[model, angle].deviation_at(
                    resolution * (overlap_scale if model == "overlap" else 1)
                )
                for model in MODELS
            }
            for angle, resolution in itertools.product((2.6, 3.6), (SHARP, SMOOTH))
        }

    lab.bench.claim(
        "At each resolution that they reach, the deviation orders overlap < parallel < FBP",
        "so at every angle",
        is_ordered,
        deviations(1),
        {"the overlap model held to 0.7 of the others' FWHM": deviations(0.7)},
    )


def _optimum(lab: Lab, curves: Curves, model: str, resolution: float) -> _Optimum:
    found = np.array([(at, curves[model, at].deviation_at(resolution)) for at in lab.angles])
    found = found[np.isfinite(found[:, 1])]
    if len(found) < 2:
        return _Optimum(*found[0]) if len(found) else _Optimum(np.nan, np.nan)
    fine = np.linspace(found[0, 0], found[-1, 0], 121)
    values = scipy.interpolate.CubicSpline(*found.T)(fine)
    return _Optimum(fine[values.argmin()], values.min())


def has_best_angles(found: dict[float, dict[str, float]]) -> bool:
    # The paper's 7° is only a lower limit.
    capped = found | {SMOOTH: found[SMOOTH] | {"overlap": min(found[SMOOTH]["overlap"], 7)}}
    return all(row["overlap"] > row["parallel"] for row in found.values()) and all(
        abs(capped[resolution][model] - angle) <= _ANGLE_STEP
        for resolution, row in BEST_ANGLES.items()
        for model, angle in row.items()
    )


def _best_angles(lab: Lab, curves: Curves) -> None:
    def angles(first: str, second: str) -> dict[float, dict[str, float]]:
        models = {"overlap": first, "parallel": second}
        return {
            at: {name: _optimum(lab, curves, model, at).angle for name, model in models.items()}
            for at in (SHARP, SMOOTH)
        }

    lab.bench.claim(
        "The best collimation is wider with the overlap model, and each within 1° of the paper's",
        BEST_ANGLES | {SMOOTH: BEST_ANGLES[SMOOTH] | {"overlap": "over 7"}},
        has_best_angles,
        angles("overlap", "parallel"),
        {"the two models exchanged": angles("parallel", "overlap")},
    )


def _gains(lab: Lab, curves: Curves) -> None:
    def gains(model: str, rival: str) -> dict[str, float]:
        found = {}
        for resolution in SHARP, SMOOTH:
            ours, theirs = (_optimum(lab, curves, each, resolution) for each in (model, rival))
            found[f"{resolution} pixels"] = 1 - ours.deviation / theirs.deviation
        return found | {"greatest": max(found.values())}

    measured = gains("overlap", "parallel")
    controls = {"the two models exchanged": gains("parallel", "overlap")}
    lab.bench.claim(
        "Each at its best angle, the overlap model has less deviation at both resolutions",
        "at every resolution",
        lambda found: all(gain > 0 for gain in found.values()),
        measured,
        controls,
    )
    lab.bench.claim(
        "The greater of those two gains is within 20% of the paper's greatest",
        _GAIN,
        near(_GAIN, OUR_SETUP),
        measured,
        controls,
    )


def _against_replicates(lab: Lab, curves: Curves) -> None:
    bench, scan = lab.bench, lab.scan(2.6)
    measured, oversmoothed = {}, {}
    for model in STATISTICAL:
        beta = curves[model, 2.6].knob_at(SMOOTH if bench.quick else SHARP)
        method = lab.method(model, beta, curvature="precomputed", tolerance=5e-4)
        study = dr.replicate(scan, method, replicates=64 if bench.quick else 500, **bench.options)
        observed = study.roi_statistics["1"]["std"]
        measured[model], oversmoothed[model] = (
            {
                "predicted": dr.predict_roi_std(scan, each, **bench.options)["1"],
                "replicates": observed,
            }
            for each in (method, method.replace(beta=10 * beta))
        )
    bench.claim(
        "Equation 29 is within 10% of Monte Carlo",
        "not compared",
        lambda rows: all(abs(r["predicted"] / r["replicates"] - 1) < 0.1 for r in rows.values()),
        measured,
        {"the prediction for ten times the β": oversmoothed},
    )


def _plot_curves(lab: Lab, curves: Curves) -> None:
    panels: Panels = {model: {} for model in MODELS}
    for (model, angle), curve in curves.items():
        panels[model][f"{angle}°"] = curve.resolutions, curve.deviations, "o-"
    labels = {"xlabel": "resolution (pixels)", "ylabel": "relative deviation of the region"}
    lab.bench.save(line_panels(panels, 3, **labels, yscale="log"), "tradeoffs")


def _plot_collimation(lab: Lab, curves: Curves) -> None:
    panels: Panels = {}
    for resolution, model in itertools.product((SHARP, SMOOTH), MODELS):
        deviations = [curves[model, at].deviation_at(resolution) for at in lab.angles]
        panels.setdefault(f"At {resolution} pixels", {})[model] = lab.angles, deviations, "o-"
    resolutions = np.arange(2.3, 7.2, 0.3)
    panels["Best collimation"], panels["Least deviation"] = {}, {}
    for model in STATISTICAL:
        optima = [_optimum(lab, curves, model, each) for each in resolutions]
        panels["Best collimation"][model] = resolutions, [each.angle for each in optima], "o-"
        panels["Least deviation"][model] = resolutions, [each.deviation for each in optima], "o-"
    figure = line_panels(
        panels,
        2,
        xlabel=["collimation (°)"] * 2 + ["resolution (pixels)"] * 2,
        ylabel=["relative deviation"] * 2 + ["collimation (°)", "relative deviation"],
    )
    lab.bench.save(figure, "collimation")
