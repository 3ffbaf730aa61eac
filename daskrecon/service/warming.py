"""The preload module of a service's workers: the usual kernels are loaded before any job comes."""

from typing import Any

from daskrecon.cluster import preload
from daskrecon.jobs.reconstruct import reconstruct
from daskrecon.plans.held_blocks import drop_held
from daskrecon.simulate.scans import simulate_scan
from daskrecon.solvers.emission.svrg import SVRG
from daskrecon.solvers.linear.fbp import FBP
from daskrecon.solvers.transmission.ossps import OSSPS


def warm_kernels() -> None:
    brief: dict[str, Any] = {"iterations": 1, "tolerance": 0}
    for preset, slices, methods in (
        ("torso", 32, ["osem", "mlem", FBP(), SVRG(**brief)]),
        ("spect", 16, ["osem"]),
        ("transmission", 16, [OSSPS(**brief)]),
    ):
        scan = simulate_scan(preset, size=16, views=16, slices=slices)
        for method in methods:
            reconstruct(scan, method, progress=False, check=False)  # type: ignore[arg-type]
    drop_held()


def dask_setup(worker: Any) -> None:
    preload.dask_setup(worker)
    warm_kernels()
