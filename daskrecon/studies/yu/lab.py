"""The scanner, the phantom and the methods of the transmission study."""

import functools
from typing import Any

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.studies.bench import Bench

PIXEL = 3.56  # mm: the paper states resolutions in these
SHARP, SMOOTH = 4.7, 6.8  # the two resolutions at which it compares the methods
ITERATIONS = 40  # the length of its runs on convergence; it gives none for its images
STATISTICAL = ("overlap", "parallel")
MODELS = (*STATISTICAL, "FBP")
TRANSMITTED_AT_2_6 = 523_000
_BACKGROUND = 263_000


class Lab:
    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        # One step past the paper's 6.6°, since it puts a best angle beyond 7°.
        self.angles = (1.6, 2.6, 3.6, 5.6) if bench.quick else (1.6, 2.6, 3.6, 4.6, 5.6, 6.6, 7.6)
        sizes: dict[str, Any] = {"size": 32, "views": 20} if bench.quick else {}
        usual = dr.simulate_scan("thorax", counts=TRANSMITTED_AT_2_6, noise=False, **sizes)
        assert isinstance(usual.geometry, dr.LineSources)
        self.geometry, self.truth, grid = usual.geometry, usual.truth, usual.geometry.grid
        self._blank = float(usual.layer("blank").sum() / self.geometry.profile.sum())
        # The detector makes half a turn past -x. The paper scores the lung at its column 100, at
        # +x, where rays that are taken to be parallel have strayed the most.
        self.far_lung = (abs(grid.y[:, None]) < 100) & (abs(grid.x - 80) < 85)
        self.near_lung = self.far_lung[:, ::-1]
        # 2 x 9 of the paper's pixels, from the heart through soft tissue into that lung.
        reach = np.maximum((PIXEL, 4.5 * PIXEL), 0.51 * np.array(grid.spacing))
        dy, dx = grid.y[:, None] + 8 * PIXEL, grid.x - 17.5 * PIXEL
        self.roi = (abs(dy) <= reach[0]) & (abs(dx) <= reach[1])

    @functools.cache  # noqa: B019 (a lab lives as long as its study)
    def scan(self, angle: float, strength: float = 1.0) -> dr.Scan:
        """Noise-free. The background stays the same for any fan and any age of the sources."""
        geometry, blank = self.geometry.replace(collimation=angle), self._blank * strength
        passed = dr.simulate_scan("thorax", geometry, blank=blank, background=0, noise=False).counts
        level = _BACKGROUND / passed.size
        return dr.Scan(passed + level, geometry, blank=blank, background=level, rois=self.roi)

    def noisy(self, angle: float, strength: float = 1.0, seed: int = 2000) -> dr.Scan:
        clean = self.scan(angle, strength)
        counts = np.random.default_rng(seed).poisson(clean.counts)
        blank, background = self._blank * strength, clean.layer("background")
        return dr.Scan(counts, clean.geometry, blank=blank, background=background)

    def transmitted(self, angle: float) -> float:
        return float(self.scan(angle).counts.sum(dtype=np.float64)) - _BACKGROUND

    def method(self, model: str, knob: float, **more: Any) -> Any:
        """The knob is β, or for FBP the FWHM of its post-filter."""
        if model == "FBP":
            return dr.FBP(post_filter=knob)
        options = {"prior": "quadratic", "diagonals": False, "tolerance": 2e-4, "iterations": 600}
        return dr.PSCA(beta=knob, overlap=model == "overlap", **options | more)

    def resolution(self, image: Array, region: Array | None = None) -> float:
        """In the paper's pixels; by default around the far lung."""
        region = self.far_lung if region is None else region
        return dr.measure_resolution(image, self.truth, self.geometry, region=region) / PIXEL
