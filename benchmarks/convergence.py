"""The passes over the data that SVRG takes to reach, and keep, the PETRIC challenge's mark.

Three slices of 128² with 120 views and the 3-D relative difference prior, against L-BFGS-B in
float64. The passes include the sensitivities, the start from OSEM and every snapshot.
"""

import sys
from pathlib import Path

from timing import Row, bare_solver, report

import daskrecon as dr
from daskrecon.arrays import volume_from_lanes

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.reference import emission_optimum, petric_score

MOST_EPOCHS = 200


def passes(scan, method, weak):
    optimum, solver = (
        emission_optimum(scan, method, 500 if weak else 150),
        bare_solver(scan, method),
    )
    state, since = solver.start(), None
    for epoch in range(MOST_EPOCHS):
        state = solver.step(state, epoch)
        passed = petric_score(volume_from_lanes(state["image"]), optimum, scan.truth) <= 1
        since = (since or (epoch, state["passes"][0])) if passed else None
        if since and epoch >= since[0] + 10:
            return since[1]
    return float("inf")


def rows():
    for counts in 1e5, 1e6:
        scan = dr.simulate_scan("torso", slices=3, counts=counts)
        default = dr.reconstruct(scan, dr.SVRG(iterations=1, tolerance=0), progress=False).method
        for factor in 1, 4, 1 / 16:
            found = passes(scan, default.replace(beta=factor * default.beta), factor < 1)
            label = (
                f"SVRG's passes at {counts:,.0f} counts a slice and {factor:g} times the default β"
            )
            yield Row(label, f"{found:g}", "", found, 30 if factor >= 1 else 50, at_most=True)


if __name__ == "__main__":
    report(rows())
