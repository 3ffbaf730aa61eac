"""The scanner, the phantom and the trade-off curves of the transmission study."""

import functools
from typing import Any, NamedTuple

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.studies.bench import Bench

PIXEL = 3.56  # mm: the paper states resolutions in these
MODELS = ("overlap", "parallel", "FBP")
_TRANSMITTED_AT_2_6, _BACKGROUND = 523_000, 263_000


class Curve(NamedTuple):
    """A method's trade-off. The knob is β, or for FBP the FWHM of its post-filter."""

    knobs: Array
    resolutions: Array  # in the paper's pixels
    deviations: Array  # of the region's mean, relative to its true value

    def knob_at(self, resolution: float) -> float:
        """NaN where the method cannot reach the resolution."""
        return self._at(resolution, np.log(self.knobs))

    def deviation_at(self, resolution: float) -> float:
        return self._at(resolution, np.log(self.deviations))

    def _at(self, resolution: float, logs: Array) -> float:
        # With too little smoothing, artifacts can make the measured resolution worse again.
        rising = slice(int(self.resolutions.argmin()), None)
        return float(
            np.exp(np.interp(resolution, self.resolutions[rising], logs[rising], np.nan, np.nan))
        )


class Lab:
    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        sizes: dict[str, Any] = {"size": 32, "views": 20} if bench.quick else {}
        usual = dr.simulate_scan("thorax", counts=_TRANSMITTED_AT_2_6, noise=False, **sizes)
        fan: Any = usual.geometry
        self.geometry = fan
        self.truth, grid = usual.truth, usual.geometry.grid
        self._blank = float(usual.layer("blank").sum() / fan.profile.sum())
        # 2 x 9 of the paper's pixels, from a lung through soft tissue into the heart.
        reach = np.maximum((PIXEL, 4.5 * PIXEL), 0.51 * np.array(grid.spacing))
        self.roi = (abs(grid.y[:, None] + 8 * PIXEL) <= reach[0]) & (
            abs(grid.x + 12.5 * PIXEL) <= reach[1]
        )
        self.region = (abs(grid.y[:, None]) < 100) & (abs(grid.x + 80) < 85)

    @functools.cache  # noqa: B019 (a lab lives as long as its study)
    def scan(self, angle: float, strength: float = 1.0) -> dr.Scan:
        """Noise-free. The background stays the same for any fan and any age of the sources."""
        geometry, blank = self.geometry.replace(collimation=angle), self._blank * strength
        passed = dr.simulate_scan("thorax", geometry, blank=blank, background=0, noise=False).counts
        level = _BACKGROUND / passed.size
        return dr.Scan(passed + level, geometry, blank=blank, background=level, rois=self.roi)

    def noisy(self, angle: float, strength: float) -> dr.Scan:
        clean = self.scan(angle, strength)
        counts = np.random.default_rng(2000).poisson(clean.counts)
        return dr.Scan(
            counts,
            clean.geometry,
            blank=self._blank * strength,
            background=clean.layer("background"),
        )

    def method(self, model: str, knob: float, **more: Any) -> Any:
        if model == "FBP":
            return dr.FBP(post_filter=knob)
        options = {"prior": "quadratic", "diagonals": False, "tolerance": 2e-4, "iterations": 600}
        return dr.PSCA(beta=knob, overlap=model == "overlap", **options | more)

    def image(self, scan: dr.Scan, method: Any, start: Array | None = None) -> Array:
        return dr.reconstruct(scan, method, start=start, **self.bench.options).image

    def resolution(self, image: Array) -> float:
        return dr.measure_resolution(image, self.truth, self.geometry, region=self.region) / PIXEL

    def curve(self, model: str, angle: float) -> Curve:
        scan, quick, options = self.scan(angle), self.bench.quick, self.bench.options
        if model == "FBP":
            knobs = np.array([0.1, 4, 6, 8, 12, 16, 20, 25, 30, 40])
            resolutions = [
                self.resolution(self.image(scan, self.method(model, knob))) for knob in knobs
            ]
            study = dr.replicate(
                scan,
                dr.FBP(),
                replicates=64 if quick else 2000,
                sweep={"post_filter": list(knobs)},
                **options,
            )
            deviations = list(study.roi_statistics["1"]["std"])
        else:
            knobs = np.geomspace(3e4, 100, 3) if quick else np.geomspace(2.5e4, 20, 8)
            resolutions, deviations, image = [], [], None
            for knob in knobs:
                # Each starts from the last; the precomputed curvature gets there sooner.
                method = self.method(model, knob, curvature="precomputed")
                image = self.image(scan, method, image)
                resolutions.append(self.resolution(image))
                try:
                    deviations.append(dr.predict_roi_std(scan, method, start=image, **options)["1"])
                except dr.JobError:  # the wrong model, hardly smoothed, has no clear maximum
                    deviations.append(np.nan)
        order = np.argsort(knobs)
        relative = np.array(deviations) / self.truth[self.roi].mean()
        return Curve(knobs[order], np.array(resolutions)[order], relative[order])
