"""Calls of plain functions as tasks: the same few verbs on threads and on a cluster.

Independent work goes through `flow`, a few pieces at a time. Work that is a graph is built with
`call`, and read with `fetch`.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from daskrecon.errors import JobError

STOPPED = "the job was cancelled or lost its scheduler; run it again to continue"
# dask tells of deaths by fours, and counts them against the tasks that were only waiting too.
_MOST_DEATHS = 8

Pick = Callable[[Any], Any]


class Piece(NamedTuple):
    """Work that needs no other piece, and that may be run again at any time."""

    name: str  # what a dashboard shows
    function: Callable[..., Any]
    args: tuple[Any, ...]
    tag: Any = None  # for whoever collects it
    # Tells what it has saved so far. A piece that gets on is not blamed for its workers' deaths.
    saved: Callable[[], Any] | None = None
    # If it keeps ending workers, its value is that `JobError`, and the other pieces go on.
    may_fail: bool = False


class DisturbedError(JobError):
    """A graph cannot go on, but one that is built anew can."""

    def __init__(self, deaths: int) -> None:
        super().__init__("workers died or fell silent; run the job again to continue it")
        self.deaths = deaths


class PoisonError(JobError):
    """Some work keeps ending its workers."""


class RetryCount:
    """Counts the workers that have died under some work since it last got any further."""

    def __init__(self) -> None:
        self._deaths = 0
        self._saved: Any = None

    def add(self, deaths: int, saved: Any, what: str) -> None:
        """`saved` is how far it has got. Raises once it is surely at fault."""
        # If it got further meanwhile, all of these deaths may have come before that.
        self._deaths = self._deaths + deaths if saved == self._saved else 0
        self._saved = saved
        if self._deaths >= _MOST_DEATHS and self._deaths > deaths:
            raise PoisonError(
                f"{what} ended several workers in a row and got no further, most likely by running "
                "out of memory or time; run the job again with a smaller --slab, a larger "
                "--memory-limit or a shorter --checkpoint-seconds to continue it"
            )


@dataclass(frozen=True, eq=False)
class Handle:
    """The value of a task, kept while a handle to it lives. Picking from it costs no task."""

    task: Any
    path: tuple[Pick, ...] = ()

    def __getitem__(self, index: Any) -> "Handle":
        return Handle(self.task, (*self.path, operator.itemgetter(index)))

    def field(self, name: str) -> "Handle":
        return Handle(self.task, (*self.path, operator.attrgetter(name)))


@dataclass(frozen=True)
class _Slot:
    path: tuple[Pick, ...]


class Call:
    """Hides constant arguments from dask, which would search them for keys and collections."""

    def __init__(
        self, function: Callable[..., Any], args: Sequence[Any], prepare: Callable[[], None] | None
    ) -> None:
        self._function, self._prepare = function, prepare
        self._args = [_Slot(arg.path) if isinstance(arg, Handle) else arg for arg in args]

    def __call__(self, *inputs: Any) -> Any:
        if self._prepare:
            self._prepare()
        values, args = iter(inputs), []
        for arg in self._args:
            value = next(values) if isinstance(arg, _Slot) else arg
            for pick in arg.path if isinstance(arg, _Slot) else ():
                value = pick(value)
            args.append(value)
        return self._function(*args)


def same(value: Any) -> Any:
    return value


class Runner(ABC):
    remote: bool
    calls = 0
    # Runs before each task, in the task's process.
    prepare: Callable[[], None] | None = None

    @property
    @abstractmethod
    def cores(self) -> int:
        """As many as there are now."""

    @abstractmethod
    def flow(self, supply: Callable[[], Piece | None]) -> Iterator[tuple[Piece, Any]]:
        """Each piece with its value, as it finishes; nothing of it is kept after that.

        `supply` is asked whenever there is room, and gives None if it has nothing just now. The
        flow ends when it has nothing and no piece is running.
        """

    def each(self, pieces: Iterable[Piece]) -> Iterator[tuple[Piece, Any]]:
        waiting = iter(pieces)
        return self.flow(lambda: next(waiting, None))

    def map(self, name: str, function: Callable[..., Any], calls: Iterable[Any]) -> list[Any]:
        """The values in order, for each tuple of arguments."""
        pieces = (Piece(name, function, args, at) for at, args in enumerate(calls))
        values = {piece.tag: value for piece, value in self.each(pieces)}
        return [values[at] for at in range(len(values))]

    def run(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        return self.map(name, function, [args])[0]

    def share(self, name: str, value: Any) -> Any:
        """What to pass in place of a value that many tasks need, so that it is sent once."""
        return value

    def derive(self, name: str, function: Callable[..., Any], *args: Any) -> Any:
        """As `share`, for the value of a call."""
        return function(*args)

    def call(
        self, name: str, function: Callable[..., Any], *args: Any, place: int | None = None
    ) -> Handle:
        """Calls with one `place` prefer one worker."""
        self.calls += 1
        return Handle(self._add(name, function, args, place))

    def isolate(self, handle: Handle) -> Handle:
        """The part that a handle names as a task of its own, so that the rest need not travel."""
        return self.call("pick", same, handle) if handle.path else handle

    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        """May raise `DisturbedError`."""
        return self._values([self.isolate(handle).task for handle in handles])

    @abstractmethod
    def compute(self, collection: Any) -> Any:
        """A dask collection's value, from one run of its graph."""

    @abstractmethod
    def everywhere(self, function: Callable[[], Any]) -> list[Any]:
        """Call a function on each machine. A worker that does not answer soon is passed over."""

    @abstractmethod
    def stop(self, *, wait: bool = False) -> None:
        """Give up all tasks, from any thread. `wait` is for those that run in this process."""

    @abstractmethod
    def _add(
        self, name: str, function: Callable[..., Any], args: Sequence[Any], place: int | None
    ) -> Any: ...

    @abstractmethod
    def _values(self, tasks: list[Any]) -> list[Any]: ...
