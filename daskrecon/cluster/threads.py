"""Tasks on threads of this process."""

import concurrent.futures
import contextvars
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.threaded
from dask.task_spec import DataNode, Task, TaskRef

from daskrecon.cluster.runner import Call, Handle, Piece, Runner


@dataclass(eq=False)
class _Pending:
    key: str
    value: Any = None
    done: bool = False


class ThreadRunner(Runner):
    """It has threads of its own: those that dask keeps are missing in a forked process."""

    remote = False

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = concurrent.futures.ThreadPoolExecutor(threads, "daskrecon")
        self._graph: dict[Any, Any] = {}
        self._wanted: weakref.WeakValueDictionary[str, _Pending] = weakref.WeakValueDictionary()

    @property
    def cores(self) -> int:
        return self._threads

    def flow(self, supply: Callable[[], Piece | None]) -> Iterator[tuple[Piece, Any]]:
        running: dict[concurrent.futures.Future[Any], Piece] = {}
        while True:
            while len(running) <= self._threads and (piece := supply()):
                call = Call(piece.function, piece.args, self.prepare)
                running[self._pool.submit(contextvars.copy_context().run, call)] = piece
            if not running:
                return
            done = concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done
            while done:
                future = done.pop()
                yield running.pop(future), future.result()

    def compute(self, collection: Any) -> Any:
        return collection.compute(scheduler=self._pool)

    def everywhere(self, function: Callable[[], Any]) -> list[Any]:
        return [function()]

    def stop(self, *, wait: bool = False) -> None:
        self._pool.shutdown(wait, cancel_futures=True)

    def _add(
        self, name: str, function: Callable[..., Any], args: Sequence[Any], place: int | None
    ) -> Any:
        key, inputs = f"{name}-{self.calls}", [a.task for a in args if isinstance(a, Handle)]
        self._graph |= {each.key: DataNode(each.key, each.value) for each in inputs if each.done}
        call = Call(function, args, self.prepare)
        self._graph[key] = Task(key, call, *(TaskRef(each.key) for each in inputs))
        self._wanted[key] = pending = _Pending(key)
        return pending

    def _values(self, tasks: list[Any]) -> list[Any]:
        # Like futures, all tasks that still have a handle keep their values; the rest are freed.
        wanted, graph, self._graph = dict(self._wanted), self._graph, {}
        self._wanted.clear()
        values = dask.threaded.get(graph, list(wanted), pool=self._pool) if wanted else ()
        for pending, value in zip(wanted.values(), values, strict=True):
            pending.value, pending.done = value, True
        return [task.value for task in tasks]
