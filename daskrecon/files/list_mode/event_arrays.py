"""Events as plain arrays: the columns of a table, or arrays by name."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.arrays.raw import RawArray, in_slabs
from daskrecon.lazy.arrays import as_array, computed, part_of
from daskrecon.lazy.regions import windowed
from daskrecon.scanners.pairs.events import Batch, EventSource, Pairs, Remarks, real_crystals
from daskrecon.scanners.pairs.geometry import MM_PER_PS, PairGeometry

COLUMNS = "first", "second", "tof", "time", "delayed"
_AT_ONCE = 1 << 20
_EXPECTED = (
    "the two crystals, and perhaps the time of flight in ps (the second's arrival less the "
    "first's), the time in s, and 1 for a delayed event"
)


def are_event_records(dtype: np.dtype[Any]) -> bool:
    return {*COLUMNS[:2]} <= {*(dtype.names or ())} and not dtype.hasobject


@dataclass(frozen=True)
class _Field:
    records: RawArray
    name: str

    def __getitem__(self, where: Any) -> Array:
        return self.records[where][self.name].copy()


def field_of(records: RawArray | Array, name: str) -> Any:
    """One column of a structured array, which stays in its file if it is there."""
    if isinstance(records, RawArray):
        return in_slabs(_Field(records, name), records.shape, records.dtype[name])
    return records[name]


class EventArrays(EventSource):
    def __init__(self, events: Any) -> None:
        if isinstance(events, np.ndarray) and events.dtype.names:
            events = {name: events[name] for name in events.dtype.names}
        if isinstance(events, Mapping):
            arrays = {name: as_array(values, str(name)) for name, values in events.items()}
            # MATLAB gives two axes even to a list.
            arrays = {
                n: a.ravel() if a.ndim == 2 and 1 in a.shape else a for n, a in arrays.items()
            }
            shapes = {values.shape for values in arrays.values()}
            if not {*COLUMNS[:2]} <= {*arrays} <= {*COLUMNS} or [*map(len, shapes)] != [1]:
                raise InputError(
                    f"events should be arrays of one length named {', '.join(COLUMNS)}: "
                    f"{_EXPECTED}; but they are {list(arrays)!s:.80} of shapes {shapes}"
                )
        else:
            arrays = {"": as_array(events, "events")}
            if arrays[""].ndim != 2 or not 2 <= arrays[""].shape[1] <= len(COLUMNS):
                raise InputError(
                    f"each row of the events should have {_EXPECTED}, but their shape is "
                    f"{arrays[''].shape}"
                )
        self._arrays = {name: windowed(each) for name, each in arrays.items()}
        content = hashlib.sha256()
        for columns in self._chunks():
            for name, values in sorted(columns.items()):
                content.update(f"{name}{values.dtype}".encode() + np.ascontiguousarray(values).data)
        self.identity = content.hexdigest()

    def batches(self, geometry: PairGeometry, remarks: Remarks) -> Iterator[Batch]:
        is_real = real_crystals(geometry)
        for columns in self._chunks():
            offset = columns["tof"] * MM_PER_PS if "tof" in columns else None
            time = 1000.0 * np.asarray(columns.get("time", 0), float)
            delayed = columns.get("delayed", 0)
            if not np.isin(delayed, (0, 1)).all():
                raise InputError(f"events should have {_EXPECTED}, but that has {np.max(delayed)}")
            pairs = Pairs(columns["first"], columns["second"], offset, time, np.equal(delayed, 1))
            yield pairs.batch(geometry, is_real, remarks)

    def _chunks(self) -> Iterator[dict[str, Any]]:
        for start in range(0, len(next(iter(self._arrays.values()))), _AT_ONCE):
            span = range(start, start + _AT_ONCE)
            parts = {name: computed(part_of(each, 0, span)) for name, each in self._arrays.items()}
            yield dict(zip(COLUMNS, parts[""].T, strict=False)) if "" in parts else parts
