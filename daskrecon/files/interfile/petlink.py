"""Siemens' list mode of 32-bit words. An event is an address in the scanner's own sinogram."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.base import Reading, file_identity
from daskrecon.files.interfile.cylinder import describe_cylinder
from daskrecon.files.interfile.data import data_file
from daskrecon.files.interfile.header import Header
from daskrecon.files.interfile.siemens import alternating, read_layout, read_scanner, rows_in_file
from daskrecon.files.limits import MOST_PARTS, MOST_PET_BINS
from daskrecon.files.options import ReadOptions
from daskrecon.scanners.cylinder.geometry import DetectorCylinder
from daskrecon.scanners.cylinder.segments import rows_of, segments_of_span
from daskrecon.scanners.pairs.events import Batch, EventSource, Remarks
from daskrecon.scanners.pairs.geometry import PairGeometry

_WORDS_AT_ONCE = 1 << 20
_TIME_TAG = 4
_NONE = 2**32 - 1


def read_petlink(header: Header, options: ReadOptions) -> Reading:
    reading = Reading("Siemens list mode")
    if (bits := header.whole("%LM event and tag words format (bits)", default=32)) != 32:
        raise header.error(f"lists of 32-bit words are read, but these have {bits}; rebin them")
    bins, views = (
        header.whole(f"%number of {n}", most=MOST_PET_BINS) for n in ("projections", "views")
    )
    times = header.whole("%number of TOF time bins", default=1, most=MOST_PARTS)
    rings, layout = read_layout(header)
    sizes = rows_of(rings, segments_of_span(*layout.values())).sizes
    fields = read_scanner(header, rings, views, times, options)
    describe_cylinder(header, fields and fields | layout | {"bins": bins}, tuple(sizes), reading)
    path = data_file(header, reading)
    if reading.missing:
        raise InputError(reading.missing)
    offset = header.whole("data offset in bytes", default=0, least=0)
    words, rest = divmod(path.stat().st_size - offset, 4)
    stated = header.whole("%total listmode word counts", default=words, least=0)
    if words < stated or rest:
        reading.conflict(
            f"the list is cut short: it should have {stated:,} words, but has {words:,}"
            + f" and {rest} bytes" * bool(rest)
            + "; the events that it has are used, with their own times"
        )
    table = int(sum(header.numbers("%segment table")))
    reading.events = [_Words(path, offset, (rings, views, bins, times), layout, table)]
    reading.are_delayed_optional = layout["span"] > 1 or fields.get("mashing", 1) > 1
    return reading


class _Groups:
    """Pairs (2, pair), each of which belongs to one of `count` groups."""

    def __init__(self, groups: Array, pairs: Array, count: int) -> None:
        self._sizes = np.bincount(groups, minlength=count)
        self._starts = np.where(self._sizes > 0, self._sizes.cumsum() - self._sizes, -1)
        self._pairs = np.hstack([pairs[:, np.argsort(groups, kind="stable")], [[-1], [-1]]])

    def drawn(self, groups: Array, rng: np.random.Generator) -> Array:
        """One pair for each, or -1 where a group has none."""
        within = rng.random(len(groups)) * self._sizes[groups] if self._sizes.max() > 1 else 0
        return self._pairs[:, self._starts[groups] + np.asarray(within, int)]


class _Words(EventSource):
    def __init__(
        self, path: Path, offset: int, sizes: tuple[int, ...], layout: dict[str, int], table: int
    ) -> None:
        self._path, self._offset, self._stated_planes = path, offset, table
        self._rings, self._views, self._bins, self._times = sizes
        self._segments = segments_of_span(*layout.values())
        self.identity = [file_identity(path), offset, sizes, layout, table]

    def batches(self, geometry: PairGeometry, remarks: Remarks) -> Iterator[Batch]:
        geometry, rings = self._fitting(geometry), self._ring_pairs()
        rows, planes, highest = geometry.ring_pairs[*rings], rings.shape[1], 0
        per_plane, times = np.uint32(self._views * self._bins), geometry.time_bins or 1
        # By the address within a plane; and by the plane and the time bin.
        view, index = np.divmod(np.arange(per_plane, dtype=np.uint32), np.uint32(self._bins))
        view //= np.uint32(self._views // geometry.sinogram_shape[0])
        index *= np.uint32(times * geometry.extent.rows)
        order = np.argsort(alternating(self._times, 1)) * (times > 1)
        within = np.where(rows < 0, -1, order[:, None] * geometry.extent.rows + rows)
        within = within.ravel().astype(np.int32)
        members = self._members(geometry)
        for (address, time), (late, when) in self._events():
            plane, place = np.divmod(address, per_plane)
            if (highest := max(highest, int(plane.max(initial=0)))) >= len(within):
                raise InputError(
                    f"the list has crystals beyond its scanner: {self._path} has an event in plane "
                    f"{highest}, of {len(within)}; correct the header's '%axial compression' and "
                    "'%maximum ring difference'"
                )
            row = within[plane]
            if not (kept := row >= 0).all():
                remarks.unheld += int(np.count_nonzero(~kept))
                row, place, time = row[kept], place[kept], time[kept]
            plane, ends = np.divmod(late, per_plane)
            plane %= np.uint32(planes)
            delayed = members(plane, ends, when)[:, rows[plane] >= 0]
            delayed = delayed[:, delayed[0] != _NONE]
            yield Batch(view[place], index[place] + row.view(np.uint32), time, delayed)
        if 0 < highest < self._stated_planes < planes:
            remarks.doubts.append(
                f"no event lies beyond the {self._stated_planes} planes of '%segment table', but "
                f"'%axial compression' makes {planes}; the latter is used, and may be wrong"
            )

    def _members(self, geometry: DetectorCylinder) -> Callable[[Array, Array, Array], Array]:
        """From delayed events' planes, places and times to (3, event), as a batch has them.

        A bin that adds up several pairs of crystals deals its events out among them.
        """
        table = rows_of(self._rings, self._segments)
        planes = np.argsort(rows_in_file(table.sizes))[table.of_pair.ravel()]
        rings = np.indices(table.of_pair.shape).reshape(2, -1)
        is_real = (table.of_pair.ravel() >= 0) & ~np.isin(rings, geometry.virtual_rings).any(axis=0)
        along = _Groups(planes[is_real], rings[:, is_real], len(table.plane))
        own = geometry.replace(mashing=geometry.detectors // 2 // self._views)
        places = np.arange(self._views * self._bins).reshape(self._views, 1, -1)
        places, is_real = np.broadcast_arrays(places, own.counting_lines)
        across = _Groups(places[is_real], own.detector_pairs[is_real].T, self._views * self._bins)
        rng = np.random.default_rng(0)

        def members(plane: Array, place: Array, time: Array) -> Array:
            ring, detector = along.drawn(plane, rng), across.drawn(place, rng)
            crystals = np.where((ring < 0) | (detector < 0), _NONE, ring * own.detectors + detector)
            return np.vstack([crystals, time]).astype(np.uint32)

        return members

    def _fitting(self, geometry: PairGeometry) -> DetectorCylinder:
        if (
            isinstance(geometry, DetectorCylinder)
            and (geometry.rings, geometry.bins) == (self._rings, self._bins)
            and geometry.time_bins in (None, self._times)
            and self._views % geometry.sinogram_shape[0] == 0
            and not geometry.arc_corrected
        ):
            # Each of the file's rows must go whole into one of the geometry's.
            own, rows = rows_of(self._rings, self._segments).of_pair, geometry.ring_pairs
            if (rows[*self._ring_pairs(by_file=False)][own] == rows)[own >= 0].all():
                return geometry
        raise InputError(
            f"the list's events are bins of {self._rings} rings, {self._views} views, {self._bins} "
            f"bins and {len(self._segments)} segments, which the geometry's do not add up; correct "
            "--span, --mashing or --geometry"
        )

    def _ring_pairs(self, *, by_file: bool = True) -> Array:
        """(2, plane): one pair of rings for each."""
        table = rows_of(self._rings, self._segments)
        held = np.argwhere(table.of_pair >= 0)
        pairs = held[np.unique(table.of_pair[*held.T], return_index=True)[1]].T.astype(np.uint32)
        return pairs[:, rows_in_file(table.sizes)] if by_file else pairs

    def _events(self) -> Iterator[tuple[Array, Array]]:
        clock, room = None, np.empty((2, 2 * _WORDS_AT_ONCE), np.uint32)
        from daskrecon.kernels.pet.event_lists import split_words

        with self._path.open("rb") as file:
            file.seek(self._offset)
            while len(words := np.fromfile(file, "<u4", _WORDS_AT_ONCE)):
                if clock is None:  # events may come before the first time tag
                    clock = int([*words[words >> 29 == _TIME_TAG][:1], 0][0]) & 0x1FFFFFFF
                prompts, delayed = (each[: 2 * len(words)].reshape(2, -1) for each in room)
                kept, late, clock = split_words(words, clock, prompts, delayed)
                yield prompts[:, :kept], delayed[:, :late]
