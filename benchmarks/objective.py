"""A gradient from `Objective`, beside an iteration of a built-in solver, on all cores."""

import numpy as np
from timing import Row, camera, race, report, show

import daskrecon as dr


def measure(label, scan, method, more=10):
    objective = dr.Objective(scan)
    image = np.asarray(scan.truth + scan.truth.mean() / 9, np.float32)

    def solver(iterations):
        asked = method.replace(iterations=iterations)
        return lambda: dr.reconstruct(scan, asked, check=False, progress=False)

    runs = {"short": solver(1), "long": solver(1 + more)}
    took = race(runs | {"ours": lambda: objective.value_and_gradient(image)}, 4)
    one = (took["long"] - took["short"]) / more
    yield Row(label, show(took["ours"]), show(one), took["ours"] / one, 1.2, at_most=True)


def rows():
    for preset, more in ("torso", 60), ("spect", 10):
        yield from measure(
            f"{preset}, 64 x 128², beside MLEM", dr.simulate_scan(preset), dr.MLEM(), more
        )
    scan = dr.simulate_scan("transmission", camera(256, 180, 180), slices=32)
    method = dr.OSSPS(beta=0, delta=1, subsets=1, tolerance=0)
    yield from measure("transmission, 32 x 256², beside SPS", scan, method)


if __name__ == "__main__":
    report(rows())
