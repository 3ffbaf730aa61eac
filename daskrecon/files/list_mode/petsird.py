"""PETSIRD, through its own package: the scanner's crystals, their efficiencies, and the events."""

import contextlib
import importlib.metadata
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.base import Format, Reading, file_identity, first_bytes, needed, parsing
from daskrecon.files.limits import LARGEST_HEADER
from daskrecon.files.list_mode.petsird_exam import read_exam
from daskrecon.files.list_mode.petsird_scanner import Modules, timing_of
from daskrecon.files.options import ReadOptions
from daskrecon.scanners.pairs.events import Batch, EventSource, Pairs, Remarks, real_crystals
from daskrecon.scanners.pairs.geometry import MM_PER_PS, PairGeometry

_AT_ONCE = 1 << 18
_UNUSED = {
    "BedMovementTimeBlock": "movements of the bed",
    "GantryMovementTimeBlock": "movements of the gantry",
    "DeadTimeTimeBlock": "dead times",
}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """The header, and a reader that stands at the first time block."""
    petsird = needed("petsird", "petsird", path)
    with path.open("rb") as file:
        with parsing(path, "PETSIRD"):
            try:
                reader = petsird.BinaryPETSIRDReader(file)
            except RuntimeError:
                _refuse_other_version(path)
                raise
            header = reader.read_header()
        yield header, reader


def _refuse_other_version(path: Path) -> None:
    """Each begins its files with its own schema, as JSON after a mark, a number and a length."""
    text = first_bytes(path, LARGEST_HEADER).decode("latin-1")
    try:
        name = json.JSONDecoder().raw_decode(text, text.index('{"', 9, 24))[0]["protocol"]["name"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return
    raise InputError(
        f"{path} should be of PETSIRD {importlib.metadata.version('petsird')}, but has the schema "
        f"of another version of {name!s:.40}, and the package reads its own alone; write the list "
        "again with this version"
    )


def _read_scan(path: Path, options: ReadOptions) -> Reading:
    with _opened(path) as (header, _), parsing(path, "PETSIRD"):
        scanner, reading = header.scanner, Reading("PETSIRD")
        modules = Modules(scanner)
        reading.geometry = {"name": "crystals", "positions": modules.positions}
        reading.geometry |= timing_of(scanner, reading)
        reading.components = modules.efficiencies(scanner.detection_efficiencies)
        reading.events = [_Blocks(path, modules)]
        read_exam(header, reading)
    return reading


class _Blocks(EventSource):
    def __init__(self, path: Path, modules: Modules) -> None:
        self._path, self._modules, self.identity = path, modules, file_identity(path)

    def batches(self, geometry: PairGeometry, remarks: Remarks) -> Iterator[Batch]:
        is_real, waiting, size = real_crystals(geometry), list[Array](), 0
        for events in self._events(remarks):
            waiting.append(events)
            if (size := size + events.shape[1]) >= _AT_ONCE:
                yield _pairs(waiting).batch(geometry, is_real, remarks)
                waiting, size = [], 0
        if waiting:
            yield _pairs(waiting).batch(geometry, is_real, remarks)

    def _events(self, remarks: Remarks) -> Iterator[Array]:
        """(5, event), as `Pairs` has them."""
        with _opened(self._path) as (header, reader), parsing(self._path, "PETSIRD"):
            edges = header.scanner.tof_bin_edges
            remarks.coincidence_window = float(np.ptp(edges[0][0].edges)) / MM_PER_PS / 1000
            for block in _until_cut(reader.read_time_blocks(), remarks):
                kind, value = type(block.value).__name__, block.value
                if kind == "EventTimeBlock":
                    yield from self._of_block(value, edges)
                elif kind == "SinglesHistogramTimeBlock":
                    times = value.time_interval.start / 1000, value.time_interval.stop / 1000
                    remarks.add_singles(*times, self._modules.singles(value, header.scanner))
                elif kind in _UNUSED:
                    remarks.doubt(f"the list's {_UNUSED[kind]} are not used")

    def _of_block(self, block: Any, edges: Any) -> Iterator[Array]:
        start, stop = block.time_interval.start, block.time_interval.stop
        for is_delayed, lists in enumerate((block.prompt_events, block.delayed_events)):
            for kind, row in enumerate(lists[: self._modules.kinds]):
                for other, events in enumerate(row[: kind + 1]):
                    if not events:
                        continue
                    first, second, index = np.array(
                        [(*each.detection_bins, each.tof_idx) for each in events]
                    ).T
                    bounds = np.asarray(edges[kind][other].edges, float)
                    # Positive is nearer to the second crystal here.
                    offset = -(bounds[index] + bounds[index + 1]) / 2
                    # A block's events have no times of their own.
                    times = np.linspace(start, max(start, stop - 1e-6), len(index))
                    ends = map(self._modules.crystals, (kind, other), (first, second))
                    yield np.stack([*ends, offset, times, np.full(len(index), is_delayed)])


def _pairs(parts: list[Array]) -> Pairs:
    first, second, offset, time, is_delayed = np.concatenate(parts, axis=1)
    return Pairs(first, second, offset, time, is_delayed > 0)


def _until_cut(blocks: Any, remarks: Remarks) -> Iterator[Any]:
    try:
        yield from blocks
    except (EOFError, BufferError):
        remarks.doubts.append("the list is cut short; the time blocks that are whole are used")


FORMAT: Format = Format(
    "PETSIRD", lambda path, head: head.startswith(b"yardl"), _read_scan, is_list=lambda path: True
)
