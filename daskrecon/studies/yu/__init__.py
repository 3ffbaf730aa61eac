"""Yu, Fessler and Ficaro (2000), transmission reconstruction for overlapping beams."""

from daskrecon.studies.bench import Bench
from daskrecon.studies.yu import convergence, images, sources, tradeoffs
from daskrecon.studies.yu.curves import measure_curves
from daskrecon.studies.yu.lab import Lab


def run(bench: Bench) -> None:
    lab = Lab(bench)
    sources.run(lab)
    images.unpenalized(lab)
    curves = measure_curves(lab)
    tradeoffs.run(lab, curves)
    convergence.run(lab, curves)
    images.at_matched_resolutions(lab, curves)
