"""X-ray scans on all cores: beside svmbir, and at a synchrotron's size.

Both have their default prior and weight, and their matrix cached. svmbir gets the line integrals
and its "transmission" weights. Each stops by its own default rule.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from scaling import QUIET, megabytes, stored, worker_peak, workers
from timing import Row, race, report, seconds, show

import daskrecon as dr

PHOTONS = 1e4


def beside_svmbir(side=256, views=180):
    import svmbir

    geometry = dr.ParallelBeam(
        angles=np.arange(views) * 180 / views, bins=side, bin_size=416 / side
    )
    scan = dr.simulate_scan("transmission", geometry, slices=32, blank=PHOTONS)
    integrals, images = -np.log(np.maximum(scan.counts, 0.5) / PHOTONS), {}

    def error(image):
        return np.linalg.norm(image - scan.truth) / np.linalg.norm(scan.truth)

    with tempfile.TemporaryDirectory() as folder:

        def theirs(slices=32):
            options = {"weight_type": "transmission", "verbose": 0, "svmbir_lib_path": folder}
            found = svmbir.recon(
                integrals[:, :slices], -np.radians(geometry.angles) - np.pi / 2, **options
            )
            images["theirs"] = found * 10 / geometry.bin_size

        theirs(1)
        their_time = seconds(theirs)
    target = error(images["theirs"])
    assert target < 0.2, "the two do not agree on the orientation"
    took = race({"": lambda: images.update(ours=dr.reconstruct(scan, progress=False).image)}, 2)[""]
    label = (
        f"32 x {side}², all defaults: to {error(images['ours']):.2%}, beside svmbir's {target:.2%}"
    )
    yield Row(label, show(took), show(their_time), their_time / took, 10)


def synchrotron():
    limit, method = 4_000_000_000, dr.OSSPS(iterations=1, tolerance=0, dimensions=2)
    geometry = dr.ParallelBeam(
        angles=np.linspace(0, 180, 1500, endpoint=False), bins=2048, bin_size=0.2
    )
    with tempfile.TemporaryDirectory() as folder, workers(1, limit) as client:
        scan = stored(folder, 8, preset="transmission", geometry=geometry, blank=PHOTONS)
        plan, out = dr.plan(scan, method, client=client), Path(folder, "out.zarr")
        took = seconds(lambda: dr.reconstruct(scan, method, out=out, client=client, **QUIET))
        peak = worker_peak(client)
        water = np.median(dr.open_result(out).lazy()[4, 1100:1200, 900:1000].compute())
    assert abs(water / 0.15 - 1) < 0.05
    label = f"2,048 bins, 1,500 views, slabs of {plan.slab} ({show(took)}): peak, beside the limit"
    yield Row(label, *megabytes(peak, limit), peak / limit, 1, at_most=True)
    yield Row(
        "its predicted peak, beside the true one",
        *megabytes(plan.peak_memory, peak),
        plan.peak_memory / peak,
    )


def streaming():
    """Whole jobs with all defaults, from HDF5 that is compressed view by view."""
    geometry = dr.ParallelBeam(angles=np.arange(180), bins=320, bin_size=1.3)
    mean = dr.simulate_scan("transmission", geometry, slices=4, blank=PHOTONS, noise=False).counts
    code = "import sys, memory, daskrecon as dr\n"
    code += "dr.reconstruct(dr.open_scan(sys.argv[1], blank=1e4), out=sys.argv[2])\n"
    code += "print(memory.peak_memory())"
    times, peaks, rng = [], [], np.random.default_rng(0)
    for slices in 500, 1500:
        with tempfile.TemporaryDirectory() as folder:
            counts = rng.poisson(np.repeat(mean, slices // 4, axis=1)).astype(np.uint16)
            with h5py.File(path := Path(folder, "scan.h5"), "w") as file:
                file["exchange/theta"] = geometry.angles
                packing = {"chunks": (1, slices, 320), "compression": 1}
                file.create_dataset("exchange/data", data=counts, **packing)
            command = [sys.executable, "-c", code, path, Path(folder, "out.zarr")]
            started = time.perf_counter()
            peaks.append(float(subprocess.check_output(command, cwd=Path(__file__).parent)))
            times.append(time.perf_counter() - started)
    label = "1,500 slices of 320² from HDF5 to a store, beside 500"
    yield Row(f"{label}: time", *map(show, times[::-1]), times[1] / times[0], 3.3, True)
    yield Row(f"{label}: peak", *megabytes(*peaks[::-1]), peaks[1] / peaks[0], 1.2, True)


PARTS = {
    "svmbir": beside_svmbir,
    "larger": lambda: beside_svmbir(512, 360),
    "synchrotron": synchrotron,
    "streaming": streaming,
}


def rows(names=PARTS):
    for name in names:
        yield from PARTS[name]()


if __name__ == "__main__":
    report(rows(sys.argv[1:] or PARTS))
