"""A job's claim on its output: continue what is there, start afresh, or refuse."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from daskrecon.errors import InputError, JobError
from daskrecon.io.exporting import check_export, is_store_name
from daskrecon.io.lease import Lease
from daskrecon.io.location import Location, writing
from daskrecon.io.result_store import Record, ResultStore
from daskrecon.io.stores import WORK, check_target
from daskrecon.jobs.runner import Runner
from daskrecon.jobs.supervision import supervision


@dataclasses.dataclass(frozen=True)
class Claim:
    store: ResultStore
    lease: Lease
    fresh: bool
    complete: bool


class Target:
    """A file in another format is made from a store beside it, so that its job can resume too."""

    def __init__(self, out: Any, record: Record, overwrite: bool) -> None:
        self.location = self.store = Location.of(out)
        self._kind, self._overwrite = record.kind, overwrite
        if not is_store_name(self.location):
            check_export(self.location, record.images, overwrite)
            self.store = Location(f"{self.location}.partial.zarr")
        self.earlier = self._earlier()
        self.check_same(record, "specification")

    def _earlier(self) -> Record | None:
        root = check_target(self.store, self._kind)
        return None if root is None or self._overwrite else Record.from_json(root)

    def check_same(self, record: Record, *keys: str) -> None:
        """Refuse to continue an earlier job unless these notes of it are the same."""
        if self.earlier is None:
            return
        before, now = (
            {key: each.notes.get(key) for key in keys} for each in (self.earlier, record)
        )
        if difference := _first_difference(before, now):
            raise InputError(
                f"{self.store} holds the {self._kind} of another job ({difference}); pass "
                "--overwrite to replace it, or choose another output"
            )

    @contextlib.contextmanager
    def claim(self, runner: Runner, record: Record) -> Iterator[Claim]:
        was_there = self.store.exists()
        lease = Lease(self.store, supervision().owner)
        try:
            try:
                runner.everywhere(lease.proof.check)
            except JobError as error:
                raise InputError(str(error)) from None
            # Read again: another job may have written here since we first looked.
            self.earlier = self._earlier()
            self.check_same(record, "specification", "fingerprint")
        except BaseException:
            lease.release()
            if not was_there and self.store.names() == [WORK]:
                self.store.remove()
            raise
        store, notes = ResultStore(self.store, record), self.earlier.notes if self.earlier else {}
        try:
            if not notes.get("created"):
                with writing(self.store):
                    store.create()
            yield Claim(store, lease, not notes.get("created"), bool(notes.get("complete")))
        finally:
            lease.release()
        (self.store / WORK).remove()


def _first_difference(before: Any, now: Any, name: str = "") -> str | None:
    if before == now:
        return None
    if isinstance(before, dict) and isinstance(now, dict):
        keys = sorted(before.keys() | now.keys(), key=lambda key: (key != "name", key))
        found = (_first_difference(before.get(key), now.get(key), key) for key in keys)
        return next((difference for difference in found if difference), None)
    if name == "fingerprint":
        return "its input data differ"
    return f"its {name} was {before!s:.40}, and is now {now!s:.40}"
