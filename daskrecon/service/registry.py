"""The list of detached jobs, which the scheduler keeps in its memory.

It is a convenience: what a job has done is in its store, and outlasts the list.
"""

import time
from typing import Any

from distributed import SchedulerPlugin

ACTIVE = ("preparing", "queued", "running", "cancelling")
MOST_ENDED = 1000
Entry = dict[str, Any]


class Registry(SchedulerPlugin):
    name = "daskrecon-jobs"
    idempotent = True

    def start(self, scheduler: Any) -> None:
        self._jobs: dict[str, Entry] = {}
        self._active: dict[str, Entry] = {}  # by the key of the task that drives it
        self._scheduler = scheduler
        scheduler.handlers["daskrecon_jobs"] = self.handle

    def handle(self, action: str, fields: dict[str, Any]) -> Any:
        return getattr(self, f"_{action}")(**fields)

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if key in self._active and finish in ("erred", "forgotten"):
            error = (
                "its workers died under it; submit it again to continue, or give them more memory"
            )
            self._update(key, status="failed", error=error)

    def remove_client(self, scheduler: Any, client: str) -> None:
        for key, entry in list(self._active.items()):
            if entry["client"] == client and key not in scheduler.tasks:
                self._update(key, status="failed", error="its client left before it was submitted")

    def _open(self, entry: Entry) -> Entry:
        """The new entry; or the active one that has its name or its output."""
        for other in self._active.values():
            if other["name"] == entry["name"] or other["store"] == entry["store"]:
                return other
        entry = entry | {"status": "preparing", "progress": 0.0, "submitted": time.time()}
        self._jobs.pop(entry["name"], None)
        self._jobs[entry["name"]] = self._active[entry["key"]] = entry
        ended = [name for name, each in self._jobs.items() if each["status"] not in ACTIVE]
        for name in ended[:-MOST_ENDED]:
            del self._jobs[name]
        return entry

    def _update(self, key: str, worker: str | None = None, **changes: Any) -> Entry | None:
        """None tells a driver that the job is no longer its own."""
        entry = self._active.get(key)
        runs_on = getattr(self._scheduler.tasks.get(key), "processing_on", None)
        if entry is None or (worker and (runs_on is None or runs_on.address != worker)):
            return None
        status = changes.pop("status", entry["status"])
        if entry["status"] == "cancelling" and status != "finished":
            status, changes = ("cancelling" if status in ACTIVE else "cancelled"), {}
        if changes.get("progress", 0) > entry["progress"] and runs_on is not None:
            # The job gets on, so its driver is not to blame for the deaths that it has met.
            self._scheduler.tasks[key].suspicious = 0
        elif status in ACTIVE:
            changes.pop("progress", None)
        entry.update(changes, status=status)
        if status not in ACTIVE:
            entry["ended"] = time.time()
            del self._active[key]
        return entry

    def _holds(self, key: str) -> bool:
        """Whether the job would go on without its client."""
        wanting = getattr(self._scheduler.tasks.get(key), "who_wants", None) or ()
        return any(each.client_key == "fire-and-forget" for each in wanting)

    def _cancel(self, key: str) -> None:
        if key in self._active:
            self._active[key]["status"] = "cancelling"

    def _find(self, names: list[str] | None = None) -> list[Entry]:
        """All of them, or those with one of these names or outputs; the oldest first."""
        return [
            entry
            for entry in self._jobs.values()
            if names is None or {entry["name"], entry["out"], entry["store"]} & {*names}
        ]


def ask(client: Any, action: str, **fields: Any) -> Any:
    return client.sync(client.scheduler.daskrecon_jobs, action=action, fields=fields)
