"""Statistics of runs of a slab's replicates, and the one order in which they are merged."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from daskrecon.arrays import Array


@dataclass(frozen=True)
class Moments:
    """Float64, with a first axis for the variants of the method."""

    mean: Array  # (variant, slice, y, x)
    squares: Array  # the sum of squared deviations from the mean
    roi_sums: Array  # (variant, replicate, region), within this slab

    @property
    def count(self) -> int:
        return int(self.roi_sums.shape[1])


def merge(earlier: Moments, later: Moments) -> Moments:
    """Chan's update, which does not cancel as a sum of squares would."""
    gap, share = later.mean - earlier.mean, later.count / (earlier.count + later.count)
    return Moments(
        earlier.mean + gap * share,
        earlier.squares + later.squares + gap * gap * (earlier.count * share),
        np.concatenate([earlier.roi_sums, later.roi_sums], axis=1),
    )


def halves(run: range, batch: int) -> tuple[range, range]:
    """Of a run of several batches; the first has a power of two of them.

    A run's moments are always those of its halves, merged. So the bits do not depend on which
    task computed how much of this tree, or when.
    """
    first = batch << ((len(run) - 1) // batch).bit_length() - 1
    return run[:first], run[first:]


# Each finished run's moments, or None where the store has them.
Parts = Mapping[range, Moments | None]


class Tally:
    """Which runs of a slab's tree are finished, which are to be handed out, and which to merge."""

    def __init__(self, whole: range, batch: int, saved: list[range]) -> None:
        self.whole, self._batch = whole, batch
        fitting = [run for run in saved if run.start in whole and run in self._path(run.start)]
        self._parts: dict[range, Moments | None] = {
            run: None
            for run in fitting
            if next(each for each in self._path(run.start) if each in fitting) == run
        }
        self._recalled = {run.start: run for run in self._parts}
        self.recalled = sum(map(len, self._parts))
        self._next = whole.start
        self._skip_recalled()

    @property
    def is_handed_out(self) -> bool:
        return self._next >= self.whole.stop

    def take(self, batches: int) -> range:
        """The next run to compute, of at most so many batches."""
        stop = min((at for at in self._recalled if at > self._next), default=self.whole.stop)
        stop = min(stop, self._next + batches * self._batch)
        run = next(r for r in self._path(self._next) if r.start == self._next and r.stop <= stop)
        self._next = run.stop
        self._skip_recalled()
        return run

    def add(self, run: range, moments: Moments | None, least: int) -> tuple[range, Parts] | None:
        """Note a finished run. Gives a longer one that is now complete, and hands over its parts,
        if it is the whole or has `least` of them."""
        self._parts[run] = moments
        for longer in self._path(run.start):
            if (within := self._within(longer)) is not None:
                if longer != self.whole and len(within) < least:
                    return None
                return longer, {each: self._parts.pop(each) for each in within}
        return None

    def complete(self) -> Parts | None:
        """The parts of the whole, if it was all there from the start."""
        return self._parts if self.recalled == len(self.whole) else None

    def _within(self, run: range) -> list[range] | None:
        if run in self._parts:
            return [run]
        if len(run) <= self._batch:
            return None
        first, second = halves(run, self._batch)
        # The later half is the likelier to be unfinished.
        if (later := self._within(second)) is None or (earlier := self._within(first)) is None:
            return None
        return earlier + later

    def _path(self, replicate: int) -> Iterator[range]:
        """The runs that hold it, from the whole down to its batch."""
        run = self.whole
        yield run
        while len(run) > self._batch:
            first, second = halves(run, self._batch)
            yield (run := first if replicate in first else second)

    def _skip_recalled(self) -> None:
        while self._next in self._recalled:
            self._next = self._recalled.pop(self._next).stop
