"""Solvers' states in a job's store: numbered files, of which none is ever rewritten in part."""

import re
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.cluster.heartbeats import Heartbeat
from daskrecon.lazy.retrying import writing
from daskrecon.solvers.loop import Run
from daskrecon.stores.location import Location

_HISTORY = "history."


def label(*spans: range) -> str:
    return "-".join(f"{span.start}-{span.stop}" for span in spans)


def numbers_in(folder: Location) -> list[list[int]]:
    """Of each file that is named like a label."""
    names = (name for name in folder.names() if re.fullmatch(r"\d+(-\d+)*\.npz", name))
    return [[int(part) for part in name[:-4].split("-")] for name in names]


def history_arrays(history: Mapping[str, Any]) -> dict[str, Array]:
    return {name: np.array(rows, np.float64) for name, rows in history.items()}


def packed(run: Run) -> dict[str, Array]:
    return run.state | {_HISTORY + name: rows for name, rows in history_arrays(run.history).items()}


def unpacked(arrays: dict[str, Array], iteration: int) -> Run:
    names = [name for name in arrays if name.startswith(_HISTORY)]
    history = {name.removeprefix(_HISTORY): list(arrays.pop(name)) for name in names}
    return Run(arrays, iteration, history)


@dataclass(frozen=True)
class Checkpoints:
    """Without a `folder`, nothing is saved."""

    folder: Location | None
    heartbeat: Heartbeat
    seconds: float
    job: str  # signs them, so that a straggler's of another job are passed over

    def saved(self) -> dict[str, set[int]]:
        """The numbers that each label has."""
        saved: dict[str, set[int]] = {}
        for *ends, number in numbers_in(self.folder) if self.folder else ():
            saved.setdefault("-".join(map(str, ends)), set()).add(number)
        return saved

    def latest(self, name: str) -> int | None:
        return max(self.saved().get(name, ()), default=None)

    def save(self, name: str, number: int, arrays: Mapping[str, Array]) -> None:
        self.heartbeat.check_now()
        with writing(self.folder):
            self._file(name, number).write_arrays(arrays, self.job)

    def load(self, name: str, number: int) -> dict[str, Array] | None:
        return self._file(name, number).read_arrays(self.job)

    def drop(self, name: str, numbers: Iterable[int]) -> None:
        for number in numbers:
            self._file(name, number).remove()

    def _file(self, name: str, number: int) -> Location:
        assert self.folder is not None
        return self.folder / f"{name}-{number}.npz"


class TaskCheckpoints:
    """One task's checkpoints. A task whose worker died goes on from where that one got to."""

    def __init__(self, checkpoints: Checkpoints, name: str) -> None:
        self._checkpoints, self._name = checkpoints, name
        self._numbers, self._saved_at = checkpoints.saved().get(name, set()), time.monotonic()

    def resume(self) -> tuple[int, dict[str, Array]] | None:
        for number in sorted(self._numbers, reverse=True):
            if (arrays := self._checkpoints.load(self._name, number)) is not None:
                return number, arrays
        return None

    def is_due(self) -> bool:
        checkpoints = self._checkpoints
        return bool(checkpoints.folder) and time.monotonic() - self._saved_at >= checkpoints.seconds

    def save(self, number: int, arrays: Mapping[str, Array]) -> None:
        self._checkpoints.save(self._name, number, arrays)
        self._checkpoints.drop(self._name, self._numbers - {number})
        self._numbers, self._saved_at = {number}, time.monotonic()

    def drop(self) -> None:
        """Once what they led to is safe."""
        self._checkpoints.drop(self._name, self._numbers)
