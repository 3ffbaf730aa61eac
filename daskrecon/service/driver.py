"""The task that runs a detached job. If its worker is lost, it is run again and continues."""

import contextlib
import logging
import threading
from dataclasses import dataclass
from typing import Any

import distributed

from daskrecon.cluster.unattended import Supervision, supervised
from daskrecon.cluster.worker import return_freed_memory
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, JobError, kept_warnings
from daskrecon.jobs.reconstruct import reconstruct
from daskrecon.jobs.replicate import replicate
from daskrecon.jobs.system_matrix import SystemMatrix
from daskrecon.service.registry import ask
from daskrecon.solvers.base import Method
from daskrecon.stores.location import Location

_REPORT_SECONDS = 0.25
_MOST_TEXT = 2000
# A worker's jobs share its client. dask would hand it to a second one while it is still connecting.
_connecting = threading.Lock()


@dataclass(frozen=True, repr=False)
class Driver:
    key: str
    scan: Scan
    method: Method
    matrix: SystemMatrix | None
    options: dict[str, Any]  # of `replicate` if they hold replicates, else of `reconstruct`
    store: Location
    export: Location | None
    staged: Location

    def __call__(self) -> None:
        # It mostly waits, so it gives its thread's place to the tasks that it waits for.
        distributed.secede()
        with _connecting:
            client, worker = distributed.get_client(), distributed.get_worker().address
        watcher, warnings = Supervision(self.key), list[str]()

        def report(**changes: Any) -> Any:
            return ask(client, "update", key=self.key, worker=worker, **changes)

        if (entry := report(status="running")) is None:
            return
        ending: dict[str, Any] = {"status": "cancelled"}
        if entry["status"] == "running":
            supervised.set(watcher)
            kept_warnings.set(warnings)
            with _watched(watcher, report):
                ending = self._attempt(client)
        # A service's workers live long, and would each keep the most that any job had used.
        return_freed_memory()
        if report() is not None:
            self.staged.remove()
            report(warnings=warnings[:100], **ending)

    def _attempt(self, client: Any) -> dict[str, Any]:
        overwrite = self.options["overwrite"]
        options = self.options | {"client": client}
        run: Any = replicate if "replicates" in options else reconstruct
        try:
            result = run(self.scan, self.method, out=self.store, matrix=self.matrix, **options)
            if self.export and (overwrite or not self.export.exists()):
                result.save(self.export, overwrite=overwrite)
        except (InputError, JobError) as error:
            failure = {"error": str(error)[:_MOST_TEXT], "bad_input": isinstance(error, InputError)}
        except Exception as error:
            logging.getLogger(__name__).exception("job %s failed", self.key)
            failure = {"error": f"{type(error).__name__}: {error}"[:_MOST_TEXT]}
        else:
            return {"status": "finished", "progress": 1.0}
        return {"status": "failed"} | failure


@contextlib.contextmanager
def _watched(watcher: Supervision, report: Any) -> Any:
    """Sends the progress to the scheduler, whose answer says whether to stop."""
    over = threading.Event()

    def watch() -> None:
        while not over.wait(_REPORT_SECONDS):
            with contextlib.suppress(OSError):
                entry = report(**{"progress": watcher.progress} if watcher.progress else {})
                if entry is None or entry["status"] == "cancelling":
                    for brake in watcher.brakes:
                        brake()

    thread = threading.Thread(target=watch, name="daskrecon-watch", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
