"""Which workers a cluster has just now, and which of them have fallen silent."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from daskrecon.cluster.runner import STOPPED
from daskrecon.errors import JobError

# A worker's heart beats every 5 s at the slowest. dask itself waits five minutes for one.
SILENCE_SECONDS = 20.0
_ANSWER_SECONDS = 4.0
_LOOK_SECONDS, _LOOK_SECONDS_A_WORKER = 0.25, 0.01
# An empty cluster is mentioned after this long. A nanny restarts its worker sooner.
_EMPTY_SECONDS = 5.0
# A question goes to every worker of a cluster as small as this, and else to one on each machine.
_ASKED_ONE_BY_ONE = 16


class Roster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self.workers: dict[str, dict[str, Any]] = {}  # that are well, by address
        self.silent: set[str] = set()
        # When those that did not answer a question were last heard of.
        self._unanswered: dict[str, float] = {}
        self._due, self._empty_since, self._said = 0.0, time.monotonic(), False
        self.look()

    @property
    def cores(self) -> int:
        return sum(worker["nthreads"] for worker in self.workers.values())

    def look(self, *, now: bool = False) -> bool:
        """Ask the scheduler again, if that is due."""
        if time.monotonic() < self._due and not now:
            return False
        try:
            found = self._client.scheduler_info(n_workers=-1)["workers"]
        except (OSError, RuntimeError, KeyError):
            found = None
        if found is None or self._client.status != "running":
            raise JobError(STOPPED)
        # By the scheduler's clock, which need not agree with ours.
        latest = max((worker["last_seen"] for worker in found.values()), default=0)
        self.silent = {
            address
            for address, worker in found.items()
            if latest - (seen := worker["last_seen"]) > SILENCE_SECONDS
            or (seen == self._unanswered.get(address) and latest - seen > _ANSWER_SECONDS / 2)
        }
        self.workers = {at: found[at] for at in sorted(found.keys() - self.silent)}
        self._due = time.monotonic() + _LOOK_SECONDS + _LOOK_SECONDS_A_WORKER * len(found)
        self._mention_emptiness()
        return True

    def _mention_emptiness(self) -> None:
        if self.workers:
            self._empty_since, self._said = time.monotonic(), False
        elif time.monotonic() - self._empty_since > _EMPTY_SECONDS and not self._said:
            self._said = True
            logging.getLogger("daskrecon").warning(
                "the cluster at %s has no workers; waiting for one, however long that takes",
                self._client.scheduler.address,
            )

    def wait_for_a_worker(self) -> None:
        if self.workers:
            return
        # An adaptive cluster starts workers only when it has a task.
        bait = self._client.submit(int, pure=False)
        try:
            while not self.workers:
                time.sleep(_LOOK_SECONDS / 2)
                self.look()
        finally:
            bait.release()

    def ask(self, function: Callable[[], Any]) -> dict[str, Any]:
        """Each answer, or the exception that it raised, from those that reply in time."""
        asked = list(self.workers)
        if len(asked) > _ASKED_ONE_BY_ONE:
            asked = list({worker["host"]: at for at, worker in self.workers.items()}.values())
        answers = self._client.sync(self._answers, function, asked)
        if missing := set(asked) - answers.keys():
            self._unanswered |= {at: self.workers[at]["last_seen"] for at in missing}
            self.look(now=True)
        return dict(answers)

    async def _answers(self, function: Callable[[], Any], asked: list[str]) -> dict[str, Any]:
        # A local function travels by value. In a thread, a hung mount does not stop the worker.
        async def in_a_thread() -> Any:
            import asyncio

            return await asyncio.to_thread(function)

        answers: dict[str, Any] = {}

        async def ask_one(address: str) -> None:
            try:
                found = await self._client.run(in_a_thread, workers=[address], on_error="return")
            except (OSError, RuntimeError):
                return
            # One that cannot be reached has left, and the scheduler will drop it.
            if not isinstance(found[address], OSError):
                answers.update(found)

        if calls := [asyncio.ensure_future(ask_one(address)) for address in asked]:
            for call in (await asyncio.wait(calls, timeout=_ANSWER_SECONDS))[1]:
                call.cancel()
        return answers
