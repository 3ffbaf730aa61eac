"""A list of events, sorted by view and bin into a cache, and read as a sparse sinogram.

The store has a file for each view, with its prompts' addresses and times, and files of delayeds.
"""

import contextlib
import dataclasses
import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError
from daskrecon.folders import cache_folder
from daskrecon.lazy.by_view import ByView, source_of
from daskrecon.lazy.retrying import writing
from daskrecon.scanners.pairs.events import Batch, EventSource, Offsets, Remarks, check_addresses
from daskrecon.scanners.pairs.geometry import PairGeometry
from daskrecon.specs import digest
from daskrecon.stores import caches
from daskrecon.stores.cache_locks import Hold
from daskrecon.stores.location import Location
from daskrecon.stores.root import read_root, write_root

_LAYOUT = 3
# These change no event's bin.
_OF_THE_IMAGE = {"size", "pixel_size", "slice_size", "slices", "circle", "psf_fwhm", "along_fwhm"}
_OF_THE_IMAGE |= {"axes", "feet_first", "prone"}
_EVENT_BYTES = 8  # an address and a time


@dataclass(frozen=True, eq=False)
class EventCounts(ByView):
    location: Location
    shape: tuple[int, ...]
    content: str  # a digest of all the events
    sizes: tuple[int, ...]  # the prompts of each view, at any time
    delayed_files: int
    clock: tuple[int, int]  # the list's first millisecond, and the one after its last
    time_range: tuple[int, int] | None = None
    draw: tuple[int, ...] | None = None  # the seed and the numbers of a resampled copy

    def __post_init__(self) -> None:
        # So that no job evicts the events while a scan, or any array of it, could still read them.
        hold = Hold.on(Path(self.location.url)) if self.location.is_local else None
        object.__setattr__(self, "_hold", hold)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process takes a hold of its own."""
        return type(self), tuple(getattr(self, each.name) for each in dataclasses.fields(self))

    @property
    def digest(self) -> str:  # type: ignore[override]
        return digest([self.content, self.time_range, self.draw])

    @property
    def is_timed(self) -> bool:
        """Events without times all lie in the first millisecond."""
        return self.clock[1] > 1

    @property
    def seconds(self) -> float:
        start, stop = self.time_range or self.clock
        return (min(stop, self.clock[1]) - max(start, self.clock[0])) / 1000

    def counted(self, view: int) -> tuple[Array, Array]:
        """The rising addresses that have any counts, and those."""
        found = self.read(f"views/{view}")
        addresses = found["address"][self._within(found["time"])]
        starts = np.flatnonzero(np.diff(addresses, prepend=~addresses[:1]))
        addresses, counts = addresses[starts], np.diff(starts, append=len(addresses))
        if self.draw is not None:
            counts = np.random.default_rng([*self.draw, view]).poisson(counts)
            addresses, counts = addresses[counts > 0], counts[counts > 0]
        return addresses, plain(counts)

    def total(self) -> int:
        if self.time_range is None and self.draw is None:
            return sum(self.sizes)
        return sum(int(self.counted(view)[1].sum()) for view in range(self.shape[0]))

    def places(self, addresses: Array) -> tuple[Array, Array, Array]:
        """Their rows, bins and time bins."""
        rest, row = np.divmod(addresses, np.uint32(self.shape[1]))
        return row, *np.divmod(rest, np.uint32((*self.shape, 1)[3]))

    def delayed(self) -> Iterator[Array]:
        """(2, event): their crystals."""
        for at in range(self.delayed_files):
            events = self.read(f"delayed/{at}")["events"]
            yield events[:2, self._within(events[2])]

    def view(self, index: int) -> Array:
        return self.part(index, (slice(None),) * (len(self.shape) - 1))

    def part(self, index: int, box: tuple[slice, ...]) -> Array:
        addresses, counts = self.counted(index)
        spans = [range(length)[part] for length, part in zip(self.shape[1:], box, strict=True)]
        values, places = np.zeros([*map(len, spans)], np.float32), []
        is_inside = np.ones(len(counts), bool)
        for span, place in zip(spans, self.places(addresses), strict=False):
            at, rest = np.divmod(place.astype(np.int64) - span.start, span.step)
            is_inside &= (rest == 0) & (at >= 0) & (at < len(span))
            places.append(at)
        values[*(at[is_inside] for at in places)] = counts[is_inside]
        return values

    def copied_to(self, location: Location) -> Self:
        """The prompts alone."""
        for view in range(self.shape[0]):
            (location / f"views/{view}.npz").write_arrays(self.read(f"views/{view}"), self.content)
        write_root(location, "list of events", {})
        return dataclasses.replace(self, location=location, delayed_files=0)

    def _within(self, times: Array) -> Any:
        if self.time_range is None:
            return slice(None)
        return (times >= self.time_range[0]) & (times < self.time_range[1])

    def read(self, name: str) -> dict[str, Array]:
        try:
            found = (self.location / f"{name}.npz").read_arrays(self.content)
        except PermissionError:
            raise InputError(
                f"the sorted events at {self.location} are private to the user who opened the "
                "list; run the workers as that user, or pass --detach, which copies the events"
            ) from None
        if found is None:
            if self.location.is_local:  # so that it is sorted anew
                with contextlib.suppress(OSError):
                    os.unlink(f"{self.location}/zarr.json")
            raise InputError(
                f"the sorted events at {self.location} are damaged or gone, or this machine cannot "
                "see them; open the list again, for a cluster with --sort-into a shared folder"
            )
        return found


def events_of(counts: Any) -> EventCounts | None:
    """The list that these counts, or these views of them, are the histogram of."""
    return source if isinstance(source := source_of(counts), EventCounts) else None


def sorted_events(
    source: EventSource, geometry: PairGeometry, folder: Path | None
) -> tuple[EventCounts, Remarks]:
    """A list that has been sorted for this geometry before is not read again."""
    check_addresses(geometry)
    layout = {
        name: value for name, value in geometry.to_json().items() if name not in _OF_THE_IMAGE
    }
    key = digest([_LAYOUT, source.identity, layout])
    path = (folder or _usual_folder()) / f"{caches.private_name(key)}.zarr"
    caches.tidy_cache()
    if folder:
        caches.tidy(folder, "events")
    location, hold = Location.of(path), Hold.on(path)
    if (root := read_root(location)) is None:
        with writing(location), caches.drafted(path.parent) as (draft, hold):
            root = _sort_into(draft, source if folder else _MakingRoom(source), geometry, key)
            caches.publish(draft, path)
    shape = (*geometry.line_shape, *geometry.sinogram_shape[2:])
    found = key, tuple(root["sizes"]), root["delayed_files"], tuple(root["clock"])
    remarks = Remarks(root["doubts"], root["unheld"], [], Offsets(*root["offsets"]))
    remarks.coincidence_window = root["coincidence_window"]
    remarks.has_delayed = root["delayed_files"] > 0
    events = EventCounts(location, shape, *found)
    if root["singles"]:
        singles = events.read("singles")
        remarks.singles = [
            (a, b, r) for (a, b), r in zip(singles["times"], singles["rates"], strict=True)
        ]
    del hold  # they now have their own
    with contextlib.suppress(OSError):
        os.utime(path)
        if folder is None:
            caches.make_room("events", keep=path)
    return events, remarks


def _usual_folder() -> Path:
    folder = cache_folder("events")
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError(
            f"a list is sorted on a disk, but {folder} cannot be written; pass --sort-into"
        )
    return folder


class _MakingRoom(EventSource):
    """Evicts older lists before each batch is written, since few formats state their events."""

    def __init__(self, source: EventSource) -> None:
        self._source, self.identity = source, source.identity

    def batches(self, geometry: PairGeometry, remarks: Remarks) -> Iterator[Batch]:
        spare = caches.make_room("events")
        for batch in self._source.batches(geometry, remarks):
            size = _EVENT_BYTES * len(batch.view) + batch.delayed.nbytes
            spare = spare - size if size <= spare else caches.make_room("events", size)
            yield batch


def _sort_into(path: Path, source: EventSource, geometry: PairGeometry, key: str) -> dict[str, Any]:
    draft, scratch = Location.of(path), path / "piles"
    scratch.mkdir()
    root = _deal_out(source, geometry, scratch, draft, key)
    root["sizes"] = []
    for view in range(geometry.sinogram_shape[0]):
        pile = scratch / str(view)
        keys = np.fromfile(pile, "<u8") if pile.exists() else np.zeros(0, "<u8")
        pile.unlink(missing_ok=True)
        keys.sort()
        time, address = keys.view("<u4").reshape(-1, 2).T.copy()
        (draft / f"views/{view}.npz").write_arrays({"address": address, "time": time}, key)
        root["sizes"].append(len(keys))
    shutil.rmtree(scratch)
    return write_root(draft, "list of events", root)


def _deal_out(
    source: EventSource, geometry: PairGeometry, scratch: Path, draft: Location, key: str
) -> dict[str, Any]:
    """Adds each batch's prompts to a pile for their view."""
    from daskrecon.kernels.pet.event_lists import group_by_view  # a `Scan` must not load numba

    remarks, ends, files = Remarks(), list[int](), 0
    for batch in source.batches(geometry, remarks):
        starts = np.zeros(geometry.sinogram_shape[0] + 1, np.int64)
        keys = np.empty(len(batch.view), "<u8")
        group_by_view(batch.view, batch.address, batch.time, starts, keys)
        for view in np.flatnonzero(np.diff(starts)):
            with open(scratch / str(view), "ab") as pile:
                pile.write(keys[starts[view] : starts[view + 1]].data)
        if batch.delayed.size:
            (draft / f"delayed/{files}.npz").write_arrays({"events": batch.delayed}, key)
            files += 1
        ends += [int(end(batch.time)) for end in (np.min, np.max) if len(keys)]
    if singles := bool(remarks.singles):
        times = np.array([each[:2] for each in remarks.singles])
        rates = np.array([each[2] for each in remarks.singles])
        (draft / "singles.npz").write_arrays({"times": times, "rates": rates}, key)
    clock = min(ends, default=0), max(ends, default=0) + 1
    return vars(remarks) | {"singles": singles, "delayed_files": files, "clock": clock}
