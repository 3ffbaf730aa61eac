"""A task's line to its job: progress goes out, and the word to stop comes in."""

import contextlib
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from daskrecon.cluster.remote import ClusterRunner
from daskrecon.cluster.runner import Runner
from daskrecon.cluster.worker import current_worker, is_cancelled
from daskrecon.errors import JobError

_TOPIC = "daskrecon-progress"
# Each task reports this often, and less on a large cluster, whose scheduler hears them all.
_REPORT_SECONDS, _REPORT_SECONDS_A_CORE = 0.25, 0.02
# How long a task goes on before it asks again whether its job still owns its output.
_PROOF_SECONDS = 10.0

# The jobs that this process drives, and what each does with news of progress.
_listeners: dict[str, Callable[[str, float], None]] = {}
_subscribed: weakref.WeakSet[Any] = weakref.WeakSet()
# When this process last saw that each job holds its store.
_proven: dict[str, float] = {}


class Proof(Protocol):
    def check(self) -> None:
        """Raise if the job no longer owns its output."""


@dataclass
class Heartbeat:
    job: str
    remote: bool
    proof: Proof | None
    report_seconds: float
    _reported: float | None = None

    def check(self) -> None:
        """Raise if the job is over. Cheap enough to call before each projection."""
        if is_cancelled() if self.remote else self.job not in _listeners:
            raise JobError("the job was stopped")
        last = _proven.get(self.job)
        if self.proof and (last is None or time.monotonic() - last > _PROOF_SECONDS):
            self._prove(self.proof)

    def check_now(self) -> None:
        """Before each write."""
        if self.proof:
            self._prove(self.proof)
        self.check()

    def _prove(self, proof: Proof) -> None:
        proof.check()
        now = time.monotonic()
        if self.job not in _proven:
            for job, last in list(_proven.items()):
                if now - last > _PROOF_SECONDS:
                    _proven.pop(job, None)
        _proven[self.job] = now

    def report(self, part: str, amount: float) -> None:
        """How much of a part of the job is done by now. A task that runs twice counts once."""
        if listener := _listeners.get(self.job):
            listener(part, amount)
        elif self._reported is None:  # a short task is counted when it is collected
            self._reported = time.monotonic()
        elif time.monotonic() - self._reported > self.report_seconds:
            self._reported = time.monotonic()
            if worker := current_worker():
                worker.log_event(_TOPIC, [self.job, part, amount])


def _hear(event: tuple[float, Any]) -> None:
    job, part, amount = event[1]
    if listener := _listeners.get(job):
        listener(part, amount)


@contextlib.contextmanager
def listen(
    runner: Runner, proof: Proof | None, on_progress: Callable[[float], None]
) -> Iterator[Heartbeat]:
    """`on_progress` gets what has been added."""
    job, lock, parts = uuid.uuid4().hex, threading.Lock(), dict[str, float]()

    def listener(part: str, amount: float) -> None:
        with lock:
            if (gain := amount - parts.get(part, 0)) > 0:
                parts[part] = amount
                on_progress(gain)

    _listeners[job] = listener
    try:
        if isinstance(runner, ClusterRunner) and runner.client not in _subscribed:
            runner.client.subscribe_topic(_TOPIC, _hear)
            _subscribed.add(runner.client)
        seconds = _REPORT_SECONDS + _REPORT_SECONDS_A_CORE * runner.cores
        yield Heartbeat(job, runner.remote, proof, seconds)
    finally:
        del _listeners[job]
