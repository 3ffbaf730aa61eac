"""What section 2.2 proves of EM: it climbs, it keeps the counts, and it bounds the maximum."""

import numpy as np
import scipy

import daskrecon as dr
from daskrecon.arrays import Array, divide
from daskrecon.studies.bench import Bench
from daskrecon.studies.figures import line_panels


class _Likelihood:
    """For the controls, whose images no solver makes. Every emission is detected."""

    def __init__(self, scan: dr.Scan) -> None:
        self._counts, self._matrix = scan.counts, dr.system_matrix(scan.geometry)
        self.total = float(scan.counts.sum(dtype=np.float64))

    def value(self, image: Array) -> float:
        means = self._matrix.forward(image).astype(np.float64)
        return float((scipy.special.xlogy(self._counts, means) - means).sum())

    def em_factors(self, image: Array) -> Array:
        return self._matrix.back(divide(self._counts, self._matrix.forward(image)))

    def printed_gap(self, image: Array) -> float:
        return self.total * float(np.log(self.em_factors(image).max()))


def run(bench: Bench, scan: dr.Scan, em: dict[int, dr.Result]) -> None:
    likelihood, longest = _Likelihood(scan), em[max(em)]
    # Any power above 2 overshoots the total by more at each step.
    overshooting = [em[1].image]
    for _ in range(8):
        overshooting.append(overshooting[-1] * likelihood.em_factors(overshooting[-1]) ** 2.5)
    control = "eight steps with EM's factors raised to the power 2.5"
    bench.claim(
        "The likelihood rises at each of 64 steps",
        "always",
        lambda found: found["least rise"] > 0,
        {"least rise": np.diff(em[64].history["log_likelihood"]).min()},
        {control: {"least rise": np.diff([likelihood.value(each) for each in overshooting]).min()}},
    )

    def drift(images: list[Array]) -> dict[str, float]:
        totals = np.array([image.sum(dtype=np.float64) for image in images])
        return {"relative drift": abs(totals / likelihood.total - 1).max()}

    bench.claim(
        "Counts are conserved within 1e-5",
        "exactly",
        lambda found: found["relative drift"] < 1e-5,
        drift([result.image for result in em.values()]),
        {control: drift(overshooting)},
    )
    _bound(bench, likelihood, em[32], longest)


def _bound(bench: Bench, likelihood: _Likelihood, at_32: dr.Result, longest: dr.Result) -> None:
    values, gaps = longest.history["log_likelihood"], longest.history["gap"]

    def summary(bounds: Array, gap_at_32: float, last_gap: float) -> dict[str, float]:
        margin = bounds.min() - values.max()
        return {"least bound less best value": margin, "gap at 32": gap_at_32, "last gap": last_gap}

    doubled = [2 * at_32.image, 2 * longest.image]
    printed = np.array([likelihood.printed_gap(image) for image in doubled])
    false_bounds = printed + [likelihood.value(image) for image in doubled]
    bench.claim(
        "The bound encloses the maximum, and its gap falls tenfold after step 32",
        "tends to it",
        lambda found: (
            found["least bound less best value"] >= 0
            and found["last gap"] < found["gap at 32"] / 10
        ),
        summary(values + gaps, gaps[31], gaps[-1]),
        {"the bound as printed, for images twice as bright": summary(false_bounds, *printed)},
    )
    steps = np.arange(1, len(values) + 1)
    lines = {
        "bound (2.16)": (steps, gaps),
        "rise still to come in this run": (steps[:-50], (values.max() - values)[:-50]),
    }
    labels = {"xlabel": "iteration", "ylabel": "log likelihood", "xscale": "log", "yscale": "log"}
    bench.save(line_panels({"Distance to the maximum": lines}, 1, **labels), "bound")
