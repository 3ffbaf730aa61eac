"""The check: how often it names the right cause, how often it objects wrongly, and what it costs.

The scans are those of tests/checks/trials.py, with seeds that no threshold was tuned on.
"""

import collections
import multiprocessing
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from timing import Row, race, report, show

import daskrecon as dr

sys.path.insert(0, str(Path(__file__).parents[1]))  # a peer installs a package named tests
from tests.checks.trials import FAULTS, Trial, faulty, plain_object, right

FIRST_SEED, EACH_FAULT, RIGHT = 100_000, 100, 1000


def causes(name, seed):
    make = {"right": right, "plain": plain_object}.get(name)
    return [each.cause for each in dr.check(make(seed) if make else faulty(name, seed))]


def accuracy():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:

        def tried(name, count):
            seeds = range(FIRST_SEED, FIRST_SEED + count)
            return list(pool.map(causes, [name] * count, seeds, chunksize=10))

        alone = collections.Counter()
        for name, (cause, _, _) in FAULTS.items():
            found = tried(name, EACH_FAULT)
            alone[name], silent = found.count([cause]), found.count([])
            share = alone[name] / EACH_FAULT
            yield Row(name, f"{alone[name]} of {EACH_FAULT}", f"{silent} unnoticed", share)
        total = EACH_FAULT * len(FAULTS)
        named = alone.total()
        yield Row("The right cause, and no other", f"{named} of {total}", "", named / total, 0.95)
        for name, what in ("right", "Right scans"), ("plain", "Discs, tubes and boxes"):
            wrong = sum(map(bool, tried(name, RIGHT)))
            yield Row(f"{what} objected to", f"{wrong} of {RIGHT}", "", wrong / RIGHT, 0.01, True)


def cost(what, scan, method):
    times = race(
        {on: lambda on=on: dr.reconstruct(scan, method, check=on) for on in (True, False)}, 4
    )
    added = times[True] - times[False]
    allowed = max(0.15, 0.1 * times[False])
    ours, beside = f"{added * 1e3:+.0f} ms", show(times[False])
    return Row(f"Added to {what}, over 0.15 s or a tenth", ours, beside, added / allowed, 1, True)


def costs():
    yield cost("FBP of one slice of 128²", dr.simulate_scan("torso", slices=1), "fbp")
    torso = dr.simulate_scan("torso")
    yield cost("OSEM on 64 x 128²", torso, "osem")
    yield cost("SPECT with a map", dr.simulate_scan("spect"), "osem")
    angles = np.arange(360) / 2
    trial = Trial.draw(0, (1e8, 1e8), modality="x-ray", angles=angles, bins=512, rows=1)
    one = trial.scan()
    blank = float(np.max(one.layers["blank"]))
    counts = np.random.default_rng(0).poisson(np.repeat(one.counts, 128, axis=1))
    with tempfile.TemporaryDirectory() as folder:
        for what, scan, method in (
            ("OSEM on 64 x 128², from a store", torso, "osem"),
            ("FBP of 128 x 512², from a store", dr.Scan(counts, one.geometry, blank=blank), "fbp"),
        ):
            scan.save(f"{folder}/{method}.zarr")
            yield cost(what, dr.open_scan(f"{folder}/{method}.zarr"), method)


def rows():
    with warnings.catch_warnings(action="ignore", category=dr.DataWarning):
        yield from costs()
    yield from accuracy()


if __name__ == "__main__":
    report(rows())
