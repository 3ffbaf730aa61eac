"""The ring, and a scan of the head together with the emissions that made it."""

import math
from typing import NamedTuple

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array
from daskrecon.phantoms import anatomy
from daskrecon.scanners.ring.events import detected_pairs, emission_points
from daskrecon.studies.bench import Bench
from daskrecon.studies.claims import SAME_SETUP, near

_TUBES, _ENTRIES = {"tubes": 4160}, {"entries": 240_000}


class Head(NamedTuple):
    scan: dr.Scan
    histogram: Array  # the emissions in each box, which no scanner sees: Figure 3a


def scan_head(size: int, emissions: int) -> Head:
    expected = dr.simulate_scan("head", size=size, counts=emissions, noise=False)
    ring, phantom, rng = expected.geometry, anatomy.head(), np.random.default_rng(1985)
    assert isinstance(ring, dr.DetectorRing)
    sides = [(-half, half) for half in ring.grid.half_sides]
    counts, histogram = np.zeros(ring.sinogram_shape), np.zeros(ring.grid.shape)
    for points in emission_points(phantom, 0.0, emissions, rng):
        x, y = points
        histogram += np.histogram2d(y, x, ring.grid.shape, sides)[0]
        counts += dr.histogram_events(detected_pairs(phantom, ring, points, 0.0, False, rng), ring)
    return Head(dr.Scan(counts, ring, truth=expected.truth), histogram)


def check_sizes(bench: Bench, scan: dr.Scan) -> None:
    def tubes(radius: float) -> dict[str, int]:
        ring = dr.DetectorRing(detectors=128, radius=radius, field_radius=1)
        return {"tubes": math.prod(ring.sinogram_shape)}

    bench.claim(
        "A ring of 128 detectors and radius √2 has exactly 4,160 tubes",
        _TUBES,
        near(_TUBES, 0),
        tubes(math.sqrt(2)),
        {"a radius of 1.5": tubes(1.5)},
    )
    matrix, boxes = dr.system_matrix(scan.geometry).to_csr(), int(scan.geometry.grid.support.sum())
    bench.claim(
        "The matrix has the paper's number of entries, within 10%",
        _ENTRIES,
        near(_ENTRIES, SAME_SETUP),
        {"entries": matrix.nnz, "boxes": boxes},
        {"the zeros counted too": {"entries": math.prod(matrix.shape), "boxes": boxes}},
    )
