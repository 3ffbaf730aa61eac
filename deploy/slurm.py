"""A scheduler on this node, with its workers as SLURM jobs, until Ctrl-C or SIGTERM.

    daskrecon certificates -o ~/tls
    python deploy/slurm.py ~/tls --jobs 4 --cores 16 --memory 64GB

The certificates, this Python and the jobs' outputs must be on storage that all nodes share.
"""

import argparse
import contextlib
import signal
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tls", type=Path)
parser.add_argument("--jobs", type=int, default=1)
parser.add_argument("--cores", type=int, default=8, help="of each job")
parser.add_argument("--memory", default="32GB", help="of each job")
parser.add_argument("--queue")
parser.add_argument("--interface", help="the network between the nodes, such as ib0")
parser.add_argument("--port", type=int, default=8786)
asked = parser.parse_args()

folder = asked.tls.resolve()
files = {
    f"tls_{role}_{part}": str(folder / f"{part}.pem")
    for role in ("client", "scheduler", "worker")
    for part in ("cert", "key")
}
signal.signal(signal.SIGTERM, signal.default_int_handler)
with (
    contextlib.suppress(KeyboardInterrupt),
    SLURMCluster(
        cores=asked.cores,
        processes=asked.cores,
        memory=asked.memory,
        queue=asked.queue,
        walltime="04:00:00",
        interface=asked.interface,
        protocol="tls://",
        security=Security(require_encryption=True, tls_ca_file=str(folder / "ca.pem"), **files),
        # dask's web pages ask for no certificate, so they stay on loopback.
        scheduler_options={"port": asked.port, "dashboard_address": "127.0.0.1:8787"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        job_script_prologue=["export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False"],
    ) as cluster,
):
    cluster.scale(jobs=asked.jobs)
    print(f"ready: pass --scheduler {cluster.scheduler_address} --tls {folder}", flush=True)
    signal.pause()
