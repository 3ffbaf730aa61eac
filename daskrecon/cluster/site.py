"""Where a job runs: dask's threads, a cluster that we start, or one that is there already."""

import contextlib
import logging
import multiprocessing
from collections.abc import Iterator
from typing import Any

import dask
import dask.system

from daskrecon.cluster.connection import active_client, connect, is_forked
from daskrecon.cluster.options import Placement
from daskrecon.cluster.remote import ClusterRunner
from daskrecon.cluster.resources import IDLE_BYTES, Resources, process_limit
from daskrecon.cluster.roster import Roster
from daskrecon.cluster.runner import Runner
from daskrecon.cluster.threads import ThreadRunner
from daskrecon.cluster.unattended import supervision
from daskrecon.cluster.worker import current_worker, without_a_core
from daskrecon.errors import InputError

# dask's profiler sees nothing inside a kernel, and its history grows with every job for hours.
# Its logs for debugging would keep the last 1,000 messages, with up to 1 MB of a job's data each.
WORKER_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 50,
}
# A local cluster would drop a worker for good that is down again 15 s after it died.
KEEP_WORKERS = {"distributed.deploy.lost-worker-timeout": "365 days"}
_PRELOAD = "daskrecon.cluster.preload"


def local_cluster(workers: int, memory_limit: int, **options: Any) -> Any:
    """Worker processes of one thread each. Every socket, the dashboard's too, is on loopback."""
    from distributed import LocalCluster

    usual = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
        "preload": [_PRELOAD],
    }
    sizes = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": memory_limit}
    with dask.config.set(WORKER_SETTINGS):
        return LocalCluster(**sizes, **usual | options)


class Site:
    """Tells what it has before it starts anything, and closes only what it opened itself."""

    def __init__(self, options: Placement, stack: contextlib.ExitStack) -> None:
        self._options, self._stack = options, stack
        self.client = options.client
        if options.scheduler:
            self.client = self._connect(options.scheduler)
        elif self.client is None and not options.workers:
            self.client = active_client()
        elif self.client is not None and is_forked(self.client):
            raise InputError(
                "this client belongs to the process that this one was forked from; pass its "
                "address as scheduler="
            )
        self._roster = None if self.client is None else Roster(self.client)
        if self._roster:
            stack.enter_context(without_a_core())
            self._roster.wait_for_a_worker()
        self.resources = self._resources()

    def start(self) -> Runner:
        if self._options.workers:
            if multiprocessing.current_process().daemon:
                raise InputError(
                    "a process of a pool or a dask worker cannot start workers; leave out workers="
                )
            self._stack.enter_context(dask.config.set(KEEP_WORKERS))
            preload = [_PRELOAD, *self._options.preload]
            cluster = local_cluster(self.resources.workers, self.resources.memory, preload=preload)
            self.client = self._connect(self._stack.enter_context(cluster))
        runner: Runner
        if self.client is None:
            runner = ThreadRunner(self.resources.threads)
        else:
            runner = ClusterRunner(self.client, self._roster)
            runner.check_workers()
        supervision().brakes.append(runner.stop)
        self._stack.callback(runner.stop)
        return runner

    def _connect(self, target: Any) -> Any:
        client = connect(target, self._options.tls)
        self._stack.callback(client.close)
        return client

    def _resources(self) -> Resources:
        limit, workers = self._options.memory_limit, self._options.workers
        if workers:
            return Resources(workers, 1, limit or process_limit() // workers, remote=True)
        if self._roster:
            found = self._roster.workers.values()
            threads = max(worker["nthreads"] for worker in found)
            limits = {worker["memory_limit"] for worker in found}
            memory = min(each or process_limit() for each in limits)
            queued = max(0, len(getattr(self.client.cluster, "plan", ())) - len(found))
            return Resources(len(found), threads, min(memory, limit or memory), True, queued)
        return own_threads(limit)


def own_threads(limit: int | None = None) -> Resources:
    if worker := current_worker():
        # A task has one of its worker's cores, and shares the memory with those beside it.
        beside = (process_limit() - IDLE_BYTES) // worker.state.nthreads
        return Resources(1, 1, limit or IDLE_BYTES + beside, remote=False)
    threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    return Resources(1, threads, limit or process_limit(), remote=False)


@contextlib.contextmanager
def open_site(options: Placement) -> Iterator[Site]:
    with contextlib.ExitStack() as stack:
        yield Site(options, stack)
