"""The tasks of a study: a run of replicates, a merge of runs, and a slab's statistics."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.data.scan import Scan
from daskrecon.lazy.arrays import computed
from daskrecon.lazy.retrying import writing
from daskrecon.plans.checkpoints import Checkpoints, TaskCheckpoints, label, numbers_in
from daskrecon.plans.loading import loaded
from daskrecon.plans.replicates.batches import Batches
from daskrecon.plans.replicates.moments import Moments, Parts, halves, merge
from daskrecon.stores.location import Location
from daskrecon.stores.results import MOMENTS, Record, ResultStore


@dataclass(frozen=True)
class Summary:
    """What the client gets of a finished slab. It has no images if they went into a store."""

    images: dict[str, Array]
    roi_sums: Array
    roi_sizes: Array


class Outcome(NamedTuple):
    value: Moments | Summary | None  # None, if the moments went into the store
    seconds: float


def _load(file: Location) -> Moments | None:
    arrays = file.read_arrays()
    return None if arrays is None else Moments(**arrays)


@dataclass(frozen=True)
class Ledger:
    """A store keeps each slab's moments for good, so that the study can be extended.

    Each task first looks for its own file, and computes again any part that it finds missing.
    """

    record: Record
    batches: Batches
    batch: int
    checkpoints: Checkpoints
    store: ResultStore | None
    extended: Location | None  # the finished study that this one adds to

    @property
    def total(self) -> int:
        return int(self.record.notes["replicates"])

    def saved_runs(self) -> dict[range, list[range]]:
        """By slab."""
        runs: dict[range, list[range]] = {}
        for start, stop, first, last in numbers_in(self._runs):
            runs.setdefault(range(start, stop), []).append(range(first, last))
        return runs

    def count(self, span: range) -> int:
        """The replicates that a slab had when an earlier job finished it."""
        earlier = self._earlier(span)
        return earlier.count if earlier else 0

    def run(self, slab: Scan, span: range, run: range, parts: Parts) -> Outcome:
        """Compute a run's moments, or merge them from its `parts`."""
        self.batches.heartbeat.check()
        file = self._file(span, run) if self.store else None
        if file and _load(file):
            return Outcome(None, 0)
        began, checkpoints = time.monotonic(), self._trail(span, run)
        moments = self._moments(slab if parts else loaded(slab), span, run, parts, checkpoints, run)
        if file is None:
            return Outcome(moments, time.monotonic() - began)
        self.batches.heartbeat.check_now()
        with writing(file):
            file.write_arrays(vars(moments))
        self._tidy(span, parts, checkpoints)
        return Outcome(None, time.monotonic() - began)

    def finish(self, slab: Scan, span: range, run: range, parts: Parts) -> Outcome:
        """`run` is all that the slab still needs."""
        self.batches.heartbeat.check()
        began, moments, checkpoints = time.monotonic(), self._earlier(span), None
        slab = slab if parts or not run else loaded(slab)
        if moments is None or moments.count != self.total:
            if run.start and (moments is None or moments.count != run.start):
                moments = self._moments(slab, span, range(run.start), {}, None, run)
            if run:
                checkpoints = self._trail(span, run)
                added = self._moments(slab, span, run, parts, checkpoints, run)
                moments = merge(moments, added) if moments and run.start else added
        assert moments is not None
        summary = self._summarize(slab, span, moments)
        self._tidy(span, parts, checkpoints)
        return Outcome(summary, time.monotonic() - began)

    def _moments(
        self,
        slab: Scan,
        span: range,
        run: range,
        parts: Parts,
        checkpoints: TaskCheckpoints | None,
        task: range,
    ) -> Moments:
        if run in parts and (found := parts[run] or _load(self._file(span, run))):
            return found
        if len(run) > self.batch:
            each = (
                self._moments(slab, span, h, parts, None, task) for h in halves(run, self.batch)
            )
            return merge(*each)
        moments = self.batches.run(slab, run, checkpoints)
        if not parts:
            self.batches.heartbeat.report(label(span, task), len(span) * (run.stop - task.start))
        return moments

    def _trail(self, span: range, run: range) -> TaskCheckpoints | None:
        """Batches share a task only if they are short, and then need no checkpoints."""
        return (
            TaskCheckpoints(self.checkpoints, label(span, run)) if len(run) <= self.batch else None
        )

    def _tidy(self, span: range, parts: Parts, checkpoints: TaskCheckpoints | None) -> None:
        if checkpoints:
            checkpoints.drop()
        for run in parts if self.store else ():
            self._file(span, run).remove()

    def _earlier(self, span: range) -> Moments | None:
        own = self.store and self.store.unfinished(MOMENTS)
        for place in own, self.extended and self.extended / MOMENTS:
            moments = _load(place / f"{label(span)}.npz") if place else None
            if moments and moments.count <= self.total:
                return moments
        return None

    def _summarize(self, slab: Scan, span: range, moments: Moments) -> Summary:
        images = {"mean": moments.mean, "std": np.sqrt(moments.squares / (moments.count - 1))}
        if "truth" in slab.layers:
            bias = moments.mean - computed(slab.layers["truth"])
            images |= {"bias": bias, "rmse": np.sqrt(bias**2 + moments.squares / moments.count)}
        images = {
            name: plain(each if self.record.sweep else each[0]) for name, each in images.items()
        }
        sizes = np.zeros(0)
        if "rois" in slab.layers:
            masks = computed(slab.layers["rois"])
            sizes = masks.sum(axis=(0, 1, 2), dtype=np.float64) * (slab.slices / len(masks))
        if self.store is None:
            return Summary(images, moments.roi_sums, sizes)
        self.batches.heartbeat.check_now()
        with writing(self.store.location):
            (self.store.unfinished(MOMENTS) / f"{label(span)}.npz").write_arrays(vars(moments))
            for name, values in images.items():
                self.store.write(name, span, values)
        return Summary({}, moments.roi_sums, sizes)

    @property
    def _runs(self) -> Location:
        assert self.store is not None
        return self.store.private / "sums"

    def _file(self, span: range, run: range) -> Location:
        return self._runs / f"{label(span, run)}.npz"
