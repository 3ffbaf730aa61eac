"""A task's side of a cluster: the worker that it is on, and how it arrives there."""

import contextlib
import ctypes
import functools
import pickle
import platform
import sys
from collections.abc import Iterator
from typing import Any

import cloudpickle

from daskrecon.cluster.versions import build, check_this_worker

STARTS = "daskrecon-starts"


def current_worker() -> Any:
    """The dask worker that this task runs on, if any."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            return distributed.get_worker()
    return None


def _task_state() -> str | None:
    with contextlib.suppress(KeyError, AttributeError):
        worker = current_worker()
        return str(worker.state.tasks[worker.get_current_task()].state)
    return None


def is_cancelled() -> bool:
    """Whether nobody wants this task's value any more."""
    return _task_state() == "cancelled"


@contextlib.contextmanager
def without_a_core() -> Iterator[None]:
    """Within a task, leave its core to the tasks that it waits for."""
    if _task_state() != "executing":
        yield
        return
    distributed = sys.modules["distributed"]
    try:
        distributed.secede()
    except KeyError:  # it has done so already, and the worker has yet to note it
        yield
        return
    try:
        yield
    finally:
        distributed.rejoin()


class Parcel:
    """A call that stays packed until it runs.

    The scheduler then only passes bytes on, and a worker with other code says so before it fails
    to unpack them.
    """

    def __init__(self, call: Any, *, announced: bool = False) -> None:
        """If `announced`, the scheduler logs its key under `STARTS` before it may do any harm."""
        self.content, self._build = cloudpickle.dumps(call, pickle.HIGHEST_PROTOCOL), build()
        self._announced = announced

    def __call__(self, *inputs: Any) -> Any:
        check_this_worker(self._build)
        _reuse_freed_memory()
        if self._announced:
            from distributed.utils import sync

            worker = current_worker()
            sync(
                worker.loop, worker.scheduler.log_event, topic=STARTS, msg=worker.get_current_task()
            )
        return pickle.loads(self.content)(*inputs)


class Packed:
    """A small value that is pickled once, and arrives as itself with each task that needs it."""

    def __init__(self, value: Any) -> None:
        self.content = cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL)

    def __reduce__(self) -> Any:
        return pickle.loads, (self.content,)


def _glibc() -> Any:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@functools.cache
def _reuse_freed_memory() -> None:
    """Give a worker's allocator the thresholds that glibc would settle on if left alone.

    dask starts workers with a setting that returns every array to the system once it is freed.
    Each iteration then faults all its arrays in again, which takes as long as the projections.
    """
    if libc := _glibc():
        trim_threshold, mmap_threshold = -1, -3
        libc.mallopt(mmap_threshold, 32 << 20)
        libc.mallopt(trim_threshold, 64 << 20)


def return_freed_memory() -> None:
    if libc := _glibc():
        libc.malloc_trim(0)
