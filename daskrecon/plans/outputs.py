"""Where tasks put what they finish: straight into a store, or back into the client's hands."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array, volume_from_lanes
from daskrecon.cluster.heartbeats import Heartbeat
from daskrecon.errors import InputError, JobError
from daskrecon.lazy.retrying import writing
from daskrecon.plans.checkpoints import Checkpoints, history_arrays, label, numbers_in
from daskrecon.stores.location import Location
from daskrecon.stores.results import ResultStore
from daskrecon.stores.root import WORK

UNFILTERED = f"{WORK}/unfiltered"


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
    heartbeat: Heartbeat
    checkpoint_seconds: float
    unfiltered: bool = False

    @property
    def checkpoints(self) -> Checkpoints:
        folder = self.store.location / WORK / "state" if self.store else None
        job = self.store.job if self.store else ""
        return Checkpoints(folder, self.heartbeat, self.checkpoint_seconds, job)

    def finish(
        self, span: range, lanes: Mapping[str, Array], history: Mapping[str, Any]
    ) -> Finished:
        if not all(np.isfinite([each.min(), each.max()]).all() for each in lanes.values()):
            raise JobError(
                f"slices {span.start}:{span.stop} overflowed; look for extreme values in the "
                "scan, or in the options"
            )
        tables = history_arrays(history)
        if self.store is None:
            images = {name: volume_from_lanes(values) for name, values in lanes.items()}
            return Finished(span, images, tables)
        self.heartbeat.check_now()
        with writing(self.store.location):
            for name, values in lanes.items():
                self.store.write(self._array(name), span, volume_from_lanes(values))
            # The mark goes last: slices without one are computed again.
            (self._marks / f"{label(span)}.npz").write_arrays(tables, self.store.job)
        return Finished(span, {}, tables)

    def marked_spans(self) -> list[range]:
        return [range(*ends) for ends in numbers_in(self._marks)]

    def recall(self, span: range) -> Finished | None:
        """A slab that is marked as done, if it still reads back whole."""
        if not self.store:
            return None
        if (history := (self._marks / f"{label(span)}.npz").read_arrays(self.store.job)) is None:
            return None
        try:
            for name in self.store.record.images:
                self.store.read(self._array(name), span)
        except InputError:
            return None
        return Finished(span, {}, history)

    @property
    def _marks(self) -> Location:
        assert self.store is not None
        return self.store.location / WORK / "done"

    def _array(self, name: str) -> str:
        return UNFILTERED if self.unfiltered and name == "image" else name
