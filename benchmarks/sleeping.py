"""A stand-in method, and many workers in one process: what it takes to try a large cluster here."""

import asyncio
import gc
import sys
import time

import dask
import numpy as np
from distributed import Worker

import daskrecon as dr
from daskrecon.cluster.site import WORKER_SETTINGS
from daskrecon.solvers.base import Solver

SECONDS = 1.0
# Each worker watches its process many times a second. That is cheap with a process to itself.
CROWDED = WORKER_SETTINGS | {
    "distributed.admin.tick.interval": "1h",
    "distributed.admin.tick.limit": "2h",
    "distributed.admin.tick.cycle": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "1h",
    "logging.distributed": "error",
}


class Sleep(dr.FBP):
    """Reads its slab and writes an image like any other, but sleeps in place of computing."""

    def solver(self, problem):
        return _Sleeper(problem)


class _Sleeper(Solver):
    def __init__(self, problem):
        self._problem = problem

    def start(self):
        return {"image": self._problem.over_views(_sleep, 0)}


def _sleep(model):
    time.sleep(SECONDS)
    return np.ones((*model.operator.geometry.grid.shape, model.counts.shape[-1]), np.float32)


async def _serve(address, count):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    workers = [await Worker(address, nthreads=1, memory_limit="4GB", **local) for _ in range(count)]
    gc.freeze()  # or each collection would walk through all of them
    await asyncio.gather(*(worker.finished() for worker in workers))


if __name__ == "__main__":
    with dask.config.set(CROWDED):
        asyncio.run(_serve(sys.argv[1], int(sys.argv[2])))
