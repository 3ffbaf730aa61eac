"""Where a job runs: dask's threads, a cluster that we start, or one that is there already."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask
import dask.system

from daskrecon.errors import InputError
from daskrecon.jobs.connection import active_client, connect
from daskrecon.jobs.memory import process_limit
from daskrecon.jobs.options import Running
from daskrecon.jobs.runner import ClusterRunner, Runner, ThreadRunner
from daskrecon.jobs.supervision import supervision
from daskrecon.jobs.versions import check_workers

_WORKER_SECONDS = 120
# dask's profiler sees nothing inside a kernel, and its history grows with every job for hours.
WORKER_SETTINGS = {"distributed.worker.profile.enabled": False}


@dataclass(frozen=True)
class Resources:
    workers: int
    threads: int  # of each worker
    memory: int  # of each worker
    remote: bool

    @property
    def cores(self) -> int:
        return self.workers * self.threads


def local_cluster(workers: int, memory_limit: int, **options: Any) -> Any:
    """Worker processes of one thread each. Every socket, the dashboard's too, is on loopback."""
    from distributed import LocalCluster

    usual = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
        "preload": ["daskrecon.jobs.worker_setup"],
    }
    sizes = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": memory_limit}
    with dask.config.set(WORKER_SETTINGS):
        return LocalCluster(**sizes, **usual | options)


class Site:
    """Tells what it has before it starts anything, and closes only what it opened itself."""

    def __init__(self, options: Running, stack: contextlib.ExitStack) -> None:
        self._options, self._stack = options, stack
        self.client = options.client
        if options.scheduler:
            self.client = self._connect(options.scheduler)
        elif self.client is None and not options.workers:
            self.client = active_client()
        self.resources = self._resources()

    def start(self) -> Runner:
        if self._options.workers:
            cluster = local_cluster(self.resources.workers, self.resources.memory)
            self.client = self._connect(self._stack.enter_context(cluster))
        if self.client is None:
            return ThreadRunner(self.resources.threads)
        check_workers(self.client)
        runner = ClusterRunner(self.client)
        supervision().brakes.append(runner.cancel)
        self._stack.callback(runner.cancel)
        return runner

    def _connect(self, target: Any) -> Any:
        client = connect(target, self._options.tls)
        self._stack.callback(client.close)
        return client

    def _resources(self) -> Resources:
        limit, workers = self._options.memory_limit, self._options.workers
        if workers:
            return Resources(workers, 1, limit or process_limit() // workers, remote=True)
        if self.client is None:
            threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
            return Resources(1, threads, limit or process_limit(), remote=False)
        found = self._workers()
        threads = max(worker["nthreads"] for worker in found)
        memory = min(worker["memory_limit"] or process_limit() for worker in found)
        return Resources(len(found), threads, min(memory, limit or memory), remote=True)

    def _workers(self) -> list[dict[str, Any]]:
        if not self.client.nthreads():
            try:
                # An adaptive cluster starts workers only when it has a task.
                self.client.submit(int, pure=False).result(_WORKER_SECONDS)
            except TimeoutError:
                raise InputError(
                    f"the cluster has had no workers for {_WORKER_SECONDS} s; start some"
                ) from None
        return list(self.client.scheduler_info(n_workers=-1)["workers"].values())


@contextlib.contextmanager
def open_site(options: Running) -> Iterator[Site]:
    with contextlib.ExitStack() as stack:
        yield Site(options, stack)
