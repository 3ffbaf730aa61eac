"""What a reader of events gives: batches of them, each in its bin of a geometry's sinogram."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.scanners.pairs.geometry import PairGeometry

# Times are kept as 32 bits of milliseconds.
LATEST = 2**32 - 1


class Batch(NamedTuple):
    """An address counts through a view's (bin, time, row)."""

    view: Array
    address: Array
    time: Array  # in ms
    delayed: Array  # (3, event): the two crystals and the time


# A start and a stop in seconds, and each crystal's mean singles a second between them.
Singles: TypeAlias = tuple[float, float, Array]
_FEWEST_OFFSETS = 30
_MOST_SINGLES = 1 << 23


class Offsets(NamedTuple):
    """Of a list's times of flight, in mm, whatever the time bins."""

    farthest_prompt: float = 0.0
    farthest_delayed: float = 0.0
    delayed: int = 0
    squares: float = 0.0  # the sum of the delayed events'

    def with_events(self, offsets: Array, is_delayed: Array) -> "Offsets":
        prompts, late = np.abs(offsets[~is_delayed]), np.abs(offsets[is_delayed], dtype=float)
        return Offsets(
            float(prompts.max(initial=self.farthest_prompt)),
            float(late.max(initial=self.farthest_delayed)),
            self.delayed + len(late),
            self.squares + float(late @ late),
        )

    def window(self, time_bin: float) -> tuple[float, float]:
        """The width of the coincidence window, or zero; and by how much that may be off."""
        if self.delayed < _FEWEST_OFFSETS:
            return 0.0, 0.0
        if not 0 < self.farthest_delayed < 3 * self.farthest_prompt:  # they have the delay in them
            return 2 * self.farthest_prompt, 1.01 * time_bin
        width = math.sqrt(12 * self.squares / self.delayed)
        doubt = 2 * width / math.sqrt(self.delayed)
        is_even = 2 * max(self.farthest_delayed, self.farthest_prompt) <= width + doubt + time_bin
        return (width, doubt) if is_even else (0.0, 0.0)


@dataclass
class Remarks:
    """What a reader learns as it goes through a list."""

    doubts: list[str] = field(default_factory=list)
    unheld: int = 0  # prompts that the sinogram has no bin for
    singles: list[Singles] = field(default_factory=list)
    offsets: Offsets = field(default_factory=Offsets)
    coincidence_window: float | None = None  # the whole of it, in ns
    has_delayed: bool = False

    def add_singles(self, start: float, stop: float, counts: Array) -> None:
        """Neighbors in time are merged once they would take too much memory."""
        self.singles += [(start, stop, counts / (stop - start))] * (stop > start)
        if len(self.singles) > 2 and len(self.singles) * len(counts) > _MOST_SINGLES:
            pairs = [self.singles[at : at + 2] for at in range(0, len(self.singles), 2)]
            self.singles = [
                (p[0][0], p[-1][1], np.average([s[2] for s in p], 0, [s[1] - s[0] for s in p]))
                for p in pairs
            ]

    def doubt(self, *doubts: str) -> None:
        self.doubts += [each for each in doubts if each not in self.doubts]


class EventSource(ABC):
    # Whatever changes if the events do, as JSON.
    identity: Any
    has_prompts = True

    @abstractmethod
    def batches(self, geometry: PairGeometry, remarks: Remarks) -> Iterator[Batch]: ...


def check_addresses(geometry: PairGeometry) -> None:
    if (size := math.prod(geometry.sinogram_shape[1:]) * geometry.extent.rows) >= 2**32:
        raise InputError(f"a view of this scanner has {size:,} bins, over 2³²; use fewer time bins")


class Pairs(NamedTuple):
    """Events as a file has them. Any but the crystals may be one value for all."""

    first: Array
    second: Array
    offset: Any = None  # in mm, from the line's middle towards the first
    time: Any = 0  # in ms
    is_delayed: Any = False

    def batch(self, geometry: PairGeometry, is_real: Array, remarks: Remarks) -> Batch:
        """`is_real` says of each crystal whether it is no gap."""
        first, second = (_crystals(each, is_real) for each in self[:2])
        time = np.broadcast_to(self.time, first.shape)
        if not ((time >= 0) & (time <= LATEST)).all():
            raise InputError(
                f"the events' times should run from 0 to 49 days, but reach {time.min() / 1e3:g} "
                f"and {time.max() / 1e3:g} s; count them in seconds from the scan's start"
            )
        places, is_delayed = (
            geometry.locate(first, second),
            np.broadcast_to(self.is_delayed, first.shape),
        )
        index, is_timely = self._time_bins(geometry, places.is_swapped)
        if geometry.time_bins:
            remarks.offsets = remarks.offsets.with_events(self.offset, is_delayed)
        late, kept = places.is_held & is_delayed, places.is_held & is_timely & ~is_delayed
        remarks.unheld += int(np.count_nonzero(~kept & ~is_delayed))
        address = (
            places.bin * (geometry.time_bins or 1) + index
        ) * geometry.extent.rows + places.row
        delayed = np.array([first[late], second[late], time[late]], np.uint32)
        view, address, time = (
            each[kept].astype(np.uint32) for each in (places.view, address, time)
        )
        return Batch(view, address, time, delayed)

    def _time_bins(self, geometry: PairGeometry, is_swapped: Array) -> tuple[Any, Any]:
        if not geometry.time_bins:
            return 0, True
        if self.offset is None or not np.isfinite(self.offset).all():
            raise InputError(
                "the scanner has time bins, so each event needs a finite time of flight; give "
                "them, or leave time_bins out of the geometry"
            )
        offset = np.where(is_swapped, -self.offset, self.offset)
        index = np.floor((offset - geometry.time_edges[0]) / (geometry.time_bin_size or 1))
        inside = np.clip(index, 0, geometry.time_bins - 1)
        return inside.astype(np.int64), geometry.keeps_all_times | (inside == index)


def real_crystals(geometry: PairGeometry) -> Array:
    return np.isfinite(geometry.crystal_positions()[:, 0])


def _crystals(numbers: Array, is_real: Array) -> Array:
    is_known = (numbers >= 0) & (numbers < len(is_real))
    if numbers.dtype.kind == "f":
        is_known &= numbers == np.rint(numbers)
    if not is_known.all():
        raise InputError(
            f"the list has crystals beyond its scanner: they should be whole numbers in "
            f"0:{len(is_real)}, but one is {numbers[~is_known][0]}; correct --geometry, and number "
            "a cylinder's crystals as ring * detectors + detector"
        )
    numbers = numbers.astype(np.int64)
    if not is_real[numbers].all():
        raise InputError(
            f"the list has events in crystal {numbers[~is_real[numbers]][0]}, which is a gap of "
            "its scanner; number the crystals with the virtual ones, or correct --geometry"
        )
    return numbers
