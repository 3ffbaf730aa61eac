"""A task's line to its job: progress goes out, and the word to stop comes in."""

import contextlib
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from daskrecon.errors import JobError
from daskrecon.io.lease import Proof
from daskrecon.jobs.memory import current_worker
from daskrecon.jobs.runner import ClusterRunner, Runner

_TOPIC = "daskrecon-progress"
_REPORT_SECONDS, _LOOK_SECONDS = 0.25, 1.0

# The jobs that this process drives, and what each does with news of progress.
_listeners: dict[str, Callable[[float], None]] = {}
_subscribed: weakref.WeakSet[Any] = weakref.WeakSet()


@dataclass
class Pulse:
    job: str
    remote: bool
    proof: Proof | None
    _looked: float = 0.0
    _reported: float = 0.0
    _unreported: float = 0.0

    def check(self) -> None:
        """Raise if the job is over. Cheap enough to call before each projection."""
        if not self.remote and self.job not in _listeners:
            raise JobError("the job was stopped")
        if abs(time.monotonic() - self._looked) > _LOOK_SECONDS:
            self.check_now()

    def check_now(self) -> None:
        self._looked = time.monotonic()
        if self.remote and (worker := current_worker()):
            with contextlib.suppress(KeyError, AttributeError):
                if worker.state.tasks[worker.get_current_task()].state == "cancelled":
                    raise JobError("the job was stopped")
        if self.proof:
            self.proof.check()

    def advance(self, amount: float, *, last: bool = False) -> None:
        if listener := _listeners.get(self.job):
            listener(amount)
        elif worker := current_worker():
            self._unreported += amount
            if last or abs(time.monotonic() - self._reported) > _REPORT_SECONDS:
                worker.log_event(_TOPIC, [self.job, self._unreported])
                self._reported, self._unreported = time.monotonic(), 0.0


def _hear(event: tuple[float, Any]) -> None:
    job, amount = event[1]
    if listener := _listeners.get(job):
        listener(amount)


@contextlib.contextmanager
def listen(
    runner: Runner, proof: Proof | None, on_progress: Callable[[float], None]
) -> Iterator[Pulse]:
    job, lock = uuid.uuid4().hex, threading.Lock()

    def listener(amount: float) -> None:
        with lock:
            on_progress(amount)

    _listeners[job] = listener
    try:
        if isinstance(runner, ClusterRunner) and runner.client not in _subscribed:
            runner.client.subscribe_topic(_TOPIC, _hear)
            _subscribed.add(runner.client)
        yield Pulse(job, runner.remote, proof)
    finally:
        del _listeners[job]
