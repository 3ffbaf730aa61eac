"""Whole jobs on a real scheduler with 64 and 256 workers, from a store to a store.

The method SLEEPS for one second on each slab or batch, so that two cores can stand for hundreds.
All else is real, and the client, the scheduler and all workers share those cores. The ideal time is
the sleep alone, divided among the workers.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from distributed import Client
from sleeping import SECONDS, Sleep
from timing import Row, camera, report, seconds, show

import daskrecon as dr

PROCESSES = 2
# The slabs or batches for each worker, so each job takes about so many seconds.
TURNS = 60


@contextlib.contextmanager
def cluster(workers, folder):
    here, file = Path(__file__).parent, Path(folder, f"scheduler-{workers}.json")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(here), *sys.path])}
    with contextlib.ExitStack() as stack:

        def start(*words):
            process = subprocess.Popen(
                [sys.executable, *map(str, words)], env=environment, stderr=subprocess.DEVNULL
            )
            stack.callback(process.wait)
            stack.callback(process.kill)

        local = "--host", "127.0.0.1", "--port", 0, "--dashboard-address", "127.0.0.1:0"
        start(
            "-m",
            "distributed.cli.dask_scheduler",
            *local,
            "--no-dashboard",
            "--scheduler-file",
            file,
        )
        client = stack.enter_context(Client(scheduler_file=str(file), set_as_default=False))
        for _ in range(PROCESSES):
            start(here / "sleeping.py", client.scheduler.address, workers // PROCESSES)
        client.wait_for_workers(workers)
        yield client


def stored(folder, slices):
    path = Path(folder, f"scan-{slices}.zarr")
    if not path.exists():
        dr.Scan(np.ones((8, slices, 16), np.float32), camera(16, 8)).save(path)
    return dr.open_scan(path)


def slabs(folder, tasks, client):
    scan, out = stored(folder, tasks), Path(tempfile.mkdtemp(dir=folder), "volume.zarr")
    return seconds(lambda: dr.reconstruct(scan, Sleep(), out=out, slab=1, client=client))


def replicates(folder, tasks, client):
    scan, out = stored(folder, 1), Path(tempfile.mkdtemp(dir=folder), "study.zarr")
    count = tasks * dr.plan(scan, Sleep(), replicates=1 << 20, client=client).batch
    assert dr.plan(scan, Sleep(), replicates=count, client=client).batch * tasks == count
    return seconds(lambda: dr.replicate(scan, Sleep(), replicates=count, out=out, client=client))


def rows(sizes=(64, 256), jobs=(slabs, replicates)):
    with tempfile.TemporaryDirectory() as folder:
        for workers in sizes:
            with cluster(workers, folder) as client:
                slabs(folder, workers, client)  # imports and first connections
                for job in jobs:
                    took, ideal = job(folder, TURNS * workers, client), TURNS * SECONDS
                    label = f"{job.__name__} that sleep, on {workers} workers, beside the ideal"
                    yield Row(label, show(took), show(ideal), ideal / took, 0.85)


if __name__ == "__main__":
    report(rows([int(word) for word in sys.argv[1:]] or (64, 256)))
