"""Calls of plain functions as dask tasks: the same few verbs on threads and on a cluster."""

import concurrent.futures
import uuid
import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.threaded
from dask.task_spec import DataNode, Task, TaskRef

from daskrecon.errors import JobError
from daskrecon.jobs.memory import current_worker, reuse_freed_memory
from daskrecon.jobs.versions import build, check_this_worker, lost

_STOPPED = "the job was cancelled or lost its scheduler; run it again to continue"


@dataclass(frozen=True, eq=False)
class Handle:
    """The value of a task, kept while a handle to it lives. Indexing it costs no task."""

    task: Any
    path: tuple[Any, ...] = ()

    def __getitem__(self, index: Any) -> "Handle":
        return Handle(self.task, (*self.path, index))


@dataclass(frozen=True)
class _Slot:
    path: tuple[Any, ...]


class _Call:
    """Hides constant arguments from dask, which would search them for keys and collections."""

    def __init__(self, function: Callable[..., Any], args: Sequence[Any]) -> None:
        self._function, self._build = function, build()
        self._args = [_Slot(arg.path) if isinstance(arg, Handle) else arg for arg in args]

    def __call__(self, *inputs: Any) -> Any:
        if current_worker():
            check_this_worker(self._build)
            reuse_freed_memory()
        values, args = iter(inputs), []
        for arg in self._args:
            value = next(values) if isinstance(arg, _Slot) else arg
            for index in arg.path if isinstance(arg, _Slot) else ():
                value = value[index]
            args.append(value)
        return self._function(*args)


def _same(value: Any) -> Any:
    return value


class Runner(ABC):
    """`name` is what a dashboard shows. Calls with one `place` prefer one worker."""

    remote: bool
    calls = 0

    def call(
        self, name: str, function: Callable[..., Any], *args: Any, place: int | None = None
    ) -> Handle:
        self.calls += 1
        inputs = [arg.task for arg in args if isinstance(arg, Handle)]
        return Handle(self._add(f"{name}-{uuid.uuid4().hex}", _Call(function, args), inputs, place))

    def share(self, name: str, value: Any, place: int | None = None) -> Handle:
        """Send a value once for many tasks. Unlike scattered data, it outlives its worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.call(name, _same, value, place=place)

    def isolate(self, handle: Handle) -> Handle:
        """The part that a handle names as a task of its own, so that the rest need not travel."""
        return self.call("pick", _same, handle) if handle.path else handle

    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        return self._values([self.isolate(handle).task for handle in handles])

    @abstractmethod
    def everywhere(self, function: Callable[[], Any]) -> list[Any]:
        """Call a function once in each worker process."""

    @abstractmethod
    def _add(self, key: str, call: _Call, inputs: list[Any], place: int | None) -> Any: ...

    @abstractmethod
    def _values(self, tasks: list[Any]) -> list[Any]: ...


@dataclass(eq=False)
class _Pending:
    key: str
    value: Any = None
    done: bool = False


class ThreadRunner(Runner):
    """Collects a graph, and gives it to dask's threaded scheduler when a value is wanted."""

    remote = False

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._graph: dict[Any, Any] = {}
        self._wanted: weakref.WeakValueDictionary[str, _Pending] = weakref.WeakValueDictionary()

    def everywhere(self, function: Callable[[], Any]) -> list[Any]:
        return [function()]

    def _add(self, key: str, call: _Call, inputs: list[Any], place: int | None) -> Any:
        self._graph |= {each.key: DataNode(each.key, each.value) for each in inputs if each.done}
        self._graph[key] = Task(key, call, *(TaskRef(each.key) for each in inputs))
        self._wanted[key] = pending = _Pending(key)
        return pending

    def _values(self, tasks: list[Any]) -> list[Any]:
        # Like futures, all tasks that still have a handle keep their values; the rest are freed.
        wanted, graph, self._graph = dict(self._wanted), self._graph, {}
        self._wanted.clear()
        values = dask.threaded.get(graph, list(wanted), num_workers=self._threads) if wanted else ()
        for pending, value in zip(wanted.values(), values, strict=True):
            pending.value, pending.done = value, True
        return [task.value for task in tasks]


class ClusterRunner(Runner):
    remote = True

    def __init__(self, client: Any) -> None:
        self.client = client
        self._addresses: list[str] = []
        self._futures: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        self._cancelled = False

    def everywhere(self, function: Callable[[], Any]) -> list[Any]:
        answers = [a for a in self.client.run(function, on_error="return").values() if not lost(a)]
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return answers

    def lazy(self, array: Any) -> Handle:
        """A dask array as one value."""
        return Handle(self.client.compute(array))

    def cancel(self) -> None:
        """May be called from another thread."""
        self._cancelled = True
        # Not `client.cancel`: where a dependent has no future, the scheduler fails an assertion
        # and drops the client, with all its other jobs.
        for held in self._futures.valuerefs():
            if future := held():
                future.release()

    def _add(self, key: str, call: _Call, inputs: list[Any], place: int | None) -> Any:
        if self._cancelled:
            raise JobError(_STOPPED)
        placement = {}
        if place is not None:
            self._addresses = self._addresses or sorted(self.client.nthreads())
        if place is not None and self._addresses:
            worker = self._addresses[place % len(self._addresses)]
            placement = {"workers": [worker], "allow_other_workers": True}
        future = self.client.submit(call, *inputs, key=key, **placement)
        self._futures[key] = future
        return future

    def _values(self, tasks: list[Any]) -> list[Any]:
        from distributed import KilledWorker, as_completed

        self._addresses = []  # workers come and go
        try:
            # Waiting in `gather` would log an error for each task that is then given up.
            for task in as_completed(tasks, loop=self.client.loop) if len(tasks) > 1 else ():
                if task.status != "finished":
                    task.result()
            return list(self.client.gather(tasks))
        except KilledWorker:
            raise JobError(
                "a task ended several workers in a row, most likely by running out of memory; run "
                "the job again with a smaller --slab or a larger --memory-limit to continue it"
            ) from None
        except concurrent.futures.CancelledError:
            raise JobError(_STOPPED) from None
