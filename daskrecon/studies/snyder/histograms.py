"""The two estimators in one dimension: Figures 3 to 5, and the appendix."""

import itertools
from typing import NamedTuple

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.studies.bench import Bench, relative_error
from daskrecon.studies.claims import near
from daskrecon.studies.figures import Panels, line_panels

_X = (np.arange(512) + 0.5) / 512
_SHAPES = {
    "Gaussian": np.exp(-(((_X - 0.5) / 0.12) ** 2) / 2),
    "rectangle": 1.0 * (abs(_X - 0.5) < 0.25),
}
_ESTIMATORS, _BANDWIDTHS = ("spline", "sieve"), (0.3, 0.1)
_PAPERS_WEIGHT = 0.5


class _Sample(NamedTuple):
    truth: Array
    counts: Array

    def estimate(self, estimator: str, bandwidth: float) -> Array:
        found = dr.estimate_intensity(
            self.counts, estimator, bandwidth=bandwidth, weight=_PAPERS_WEIGHT
        )
        # The paper's weight nearly doubles the total, which a figure's scale would hide.
        return found * self.counts.sum() / found.sum()

    def errors(self) -> dict[str, float]:
        return {"histogram": relative_error(self.counts, self.truth)} | {
            f"{estimator} {width}": relative_error(self.estimate(estimator, width), self.truth)
            for estimator, width in itertools.product(_ESTIMATORS, _BANDWIDTHS)
        }


def _samples(counts: float) -> dict[str, _Sample]:
    rng = np.random.default_rng(1985)
    truths = {name: counts * shape / shape.sum() for name, shape in _SHAPES.items()}
    return {name: _Sample(truth, rng.poisson(truth)) for name, truth in truths.items()}


def smoothing_gains(errors: dict[str, dict[str, float]]) -> bool:
    return all(
        found[f"{estimator} 0.1"] < found[f"{estimator} 0.3"] < found["histogram"]
        for found, estimator in itertools.product(errors.values(), _ESTIMATORS)
    )


def run(bench: Bench) -> None:
    samples = _samples(1000)
    bench.claim(
        "In 1-D, scaled to the counts, both estimators beat the histogram, and more so at BW 0.1",
        "by eye",
        smoothing_gains,
        {name: sample.errors() for name, sample in samples.items()},
        {"a million counts": {name: sample.errors() for name, sample in _samples(1e6).items()}},
    )
    _identities(bench, {name: sample.counts for name, sample in samples.items()})
    panels: Panels = {}
    for name, sample in samples.items():
        truth = {"truth": (_X, sample.truth, "k--")}
        panels[f"{name}: histogram"] = {"counts": (_X, sample.counts)} | truth
        for estimator in _ESTIMATORS:
            lines = {f"BW {each}": (_X, sample.estimate(estimator, each)) for each in _BANDWIDTHS}
            panels[f"{name}: {estimator}"] = lines | truth
    bench.save(line_panels(panels, xlabel="x", ylabel="counts in a bin"), "histograms")


def rms_bandwidth(intensity: Array) -> float:
    """That of √λ (equation 9a), as a fraction of the Nyquist frequency."""
    return float(np.sqrt((np.diff(np.sqrt(intensity)) ** 2).sum() / intensity.sum()) / np.pi)


def _identities(bench: Bench, counts: dict[str, Array]) -> None:
    def spline(name: str, weight: float | None) -> Array:
        return dr.estimate_intensity(counts[name], "spline", bandwidth=0.1, weight=weight)

    def totals(weight: float) -> dict[str, float]:
        return {name: spline(name, weight).sum() / counts[name].sum() for name in counts}

    def bandwidths(weight: float | None) -> dict[str, float]:
        return {name: rms_bandwidth(spline(name, weight)) for name in counts}

    kept, asked = dict.fromkeys(counts, 1), dict.fromkeys(counts, 0.1)
    bench.claim(
        "At the paper's weight, the spline's total over the counts' is 1, within 1%",
        kept,
        near(kept, 0.01),
        totals(_PAPERS_WEIGHT),
        {"a weight of 0.9": totals(0.9)},
    )
    # The search looks only at the total. The bandwidth follows if the spline solves (A2).
    bench.claim(
        "At the weight that keeps the total, the spline's bandwidth is BW, within 1%",
        asked,
        near(asked, 0.01),
        bandwidths(None),
        {"the paper's weight": bandwidths(_PAPERS_WEIGHT)},
    )
