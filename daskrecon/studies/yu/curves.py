"""Each method's resolution and noise as it smooths more, at each collimation."""

import itertools
import warnings
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.studies.yu.lab import STATISTICAL, Lab

_POST_FILTERS = (0.1, 4, 6, 8, 12, 16, 20, 25, 30, 40)


class Curve(NamedTuple):
    knobs: Array  # rising
    resolutions: Array  # in the paper's pixels
    deviations: Array  # of the region's mean, relative to its true value

    def reaches(self, resolution: float) -> bool:
        return bool(self.resolutions.min() <= resolution <= self.resolutions[-1])

    def knob_at(self, resolution: float) -> float:
        """The nearest one where the method cannot reach the resolution."""
        return self._at(resolution, self.knobs)

    def deviation_at(self, resolution: float) -> float:
        """NaN where the method cannot reach the resolution."""
        return self._at(resolution, self.deviations) if self.reaches(resolution) else np.nan

    def _at(self, resolution: float, values: Array) -> float:
        # With too little smoothing, artifacts can make the measured resolution worse again.
        rising = slice(int(self.resolutions.argmin()), None)
        logs = np.log(values[rising])
        return float(np.exp(np.interp(resolution, self.resolutions[rising], logs)))


Curves: TypeAlias = dict[tuple[str, float], Curve]  # by model and angle


class _Point(NamedTuple):
    scan: dr.Scan
    method: Any
    image: Array


def measure_curves(lab: Lab) -> Curves:
    bench, keys = lab.bench, list(itertools.product(STATISTICAL, lab.angles))
    betas = np.geomspace(100, 3e4, 3) if bench.quick else np.geomspace(20, 2.5e4, 8)
    sweeps = bench.each(lambda key: _sweep(lab, key[0], key[1], betas), keys)
    # The sweeps go on purpose to a β so small that linearizing is doubtful. The filter is the
    # whole process's, so it is set here and not in each thread.
    with warnings.catch_warnings(action="ignore", category=dr.DataWarning):
        predicted = bench.each(lambda sweep: [_predicted(lab, each) for each in sweep], sweeps)
    curves = {
        key: _curve(lab, betas, [point.image for point in sweep], deviations)
        for key, sweep, deviations in zip(keys, sweeps, predicted, strict=True)
    }
    filtered = bench.each(lambda angle: _fbp_curve(lab, angle), lab.angles)
    return curves | {("FBP", at): curve for at, curve in zip(lab.angles, filtered, strict=True)}


def _curve(lab: Lab, knobs: Any, images: list[Array], deviations: Any) -> Curve:
    resolutions = np.array([lab.resolution(image) for image in images])
    return Curve(np.array(knobs), resolutions, np.array(deviations) / lab.truth[lab.roi].mean())


def _sweep(lab: Lab, model: str, angle: float, betas: Array) -> list[_Point]:
    scan, points, image = lab.scan(angle), [], None
    for beta in betas[::-1]:
        # Each starts from a smoother one; the precomputed curvature gets there sooner.
        method = lab.method(model, beta, curvature="precomputed")
        image = lab.bench.image(scan, method, image)
        points.append(_Point(scan, method, image))
    return points[::-1]


def _predicted(lab: Lab, point: _Point) -> float:
    try:
        found = dr.predict_roi_std(point.scan, point.method, start=point.image, **lab.bench.options)
    except dr.JobError:  # the wrong model, hardly smoothed, has no clear maximum
        return np.nan
    return found["1"]


def _fbp_curve(lab: Lab, angle: float) -> Curve:
    bench, scan = lab.bench, lab.scan(angle)
    widths = _POST_FILTERS[::3] if bench.quick else _POST_FILTERS
    images = [bench.image(scan, lab.method("FBP", width)) for width in widths]
    draws, sweep = 64 if bench.quick else 2000, {"post_filter": widths}
    study = dr.replicate(scan, dr.FBP(), replicates=draws, sweep=sweep, **bench.options)
    return _curve(lab, widths, images, study.roi_statistics["1"]["std"])
