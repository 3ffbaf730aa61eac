"""A job's claim on its output: continue what is there, start afresh, or refuse."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from daskrecon.cluster.runner import Runner
from daskrecon.cluster.unattended import supervision
from daskrecon.cluster.versions import build
from daskrecon.errors import InputError, JobError
from daskrecon.files.exporting import check_export, is_store_name
from daskrecon.stores.input_files import InputFiles
from daskrecon.stores.location import Location
from daskrecon.stores.results import Record, ResultStore
from daskrecon.stores.root import FORMAT_VERSION
from daskrecon.stores.writer import Root, StoreWriter, check_target, roots_at

_OLDER_RECORD = ", though an earlier release recorded lists, beds and sums of frames otherwise"


class Target:
    """A file in another format is made from a store beside it, so that its job can resume too.

    Attributes
    ----------
    earlier : the record of the same job, finished or begun, that this one builds on
    is_done : whether that is finished, and nothing is to be added
    continues : whether that has been begun, and its work is to be kept
    extends : whether a finished study is to grow
    """

    def __init__(self, out: Any, record: Record, overwrite: bool, inputs: InputFiles) -> None:
        self.location = self.store = Location.of(out)
        self._record, self._overwrite, self._owner = record, overwrite, supervision().owner
        if not is_store_name(self.location):
            check_export(self.location, record.images, record.facts.frames, overwrite, inputs)
            self.store = Location(f"{self.location}.partial.zarr")
        inputs.protect(self.store)
        self.writer = StoreWriter(self.store, self._owner)
        self._choose(*roots_at(self.store, check_target(self.store, record.kind)))

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        with self.writer:
            # Again: another job may have written here since we first looked.
            self.settle(self._record)
            yield

    def check_visible(self, runner: Runner) -> None:
        try:
            runner.everywhere(self.writer.lease.proof.check)
        except JobError as error:
            raise (error if isinstance(error, OSError) else InputError(str(error))) from None

    def settle(self, record: Record) -> None:
        """Decide anew, with what is now known of the job."""
        self._record = record
        self._choose(self.writer.finished, self.writer.begun)

    def begin(self, record: Record, more: Sequence[str] = ()) -> ResultStore:
        """The store that tasks write to, with `more` images beside the record's."""
        notes = {"build": build(), "extends": self.extends}
        self.writer.begin(record.kind, record.to_json() | notes, afresh=not self.continues)
        owned = {"job": self._owner} if self._owner else {}
        record = dataclasses.replace(record, notes=record.notes | owned)
        return ResultStore.create(self.writer.place, record, more)

    def finished_store(self) -> ResultStore:
        assert self.writer.finished is not None
        return ResultStore.open(self.store, self.writer.finished)

    def _choose(self, finished: Root | None, begun: Root | None) -> None:
        if self._overwrite:
            # What was finished before is to go. What this very call has done, or begun, is kept.
            own = self.writer.just_moved or (
                self._owner and (finished or {}).get("job") == self._owner
            )
            if finished and (not own or self._difference(finished) or self._growth(finished)):
                finished = None
            if begun and (begun.get("build") != build() or begun.get("extends")):
                begun = None
        self.continues = begun is not None and not self._difference(begun)
        same = finished is not None and not self._difference(finished)
        if (there := finished or begun) and not (same or self.continues or self._overwrite):
            is_older = there.get("format_version", FORMAT_VERSION) < FORMAT_VERSION
            raise InputError(
                f"{self.store} holds the {there['kind']} of another job "
                f"({self._difference(there)}{_OLDER_RECORD * is_older}); pass --overwrite to "
                "replace it, or choose another output"
            )
        growth = self._growth(finished) if finished and same else None
        # An extension may be cut short, since the study that it extends is safe.
        first_try = begun if self.continues and not finished and not self._overwrite else None
        if (study := finished if same else first_try) and self._growth(study) < 0:
            raise InputError(
                f"{self.store} holds a study of {study['replicates']} replicates, which can "
                "grow but not shrink; ask for at least as many, or pass --overwrite"
            )
        self.is_done, self.extends = growth == 0, bool(growth)
        # A draft that was to replace the study has sums of its own, which are left as they are.
        if begun and self.continues and self.extends and not begun.get("extends"):
            self.extends = False
        root = begun if self.continues and not self.is_done else finished if same else None
        self.earlier = None if root is None else Record.from_json(root)

    def _difference(self, root: Root) -> str | None:
        notes = self._record.notes
        now = {key: notes[key] for key in ("specification", "fingerprint") if key in notes}
        return _first_difference({key: root.get(key) for key in now}, now)

    def _growth(self, root: Root) -> int:
        return int(self._record.notes.get("replicates", 0) - root.get("replicates", 0))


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
