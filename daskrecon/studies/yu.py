"""Yu, Fessler and Ficaro (2000), transmission reconstruction for overlapping beams."""

import itertools
from typing import Any, TypeAlias

import numpy as np
import scipy

import daskrecon as dr
from daskrecon.plots import plot_images
from daskrecon.studies.bench import Bench
from daskrecon.studies.figures import Panels, line_panels
from daskrecon.studies.yu_lab import MODELS, Curve, Lab

Curves: TypeAlias = dict[tuple[str, float], Curve]
_SHARP, _SMOOTH = 4.7, 6.8


def run(bench: Bench) -> None:
    lab = Lab(bench)
    angles = (2.6, 3.6, 6.6) if bench.quick else (1.6, 2.6, 3.6, 4.6, 5.6, 6.6)
    _blanks(lab, angles)
    keys = [(model, angle) for angle in angles for model in MODELS]
    curves = dict(zip(keys, bench.each(lambda key: lab.curve(*key), keys), strict=True))
    _tradeoffs(lab, curves, angles)
    _collimation(lab, curves, angles)
    # The paper's widths are larger than ours even for the same blur, so its claims are checked
    # both at the resolutions that it states and at those that the same blur has for us.
    scales = {"as stated": 1.0, "rescaled": round(_artifacts(lab, curves), 2)}
    for name, scale in ({"as stated": 1.0} if bench.quick else scales).items():
        _best_angles(lab, curves, angles, name, scale)
        _convergence(lab, curves, angles, name, scale)
    if not bench.quick:
        _convergence(lab, curves, angles, "rescaled, equal counts", scales["rescaled"], True)
    _against_replicates(lab, curves)
    for name, strength in ({"new": 1.0} if bench.quick else {"new": 1.0, "old": 0.5}).items():
        _matched_images(lab, curves, name, strength)


def _blanks(lab: Lab, angles: tuple[float, ...]) -> None:
    positions = lab.geometry.bin_positions
    panels: Panels = {}
    for angle in 2.6, 5.6:
        blank = lab.scan(angle).layer("blank")[0]
        panels[f"{angle}°"] = {"all sources": (positions, blank.sum(axis=1))}
        panels[f"{angle}°"] |= {
            f"_{at}": (positions, column, "k:") for at, column in enumerate(blank.T)
        }
    lab.bench.save(line_panels(panels, xlabel="position (mm)", ylabel="blank counts"), "blanks")
    paper = {1.6: 321e3, 2.6: 523e3, 3.6: 731e3, 6.6: 1396e3}
    totals = {
        angle: (lab.scan(angle).counts - lab.scan(angle).layer("background")).sum()
        for angle in angles
        if angle in paper
    }
    holds = all(abs(total / paper[angle] - 1) < 0.1 for angle, total in totals.items())
    lab.bench.claim(
        "Set at 2.6°, the transmitted counts are within 10% at the other angles",
        paper,
        totals,
        holds,
    )


def _tradeoffs(lab: Lab, curves: Curves, angles: tuple[float, ...]) -> None:
    panels = {
        model: {f"{angle}°": (*curves[model, angle][1:], "o-") for angle in angles}
        for model in MODELS
    }
    labels = {
        "xlabel": "resolution (pixels)",
        "ylabel": "relative deviation of the region",
        "yscale": "log",
    }
    lab.bench.save(line_panels(panels, 3, **labels), "tradeoffs")
    measured = {
        f"{angle}° at {resolution} pixels": [
            curves[model, angle].deviation_at(resolution) for model in MODELS
        ]
        for angle, resolution in itertools.product((2.6, 3.6), (_SHARP, _SMOOTH))
    }
    reached = [row for row in measured.values() if np.isfinite(row).all()]
    holds = len(reached) >= 2 and all((np.diff(row) > 0).all() for row in reached)
    claim = "Where all reach the resolution, the deviation orders overlap < parallel < FBP"
    lab.bench.claim(claim, "so at both angles", measured, holds)


def _best(
    curves: Curves, model: str, angles: tuple[float, ...], resolution: float
) -> tuple[float, float]:
    """The collimation angle with the least deviation, and that deviation."""
    found = np.array([(angle, curves[model, angle].deviation_at(resolution)) for angle in angles])
    found = found[np.isfinite(found[:, 1])]
    if len(found) < 2:
        return (found[0, 0], found[0, 1]) if len(found) else (np.nan, np.nan)
    fine = np.linspace(found[0, 0], found[-1, 0], 101)
    values = scipy.interpolate.CubicSpline(*found.T)(fine)
    return fine[values.argmin()], values.min()


def _collimation(lab: Lab, curves: Curves, angles: tuple[float, ...]) -> None:
    resolutions = np.arange(2.2, 7.1, 0.3)
    best = {
        model: np.array([_best(curves, model, angles, each) for each in resolutions])
        for model in MODELS[:2]
    }
    panels: Panels = {
        f"At {resolution} pixels": {
            model: (
                angles,
                [curves[model, angle].deviation_at(resolution) for angle in angles],
                "o-",
            )
            for model in MODELS
        }
        for resolution in (_SHARP, _SMOOTH)
    }
    for column, title in enumerate(("Best collimation", "Least deviation")):
        panels[title] = {
            model: (resolutions, rows[:, column], "o-") for model, rows in best.items()
        }
    labels = {
        "xlabel": ["collimation (°)"] * 2 + ["resolution (pixels)"] * 2,
        "ylabel": [
            "relative deviation",
            "relative deviation",
            "collimation (°)",
            "relative deviation",
        ],
    }
    lab.bench.save(line_panels(panels, 2, **labels), "collimation")


def _best_angles(
    lab: Lab, curves: Curves, angles: tuple[float, ...], name: str, scale: float
) -> None:
    found = {
        f"{scale * each:.2g} pixels": [
            _best(curves, model, angles, scale * each) for model in MODELS[:2]
        ]
        for each in (_SHARP, _SMOOTH)
    }
    measured = {
        key: {"overlap": ours[0], "parallel": theirs[0]} for key, (ours, theirs) in found.items()
    }
    paper = {
        _SHARP: {"overlap": 5, "parallel": 2.6},
        _SMOOTH: {"overlap": "over 7", "parallel": 4.1},
    }
    holds = all(row["overlap"] > row["parallel"] for row in measured.values())
    lab.bench.claim(
        f"The best collimation is wider with the overlap model ({name})", paper, measured, holds
    )
    gains = {key: 1 - ours[1] / theirs[1] for key, (ours, theirs) in found.items()}
    claim = f"Each at its best angle, the overlap model has less deviation ({name})"
    lab.bench.claim(claim, "by up to 0.4", gains, all(gain > 0 for gain in gains.values()))


def _convergence(
    lab: Lab,
    curves: Curves,
    angles: tuple[float, ...],
    name: str,
    scale: float,
    equal_counts: bool = False,
) -> None:
    """The paper's count: the iterations to 99.9% of the rise in 40, here from the first on."""

    def history(key: tuple[str, float]) -> np.ndarray:
        # A wider fan also passes more counts, unless the sources are weakened to make up for it.
        like = (key[0], 2.6) if equal_counts else key
        method = lab.method(
            key[0], curves[like].knob_at(scale * _SHARP), iterations=40, tolerance=0
        )
        return dr.reconstruct(
            lab.noisy(key[1], like[1] / key[1]), method, **lab.bench.options
        ).history["objective"]

    keys = [("overlap", angle) for angle in angles] + [("parallel", 2.6)]
    histories = dict(zip(keys, lab.bench.each(history, keys), strict=True))
    least = min((np.diff(values) / abs(values[1:])).min() for values in histories.values())
    claim = f"No step lowers the objective by more than rounding, 1e-9 of it ({name})"
    lab.bench.claim(claim, "monotone", {"least rise": least}, least > -1e-9)
    needed = {
        f"{model} at {angle}°": int(
            np.argmax(values - values[0] > 0.999 * (values.max() - values[0]))
        )
        + 1
        for (model, angle), values in histories.items()
    }
    paper = {"overlap at 2.6°": 30, "parallel at 2.6°": 22}
    holds = needed[f"overlap at {angles[-1]}°"] > needed[f"overlap at {angles[0]}°"]
    lab.bench.claim(f"Convergence slows as the overlap grows ({name})", paper, needed, holds)
    panels = {
        f"To 99.9%, at {scale * _SHARP:.2g} pixels": {
            "overlap": (angles, list(needed.values())[:-1], "o-")
        }
    }
    figure = line_panels(panels, xlabel="collimation (°)", ylabel="iterations")
    lab.bench.save(figure, f"convergence_{name.split()[-1]}")


def _against_replicates(lab: Lab, curves: Curves) -> None:
    scan, options = lab.scan(2.6), lab.bench.options
    measured: dict[str, dict[str, Any]] = {}
    for model in MODELS[:2]:
        knob = curves[model, 2.6].knob_at(_SMOOTH if lab.bench.quick else _SHARP)
        method = lab.method(model, knob, curvature="precomputed", tolerance=5e-4)
        study = dr.replicate(scan, method, replicates=64 if lab.bench.quick else 500, **options)
        measured[model] = {
            "predicted": dr.predict_roi_std(scan, method, **options)["1"],
            "replicates": study.roi_statistics["1"]["std"],
        }
    holds = all(abs(row["predicted"] / row["replicates"] - 1) < 0.1 for row in measured.values())
    lab.bench.claim("Equation 29 is within 10% of Monte Carlo", "not compared", measured, holds)


def _artifacts(lab: Lab, curves: Curves) -> float:
    """Noise-free data and almost no penalty. Returns our width of the overlap over the paper's."""
    beta, length = curves["overlap", 2.6].knob_at(_SMOOTH) / 3e4, 30 if lab.bench.quick else 150
    keys = [("overlap", 4.6), ("parallel", 4.6), ("parallel", 6.6)]
    found = lab.bench.each(
        lambda key: lab.image(
            lab.scan(key[1]), lab.method(key[0], beta, iterations=length, tolerance=0)
        ),
        keys,
    )
    images = {
        f"{model} at {angle}°": image for (model, angle), image in zip(keys, found, strict=True)
    }
    measured = {name: lab.resolution(image) for name, image in images.items()}
    overlap, parallel, wider = measured.values()
    claim = "With no noise or penalty, ignoring the overlap doubles the FWHM, and more as it grows"
    lab.bench.claim(
        claim,
        dict(zip(measured, (1.4, 5.6, 7.7), strict=True)),
        measured,
        2 * overlap < parallel < wider,
    )
    shown = {"phantom and region": lab.truth + 0.1 * lab.roi} | images
    lab.bench.save(plot_images(shown, lab.geometry, "1/cm", vmin=0, vmax=0.25), "artifacts")
    y, column = lab.geometry.grid.y, round(100 / 128 * len(lab.truth))
    panels = {
        name: {"phantom": (y, lab.truth[:, column]), "estimate": (y, image[:, column])}
        for name, image in images.items()
    }
    lab.bench.save(line_panels(panels, xlabel="y (mm)", ylabel="1/cm"), "artifact_profiles")
    return parallel / 5.6


def _matched_images(lab: Lab, curves: Curves, name: str, strength: float) -> None:
    """Each method's knob is set on the noise-free scan, from its curve and one correction."""

    def image(job: tuple[float, float, str]) -> np.ndarray:
        angle, resolution, model = job
        curve = curves[model, angle]
        knob = curve.knob_at(resolution)
        if np.isnan(knob):
            return np.zeros_like(lab.truth)
        if strength != 1 and model != "FBP":
            reached = lab.resolution(
                lab.image(lab.scan(angle, strength), lab.method(model, strength * knob))
            )
            knob *= strength * np.nan_to_num(knob / curve.knob_at(reached), nan=1)
        return lab.image(lab.noisy(angle, strength), lab.method(model, knob))

    jobs = list(itertools.product((2.6, 3.6), (_SHARP, _SMOOTH), MODELS[::-1]))
    images = {
        f"{model}, {angle}°, {resolution} px" + ("" if found.any() else ": out of reach"): found
        for (angle, resolution, model), found in zip(jobs, lab.bench.each(image, jobs), strict=True)
    }
    figure = plot_images(
        images, lab.geometry, "1/cm", f"{name} sources", columns=3, vmin=0, vmax=0.25
    )
    lab.bench.save(figure, f"{name}_sources")
