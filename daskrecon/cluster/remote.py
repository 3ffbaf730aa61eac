"""Tasks on a `distributed` cluster whose workers come late, die and freeze.

dask gives up on a task after a few deaths of workers that it was merely waiting on, and waits
minutes for a frozen one. So pieces are sent again from here, and only a few are out at a time.
"""

import concurrent.futures
import contextlib
import itertools
import queue
import threading
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from daskrecon.cluster.roster import Roster
from daskrecon.cluster.runner import (
    STOPPED,
    Call,
    DisturbedError,
    Handle,
    Piece,
    PoisonError,
    RetryCount,
    Runner,
    same,
)
from daskrecon.cluster.versions import check_workers
from daskrecon.cluster.worker import STARTS, Packed, Parcel
from daskrecon.errors import JobError

# Beside one piece on each core, the next are on their way: one for each of this many cores, and
# for this share of the rest, whose pieces are longer. They also make an adaptive cluster grow.
_AHEAD, _SHARE_AHEAD = 8, 0.125
# A shared value of up to this many bytes travels with each task, and so dies with no worker.
_SMALL = 1 << 17
_LARGE_GRAPH = 5_000_000
_WAIT_SECONDS = 0.1
_filters_lock = threading.Lock()

Arrivals = queue.SimpleQueue[tuple[str, Any, BaseException | None]]


@contextlib.contextmanager
def sending(size: int) -> Iterator[None]:
    """Without dask's advice to scatter large data, which would then die with their worker."""
    if size < _LARGE_GRAPH:
        yield
        return
    # The filters belong to the whole process.
    with _filters_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


class Shared:
    """A value on the cluster that is made when first needed, and again if dask has given it up."""

    def __init__(self, make: Callable[[], tuple[Any, Sequence[str]]]) -> None:
        self._make = make
        self.made: Any = None
        self.bound_to: Sequence[str] = ()

    def future(self) -> Any:
        if self.made is None or self.made.status in ("error", "cancelled"):
            self.made, self.bound_to = self._make()
        return self.made


@dataclass
class _Attempt:
    piece: Piece
    retries: RetryCount = field(default_factory=RetryCount)
    future: Any = None
    inputs: Sequence[Any] = ()
    sent_to: Sequence[str] = ()
    is_suspect: bool = False


class ClusterRunner(Runner):
    remote = True

    def __init__(self, client: Any, roster: Roster | None = None) -> None:
        self.client, self._roster = client, roster or Roster(client)
        self._token, self._numbers = uuid.uuid4().hex[:16], itertools.count()
        self._futures: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
        self._shared: weakref.WeakSet[Shared] = weakref.WeakSet()
        # The workers that the graph's tasks must run on, and those that they prefer.
        self._bound_to, self._placed_on = set[str](), set[str]()
        self._stopped = False

    @property
    def cores(self) -> int:
        return max(1, self._roster.cores)

    def check_workers(self) -> None:
        check_workers(self._roster.ask)

    def everywhere(self, function: Callable[[], Any]) -> list[Any]:
        answers = list(self._roster.ask(function).values())
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return answers

    def stop(self, *, wait: bool = False) -> None:
        self._stopped = True
        # Not `client.cancel`: where a dependent has no future, the scheduler fails an assertion
        # and drops the client, with all its other jobs.
        for held in self._futures.valuerefs():
            if future := held():
                future.release()

    def share(self, name: str, value: Any) -> Any:
        if isinstance(value, Shared):
            return value
        packed = Packed(value)
        return packed if len(packed.content) <= _SMALL else self.derive(name, same, packed)

    def derive(self, name: str, function: Callable[..., Any], *args: Any) -> Shared:
        def make() -> tuple[Any, Sequence[str]]:
            # Ahead of the pieces, so that it does not wait through their workers' deaths.
            where: dict[str, Any] = self._anywhere() | {"priority": 1}
            return self._submit(name, function, args, where)[0], where.get("workers", ())

        return self._sharing(make)

    def lazy(self, collection: Any) -> Shared:
        """As `share`, for the value of a dask collection."""

        def make() -> tuple[Any, Sequence[str]]:
            where = self._anywhere()
            return self._kept(self.client.compute(collection, **where)), where.get("workers", ())

        return self._sharing(make)

    def compute(self, collection: Any) -> Any:
        return self.run("collect", same, self.lazy(collection))

    def flow(self, supply: Callable[[], Piece | None]) -> Iterator[tuple[Piece, Any]]:
        arrivals, out = Arrivals(), dict[str, _Attempt]()
        try:
            while True:
                cores = self.cores
                room = max(0, cores + min(cores, _AHEAD + int(_SHARE_AHEAD * cores)) - len(out))
                new = [_Attempt(piece) for piece in itertools.islice(iter(supply, None), room)]
                self._send(new, out, arrivals)
                if not out:
                    return
                again, suspects = list[_Attempt](), list[tuple[_Attempt, Any]]()
                for key, value, error in self._arrived(arrivals):
                    if (attempt := out.pop(key, None)) is None:
                        continue
                    attempt.future.release()
                    if error is None:
                        yield attempt.piece, value
                    else:
                        suspects.append((attempt, error))
                if self._roster.look():
                    again += [out.pop(key) for key in self._stranded(out)]
                    suspects += [(out.pop(key), None) for key in self._orphaned(out)]
                for attempt, error in suspects:
                    try:
                        again.append(self._blamed(attempt, error))
                    except PoisonError as verdict:
                        if not attempt.piece.may_fail:
                            raise
                        yield attempt.piece, verdict
                self._send(again, out, arrivals)
        finally:
            for attempt in out.values():
                attempt.future.release()

    def _blamed(self, attempt: _Attempt, error: Any) -> _Attempt:
        """Only deaths count in which it had really started, which it tells once it is a suspect."""
        piece, key, deaths = attempt.piece, attempt.future.key, 1
        if error is not None:
            deaths = self._deaths_in(error)
        if not attempt.is_suspect:
            deaths = 0
        elif error is None or error.task == key:
            deaths = sum(started == key for _, started in self.client.get_events(STARTS))
        attempt.retries.add(deaths, piece.saved and piece.saved(), f"one task, {piece.name},")
        attempt.is_suspect = True
        return attempt

    def _stranded(self, out: dict[str, _Attempt]) -> list[str]:
        """Pieces on a silent worker, or that wait for a value from one."""
        lost = self._lost()
        return [
            key
            for key, attempt in out.items()
            if key in lost or any(each.key in lost for each in attempt.inputs)
        ]

    def _orphaned(self, out: dict[str, _Attempt]) -> list[str]:
        """Pieces whose workers have left, and that no other has been given.

        If the cluster is empty for a moment, dask keeps even a mere preference for good.
        """
        well = self._roster.workers.keys()
        doubtful = [
            key
            for key, attempt in out.items()
            if attempt.sent_to
            and well
            and well.isdisjoint(attempt.sent_to)
            and all(each.done() for each in attempt.inputs)
        ]
        running = self._running() if doubtful else set()
        return [key for key in doubtful if key not in running and not out[key].future.done()]

    def _running(self, workers: list[str] | None = None) -> set[Any]:
        # Of all, since the scheduler refuses to be asked about one that it has just dropped.
        found = self.client.processing()
        return {key for at in workers or found for key in found.get(at, ())}

    def _lost(self) -> set[Any]:
        """The keys of our tasks and values on silent workers, and of shared values that were to be
        made on workers that have left. Shared values among them will be made again."""
        lost, well = set(), self._roster.workers.keys()
        if silent := list(self._roster.silent):
            found = [self._running(silent), *self.client.has_what(silent).values()]
            lost = {key for keys in found for key in keys if key in self._futures}
        for shared in self._shared:
            if (made := shared.made) is None:
                continue
            has_nowhere = shared.bound_to and well and well.isdisjoint(shared.bound_to)
            if made.key in lost or (has_nowhere and not made.done()):
                lost.add(made.key)
                shared.made = None
        return lost

    def _send(self, attempts: list[_Attempt], out: dict[str, _Attempt], arrivals: Arrivals) -> None:
        if not attempts:
            return
        plain, where = list[_Attempt](), self._anywhere()
        for attempt in attempts:
            if attempt.future is not None:
                attempt.future.release()
            name, function, args = attempt.piece[:3]
            attempt.sent_to = where.get("workers", ())
            if any(isinstance(arg, Shared) for arg in args):
                # Dealt out in turn, or they would queue up behind the worker that has the value.
                dealt = where or self._at(next(self._numbers))
                attempt.sent_to = dealt.get("workers", ())
                attempt.future, attempt.inputs = self._submit(
                    name, function, args, dealt, announced=attempt.is_suspect
                )
            else:
                plain.append(attempt)
        if plain:
            # In one message, which costs the scheduler less than one for each.
            parcels = [
                Parcel(Call(*each.piece[1:3], self.prepare), announced=each.is_suspect)
                for each in plain
            ]
            keys = [self._key(attempt.piece.name) for attempt in plain]
            with sending(sum(len(parcel.content) for parcel in parcels)):
                futures = self.client.map(Parcel.__call__, parcels, key=keys, **where)
            for attempt, future in zip(plain, futures, strict=True):
                attempt.future = self._kept(future)
        for attempt in attempts:
            out[attempt.future.key] = attempt
            self.client.loop.add_callback(self._collect, attempt.future, arrivals)

    def _add(
        self, name: str, function: Callable[..., Any], args: Sequence[Any], place: int | None
    ) -> Any:
        where = self._anywhere() if place is None else self._at(place)
        noted = self._placed_on if where.get("allow_other_workers") else self._bound_to
        noted.update(where.get("workers", ()))
        return self._submit(name, function, args, where)[0]

    def _values(self, tasks: list[Any]) -> list[Any]:
        arrivals, values = Arrivals(), dict[str, Any]()
        wanted = {task.key: task for task in tasks}
        for task in wanted.values():
            self.client.loop.add_callback(self._collect, task, arrivals)
        was_idle = False
        while len(values) < len(wanted):
            for key, value, error in self._arrived(arrivals):
                if error is not None:
                    raise self._disturbed(self._deaths_in(error))
                values[key], was_idle = value, False
            if len(values) == len(wanted) or not self._roster.look():
                continue
            silent, well = list(self._roster.silent), self._roster.workers.keys()
            if self._lost() or (silent and self._is_graph_on(silent)):
                raise self._disturbed(0)
            # As for an orphaned piece. Twice, since its last values may be on their way.
            is_idle = bool(well and self._placed_on - well) and not self._is_graph_on(None)
            if (is_idle and was_idle) or (well and self._bound_to - well):
                raise self._disturbed(1)
            was_idle = is_idle and not any(task.done() for task in tasks if task.key not in values)
        return [values[task.key] for task in tasks]

    def _is_graph_on(self, workers: list[str] | None) -> bool:
        """A graph's inner tasks have no futures, and are told by their keys."""
        return any(self._token in str(key) for key in self._running(workers))

    def _disturbed(self, deaths: int) -> DisturbedError:
        self._lost()
        # A silent worker's old tasks must not pass for those of the next graph.
        self._token, self._bound_to, self._placed_on = uuid.uuid4().hex[:16], set(), set()
        kept = {shared.made.key for shared in self._shared if shared.made is not None}
        for key in set(self._futures) - kept:
            if future := self._futures.pop(key, None):
                future.release()
        return DisturbedError(deaths)

    async def _collect(self, future: Any, arrivals: Arrivals) -> None:
        try:
            arrivals.put((future.key, await self.client.gather(future, asynchronous=True), None))
        except BaseException as error:  # it is raised in the job's own thread
            arrivals.put((future.key, None, error))

    def _arrived(self, arrivals: Arrivals) -> Iterator[tuple[str, Any, BaseException | None]]:
        with contextlib.suppress(queue.Empty):
            first = arrivals.get(timeout=_WAIT_SECONDS)
            self._go_on()
            yield first
            for _ in range(arrivals.qsize()):
                yield arrivals.get_nowait()
        self._go_on()

    def _go_on(self) -> None:
        if self._stopped or self.client.status != "running":
            raise JobError(STOPPED)

    def _deaths_in(self, error: BaseException) -> int:
        """Raises any other error."""
        from distributed import KilledWorker

        self._go_on()
        if isinstance(error, concurrent.futures.CancelledError) or not isinstance(error, Exception):
            raise JobError(STOPPED) from None
        if not isinstance(error, KilledWorker):
            raise error
        return int(error.allowed_failures) + 1

    def _submit(
        self,
        name: str,
        function: Callable[..., Any],
        args: Sequence[Any],
        where: dict[str, Any],
        *,
        announced: bool = False,
    ) -> tuple[Any, list[Any]]:
        """The future, and those that it depends on."""
        args = [Handle(arg.future()) if isinstance(arg, Shared) else arg for arg in args]
        inputs = [arg.task for arg in args if isinstance(arg, Handle)]
        parcel = Parcel(Call(function, args, self.prepare), announced=announced)
        with sending(len(parcel.content)):
            future = self.client.submit(parcel, *inputs, key=self._key(name), **where)
        return self._kept(future), inputs

    def _key(self, name: str) -> str:
        self._go_on()
        return f"{name}-{self._token}{uuid.uuid4().hex[:16]}"

    def _kept(self, future: Any) -> Any:
        self._futures[future.key] = future
        return future

    def _sharing(self, make: Callable[[], tuple[Any, Sequence[str]]]) -> Shared:
        self._shared.add(shared := Shared(make))
        return shared

    def _anywhere(self) -> dict[str, Any]:
        """Strictly not on a silent worker, which looks idle and would be given others' tasks."""
        roster = self._roster
        return {"workers": list(roster.workers)} if roster.silent and roster.workers else {}

    def _at(self, place: int) -> dict[str, Any]:
        if not (addresses := list(self._roster.workers)):
            return {}
        worker = addresses[place % len(addresses)]
        return {"workers": [worker], "allow_other_workers": not self._roster.silent}
