"""Dealing a study's replicates out to whatever workers there are, with no rounds and no barrier."""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from dask import is_dask_collection

from daskrecon.cluster.runner import Piece, Runner
from daskrecon.data.scan import Scan
from daskrecon.plans.checkpoints import label
from daskrecon.plans.loading import loaded
from daskrecon.plans.replicates.moments import Moments, Parts, Tally, halves, merge
from daskrecon.plans.replicates.tasks import Ledger, Summary
from daskrecon.plans.task_size import Pace

# A task takes batches until it lasts this long; longer where its moments are large, since they are
# written and merged at about this rate.
_SECONDS, _BYTES_A_SECOND = 1.0, 4e6
# Files of moments that one task merges.
_FAN_IN = 16


class Dealer:
    def __init__(
        self, runner: Runner, ledger: Ledger, slab: Callable[[range], Any], *, continues: bool
    ) -> None:
        self._runner, self._ledger, self._slab, self._continues = runner, ledger, slab, continues
        self._shared, self._heartbeat = runner.share("method", ledger), ledger.batches.heartbeat
        self._name = f"{ledger.batches.recipes[0].method.name}-replicates"
        self._slabs: dict[range, Any] = {}
        self._tallies: dict[range, Tally] = {}
        self._waiting = collections.deque[range]()
        self._merges = collections.deque[Piece]()
        self._pace, self._left = Pace(runner, ledger.checkpoints.seconds), 0

    def run(self, spans: Sequence[range]) -> Iterator[tuple[range, Summary]]:
        self._recall(spans)
        for piece, (value, seconds) in self._runner.flow(self._next):
            span, run, computed = piece.tag
            if computed:
                self._heartbeat.report(label(span, run), len(span) * len(run))
                self._pace.note(seconds, math.ceil(len(run) / self._ledger.batch))
            if isinstance(value, Summary):
                del self._tallies[span], self._slabs[span]
                yield span, value
            else:
                self._add(span, run, value)

    def _recall(self, spans: Sequence[range]) -> None:
        ledger, counts = self._ledger, [0] * len(spans)
        if self._continues or ledger.extended:
            calls = ((self._shared, span) for span in spans)
            counts = self._runner.map("check-result", Ledger.count, calls)
        saved, done = ledger.saved_runs() if self._continues else {}, 0
        for span, count in zip(spans, counts, strict=True):
            tally = Tally(range(count, ledger.total), ledger.batch, saved.get(span, []))
            self._tallies[span] = tally
            self._waiting.append(span)
            self._left += len(tally.whole) - tally.recalled
            done += len(span) * (count + tally.recalled)
        self._heartbeat.report("recalled", done)

    def _next(self) -> Piece | None:
        if self._merges:
            return self._merges.popleft()
        if not self._waiting:
            return None
        tally = self._tallies[span := self._waiting[0]]
        if (parts := tally.complete()) is not None:
            return self._piece(self._waiting.popleft(), tally.whole, parts)
        run = tally.take(self._batches_a_task(span))
        self._left -= len(run)
        if tally.is_handed_out:
            self._waiting.popleft()
        return self._piece(span, run, None)

    def _batches_a_task(self, span: range) -> int:
        ledger = self._ledger
        size = 16 * math.prod(ledger.record.shape) * len(span) / ledger.record.all_slices
        return self._pace.units(self._left / ledger.batch, max(_SECONDS, size / _BYTES_A_SECOND))

    def _add(self, span: range, run: range, moments: Moments | None) -> None:
        tally = self._tallies[span]
        if not (ready := tally.add(run, moments, _FAN_IN if moments is None else 2)):
            return
        longer, parts = ready
        if moments is not None:
            # They are here already, and merging them takes less than sending them.
            parts = {longer: (merged := self._merged(longer, parts))}
            if longer != tally.whole:
                return self._add(span, longer, merged)
        self._merges.append(self._piece(span, longer, parts))

    def _merged(self, run: range, parts: Parts) -> Moments:
        return parts.get(run) or merge(
            *(self._merged(half, parts) for half in halves(run, self._ledger.batch))
        )

    def _for_many_tasks(self, slab: Any) -> Any:
        """A graph may be costly, and is run once. A part of a file is simply read by each."""
        is_whole = isinstance(slab, Scan) and slab.geometry.extent is None
        if is_whole and any(map(is_dask_collection, slab.layers.values())):
            return self._runner.derive("scan", loaded, slab)
        return self._runner.share("scan", slab)

    def _piece(self, span: range, run: range, parts: Parts | None) -> Piece:
        """Without `parts`, the run is to be computed."""
        is_last = run == self._tallies[span].whole
        if span not in self._slabs:
            slab = self._slab(span)
            self._slabs[span] = slab if is_last else self._for_many_tasks(slab)
        return Piece(
            self._name if parts is None else "summarize" if is_last else "save-sums",
            Ledger.finish if is_last else Ledger.run,
            (self._shared, self._slabs[span], span, run, parts or {}),
            (span, run, parts is None),
            functools.partial(self._ledger.checkpoints.latest, label(span, run)),
        )
