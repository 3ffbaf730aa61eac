"""A detached job, as any client sees it."""

import contextlib
import datetime
import os
import time
from typing import Any

from daskrecon.cluster.progress_bar import progress_bar
from daskrecon.data.stored import KINDS, open_result
from daskrecon.display import Described
from daskrecon.errors import InputError, JobError, warn
from daskrecon.files.exporting import is_store_name
from daskrecon.plans.options import Running
from daskrecon.service.access import Access
from daskrecon.service.registry import ACTIVE, Entry, ask
from daskrecon.stores.location import Location
from daskrecon.stores.root import read_root

_POLL_SECONDS = 0.1
_ENDINGS = {
    "cancelled": "it was cancelled; submit it again to continue",
    "interrupted": "the scheduler does not know it; submit it again to continue",
}


def store_for(out: Location) -> Location:
    """An output in another format keeps its store beside it, for `Job.result`."""
    return out if is_store_name(out) else Location(f"{out}.zarr")


def _from_store(name: str, out: Location) -> Entry:
    root = read_root(store_for(out)) or {}
    finished = bool(root.get("complete")) and out.exists()
    entry = {"name": name, "out": out.url, "store": store_for(out).url, "key": None}
    status = "finished" if finished else "interrupted"
    return entry | {"status": status, "progress": float(finished)}


class Job(Described):
    """A handle to a job on a scheduler. It may be dropped, and got again with `get_job`."""

    def __init__(self, access: Access, entry: Entry) -> None:
        self._access, self._entry = access, entry

    @property
    def name(self) -> str:
        return str(self._entry["name"])

    @property
    def out(self) -> str:
        """The output's absolute path or URL."""
        return str(self._entry["out"])

    @property
    def status(self) -> str:
        """ "preparing", "queued", "running" or "cancelling"; then "finished", "failed" or
        "cancelled"; or "interrupted" if it is unfinished and the scheduler has been restarted."""
        return str(self._current()["status"])

    @property
    def progress(self) -> float:
        """From 0 to 1."""
        return float(self._current()["progress"])

    @property
    def error(self) -> str | None:
        """Why it failed."""
        return self._current().get("error")

    def result(self, *, timeout: float | None = None, progress: bool | None = None) -> Any:
        """Wait for the `Result` or `Study`. The job's warnings and its error are raised here.

        After `timeout` seconds this raises TimeoutError, and the job goes on.
        """
        if self._entry["status"] in ACTIVE:
            with progress_bar(self.name, progress) as show:
                self._wait(timeout, show)
        entry = self._entry
        for message in entry.get("warnings", ()):
            warn(message)
        if entry["status"] != "finished":
            reason = entry.get("error") or _ENDINGS[entry["status"]]
            raise (InputError if entry.get("bad_input") else JobError)(f"job {self.name}: {reason}")
        return open_result(entry["store"])

    def cancel(self, *, timeout: float = 60.0) -> None:
        """Stop it, and wait that long for it. What it has saved is kept."""
        if self._entry["status"] in ACTIVE:
            with self._access.connected() as client:
                ask(client, "cancel", key=self._entry["key"])
            with contextlib.suppress(TimeoutError):
                self._wait(timeout, lambda share: None)

    def describe(self) -> dict[str, Any]:
        with contextlib.suppress(InputError):
            self._current()
        return self.last_seen()

    def last_seen(self) -> dict[str, Any]:
        """Internal: the facts, without asking the scheduler again."""
        entry = self._entry
        progress = f"{entry['progress']:.0%}"
        facts = {"name": self.name, "status": entry["status"], "progress": progress}
        if "submitted" in entry:
            submitted = datetime.datetime.fromtimestamp(entry["submitted"])
            facts |= {"work": entry["work"], "submitted": f"{submitted:%Y-%m-%d %H:%M:%S}"}
        facts["output"] = self.out
        return facts | {name: entry[name] for name in ("error", "warnings") if entry.get(name)}

    def _current(self) -> Entry:
        if self._entry["status"] in ACTIVE:
            with self._access.connected() as client:
                self._refresh(client)
        return self._entry

    def _refresh(self, client: Any) -> None:
        found = ask(client, "find", names=[self._entry["store"]])
        own = [entry for entry in found if entry["key"] == self._entry["key"]] or found
        self._entry = own[-1] if own else _from_store(self.name, Location(self.out))

    def _wait(self, timeout: float | None, show: Any) -> None:
        started = time.monotonic()
        with self._access.connected() as client:
            while True:
                try:
                    self._refresh(client)
                except (OSError, RuntimeError, AttributeError):  # the client has closed itself
                    raise JobError(
                        f"lost the scheduler while waiting for job {self.name}; ask for it again"
                    ) from None
                show(self._entry["progress"])
                if self._entry["status"] not in ACTIVE:
                    return
                if timeout is not None and time.monotonic() - started > timeout:
                    raise TimeoutError(f"job {self.name} is still {self._entry['status']}")
                time.sleep(_POLL_SECONDS)


def get_job(name: Any, *, client: Any = None, scheduler: str | None = None, tls: Any = None) -> Job:
    """A job by its name or by its output, which finds it after a scheduler's restart too.

    The scheduler is chosen as for `submit`.
    """
    access = Access.of(Running(client=client, scheduler=scheduler, tls=tls))
    out, name = Location.of(name), os.fspath(name)
    with access.connected() as connected:
        found = ask(connected, "find", names=[name]) or ask(connected, "find", names=[out.url])
        if found:
            return Job(access, found[-1])
        if (read_root(store_for(out)) or {}).get("kind") in KINDS:
            return Job(access, _from_store(name, out))
        latest = ", ".join(entry["name"] for entry in ask(connected, "find")[-10:])
    raise InputError(
        f"{access.address} knows no job {name}; give a job's name or its output. The latest are: "
        f"{latest or 'none'}"
    )


def list_jobs(*, client: Any = None, scheduler: str | None = None, tls: Any = None) -> list[Job]:
    """The jobs that a scheduler has had since it started, the oldest first."""
    access = Access.of(Running(client=client, scheduler=scheduler, tls=tls))
    with access.connected() as connected:
        return [Job(access, entry) for entry in ask(connected, "find")]
