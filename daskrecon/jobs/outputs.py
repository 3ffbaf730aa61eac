"""Where tasks put what they finish: straight into a store, or back into the client's hands."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array, volume_from_lanes
from daskrecon.errors import InputError, JobError
from daskrecon.io.location import Location, writing
from daskrecon.io.result_store import ResultStore
from daskrecon.io.stores import WORK
from daskrecon.jobs.pulse import Pulse
from daskrecon.solvers.loop import Run

UNFILTERED = f"{WORK}/unfiltered"
_HISTORY = "history."


def label(span: range) -> str:
    return f"{span.start}-{span.stop}"


def _numbers(folder: Location) -> list[list[int]]:
    names = (name for name in folder.names() if re.fullmatch(r"[\d-]+\.npz", name))
    return [[int(part) for part in name[:-4].split("-")] for name in names]


def history_arrays(history: Mapping[str, Any]) -> dict[str, Array]:
    return {name: np.array(rows, np.float64) for name, rows in history.items()}


@dataclass(frozen=True)
class Finished:
    """What the client gets of a slab. It has no images if they went into a store."""

    span: range
    images: dict[str, Array]
    history: dict[str, Array]


@dataclass(frozen=True)
class Output:
    """Without a store, there are no checkpoints. With one, every write is safe to repeat.

    If `unfiltered`, the main image waits in the work group to be smoothed across the slices.
    """

    store: ResultStore | None
    pulse: Pulse
    checkpoint_seconds: float
    unfiltered: bool = False

    def finish(
        self, span: range, lanes: Mapping[str, Array], history: Mapping[str, Any]
    ) -> Finished:
        for values in lanes.values():
            if not np.isfinite(values).all():
                raise JobError(
                    f"slices {span.start}:{span.stop} overflowed; look for extreme values in the "
                    "scan, or in the options"
                )
        images = {name: volume_from_lanes(values) for name, values in lanes.items()}
        tables = history_arrays(history)
        if self.store is None:
            return Finished(span, images, tables)
        self.pulse.check_now()
        with writing(self.store.location):
            for name, values in images.items():
                self.store.write(self._array(name), span, values)
            # The mark goes last: slices without one are computed again.
            (self._work / "done" / f"{label(span)}.npz").write_arrays(tables)
        self.drop_states(span)
        return Finished(span, {}, tables)

    def marked_spans(self) -> list[range]:
        return [range(*ends) for ends in _numbers(self._work / "done")] if self.store else []

    def recall(self, span: range) -> Finished | None:
        """A slab that is marked as done, if it still reads back whole."""
        assert self.store is not None
        try:
            for name in self.store.record.images:
                self.store.read(self._array(name), span)
        except InputError:
            return None
        history = (self._work / "done" / f"{label(span)}.npz").read_arrays()
        return None if history is None else Finished(span, {}, history)

    def saved_iterations(self) -> dict[range, set[int]]:
        saved: dict[range, set[int]] = {}
        for start, stop, iteration in _numbers(self._work / "state") if self.store else ():
            saved.setdefault(range(start, stop), set()).add(iteration)
        return saved

    def save_state(self, span: range, run: Run) -> None:
        assert self.store is not None
        self.pulse.check_now()
        history = {_HISTORY + name: rows for name, rows in history_arrays(run.history).items()}
        with writing(self.store.location):
            self._state(span, run.iteration).write_arrays(run.state | history)

    def load_state(self, span: range, iteration: int) -> Run | None:
        arrays = self._state(span, iteration).read_arrays()
        if arrays is None:
            return None
        names = [name for name in arrays if name.startswith(_HISTORY)]
        history = {name.removeprefix(_HISTORY): list(arrays.pop(name)) for name in names}
        return Run(arrays, iteration, history)

    def drop_states(self, span: range, keep: int | None = None) -> None:
        for iteration in self.saved_iterations().get(span, set()) - {keep}:
            self._state(span, iteration).remove()

    @property
    def _work(self) -> Location:
        assert self.store is not None
        return self.store.location / WORK

    def _state(self, span: range, iteration: int) -> Location:
        return self._work / "state" / f"{label(span)}-{iteration}.npz"

    def _array(self, name: str) -> str:
        return UNFILTERED if self.unfiltered and name == "image" else name
