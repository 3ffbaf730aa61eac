"""The reconstructions of Figures 4 to 8, and how sharp each method can be."""

import itertools

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.plots import plot_images
from daskrecon.studies.claims import OUR_SETUP, near
from daskrecon.studies.figures import line_panels
from daskrecon.studies.yu.curves import Curves
from daskrecon.studies.yu.lab import ITERATIONS, MODELS, SHARP, SMOOTH, STATISTICAL, Lab

PARALLEL_WIDTHS = {"4.6°": 5.6, "6.6°": 7.7}
_OVERLAP_WIDTH = {"4.6°": 1.4}
_ALMOST_NO_PENALTY = 2.0**-10
_PROFILE_COLUMN = 100  # of 128


def unpenalized(lab: Lab) -> None:
    bench, keys = lab.bench, list(itertools.product(STATISTICAL, (4.6, 6.6)))

    def image(model: str, angle: float, iterations: int = ITERATIONS) -> Array:
        method = lab.method(model, _ALMOST_NO_PENALTY, iterations=iterations, tolerance=0)
        return bench.image(lab.scan(angle), method)

    images = dict(zip(keys, bench.each(lambda key: image(*key), keys), strict=True))
    early = {
        model: {"4.6°, half the iterations": lab.resolution(image(model, 4.6, ITERATIONS // 2))}
        for model in STATISTICAL
    }

    def widths(model: str, region: Array = lab.far_lung) -> dict[str, float]:
        return {f"{at}°": lab.resolution(images[model, at], region) for at in (4.6, 6.6)}

    overlap, parallel = widths("overlap"), widths("parallel")
    bench.claim(
        "With no noise or penalty, ignoring the overlap doubles the FWHM, and more as it grows",
        {"overlap": _OVERLAP_WIDTH, "parallel": PARALLEL_WIDTHS},
        lambda found: (
            2 * found["overlap"]["4.6°"] < found["parallel"]["4.6°"] < found["parallel"]["6.6°"]
        ),
        {"overlap": overlap, "parallel": parallel},
        {"the overlap model in both places": {"overlap": overlap, "parallel": overlap}},
    )
    bench.claim(
        "The parallel model's FWHMs are within 20% of the paper's",
        PARALLEL_WIDTHS,
        near(PARALLEL_WIDTHS, OUR_SETUP),
        parallel | early["parallel"],
        {"the lung near the detector": widths("parallel", lab.near_lung)},
    )
    bench.claim(
        "The overlap model's FWHM is within 20% of the paper's",
        _OVERLAP_WIDTH,
        near(_OVERLAP_WIDTH, OUR_SETUP),
        overlap | early["overlap"],
        {"the parallel model": parallel},
    )
    _limit_of_fbp(lab)
    _plot_artifacts(lab, {f"{model} at {at}°": found for (model, at), found in images.items()})


def _limit_of_fbp(lab: Lab) -> None:
    images = {f"{at}°": lab.bench.image(lab.scan(at), dr.FBP()) for at in (2.6, 3.6)}
    far, close = (
        {name: lab.resolution(image, region) for name, image in images.items()}
        for region in (lab.far_lung, lab.near_lung)
    )
    lab.bench.claim(
        "FBP with a plain ramp reaches 4.7 pixels at 2.6°, but not at 3.6°",
        "so in Figures 4 and 5",
        lambda widths: widths["2.6°"] <= SHARP < widths["3.6°"],
        far,
        {"the lung near the detector": close},
    )


def _plot_artifacts(lab: Lab, images: dict[str, Array]) -> None:
    shown = {"phantom, scored area and region": lab.truth + 0.02 * lab.far_lung + 0.08 * lab.roi}
    figure = plot_images(shown | images, lab.geometry, "1/cm", columns=3, vmin=0, vmax=0.25)
    lab.bench.save(figure, "artifacts")
    y, column = lab.geometry.grid.y, _PROFILE_COLUMN * len(lab.truth) // 128
    panels = {
        name: {"phantom": (y, lab.truth[:, column]), "estimate": (y, image[:, column])}
        for name, image in images.items()
    }
    lab.bench.save(line_panels(panels, 2, xlabel="y (mm)", ylabel="1/cm"), "artifact_profiles")


def at_matched_resolutions(lab: Lab, curves: Curves) -> None:
    _matched(lab, curves, "new", 1.0)
    if not lab.bench.quick:
        _matched(lab, curves, "old", 0.5)


def _matched(lab: Lab, curves: Curves, age: str, strength: float) -> None:
    """Each knob comes from the curve for new sources, and for old ones is corrected once."""
    bench = lab.bench

    def image(job: tuple[float, float, str]) -> Array:
        angle, resolution, model = job
        curve = curves[model, angle]
        if not curve.reaches(resolution):
            return np.zeros_like(lab.truth)
        knob = curve.knob_at(resolution)
        if strength != 1 and model != "FBP":
            trial = bench.image(lab.scan(angle, strength), lab.method(model, strength * knob))
            knob *= strength * knob / curve.knob_at(lab.resolution(trial))
        return bench.image(lab.noisy(angle, strength), lab.method(model, knob))

    angles = (2.6,) if bench.quick else (2.6, 3.6)
    jobs = list(itertools.product(angles, (SHARP, SMOOTH), MODELS[::-1]))
    images = {
        f"{model}, {angle}°, {resolution} px" + ("" if found.any() else ": out of reach"): found
        for (angle, resolution, model), found in zip(jobs, bench.each(image, jobs), strict=True)
    }
    figure = plot_images(
        images, lab.geometry, "1/cm", f"{age} sources", columns=3, vmin=0, vmax=0.25
    )
    bench.save(figure, f"{age}_sources")
