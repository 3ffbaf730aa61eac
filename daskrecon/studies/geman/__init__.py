"""Geman and McClure (1987), Statistical methods for tomographic image reconstruction."""

from daskrecon.studies.bench import Bench
from daskrecon.studies.geman import beta, experiments
from daskrecon.studies.geman.lab import Lab


def run(bench: Bench) -> None:
    lab = Lab(bench)
    experiments.several_betas(bench)
    unaveraged = beta.run(lab)
    experiments.run(lab, unaveraged)
