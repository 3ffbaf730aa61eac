"""The cores and the memory that a job has."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

import psutil

from daskrecon.cluster.worker import current_worker

# Measured: a process with dask, zarr and the compiled kernels loaded, and a block in transit.
IDLE_BYTES = 270_000_000
# Beyond this share of its limit a dask worker stops taking tasks.
USABLE = 0.8


def process_limit() -> int:
    """A worker's own limit, or that of the container or batch job, or the machine's memory."""
    limits = [psutil.virtual_memory().total]
    if worker := current_worker():
        limits.append(worker.memory_manager.memory_limit or limits[0])
    with contextlib.suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":/", 1)[-1])
        for folder in group, *group.parents:
            for name in f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes":
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return int(min(limits))


@dataclass(frozen=True)
class Resources:
    workers: int
    threads: int  # of each worker
    memory: int  # of each worker
    remote: bool
    queued: int = 0  # workers that have been asked for, and are yet to come

    @property
    def cores(self) -> int:
        return (self.workers + self.queued) * self.threads
