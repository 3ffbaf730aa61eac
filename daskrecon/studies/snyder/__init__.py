"""Snyder and Miller (1985), on sieves that stabilize the images of the EM algorithm."""

from daskrecon.studies.bench import Bench
from daskrecon.studies.snyder import histograms, time_of_flight


def run(bench: Bench) -> None:
    histograms.run(bench)
    time_of_flight.run(bench)
