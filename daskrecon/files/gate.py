"""GATE's coincidences in a ROOT file. It has no scanner: each hit goes to the nearest crystal."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.files.base import Format, Reading, file_identity, needed, parsing
from daskrecon.files.options import ScanOptions
from daskrecon.scanners.pairs.events import Batch, EventSource, Pairs, Remarks, real_crystals
from daskrecon.scanners.pairs.geometry import MM_PER_PS, PairGeometry

_PROMPTS, _DELAYED = ("Coincidences", "tree"), "delay"
_FIELDS = [
    f"{name}{end}" for end in "12" for name in ("globalPosX", "globalPosY", "globalPosZ", "time")
]
_AT_ONCE = 1 << 19
# In mm: no crystal is so long that a hit in it lies further from its middle.
_DEEPEST = 30.0


def _read_scan(path: Path, options: ScanOptions) -> Reading:
    if options.geometry is None:
        raise InputError(
            f"{path} does not describe its scanner; pass --geometry, with a cylinder or a table of "
            "crystals in GATE's coordinates"
        )
    reading = Reading("GATE", events=_Coincidences(path))
    reading.assume("the image's x, y and slices run along GATE's x, y and z")
    return reading


class _Coincidences(EventSource):
    def __init__(self, path: Path) -> None:
        self._path, self.identity = path, file_identity(path)

    def batches(self, geometry: PairGeometry, remarks: Remarks) -> Iterator[Batch]:
        is_real, positions = real_crystals(geometry), geometry.crystal_positions()
        numbers, crystals = np.flatnonzero(is_real), scipy.spatial.KDTree(positions[is_real])
        for is_delayed, fields in self._chunks():
            ends = []
            for end in "12":
                hits = np.stack([fields[f"globalPos{axis}{end}"] for axis in "XYZ"], axis=1)
                ends.append(numbers[self._nearest(crystals, hits, geometry)])
            offset = (fields["time2"] - fields["time1"]) * 1e12 * MM_PER_PS
            pairs = Pairs(ends[0], ends[1], offset, 1000 * fields["time1"], is_delayed)
            yield pairs.batch(geometry, is_real, remarks)

    def _nearest(self, crystals: Any, hits: Array, geometry: PairGeometry) -> Array:
        is_finite = np.isfinite(hits).all()
        distances, nearest = crystals.query(hits) if is_finite else (np.array([np.inf]), hits)
        if distances.max(initial=0) > _DEEPEST + 2 * geometry.sampling:
            raise InputError(
                f"the list has crystals beyond its scanner: a hit in {self._path} lies "
                f"{distances.max():.0f} mm from the nearest one; correct --geometry"
            )
        return np.asarray(nearest)

    def _chunks(self) -> Iterator[tuple[bool, dict[str, Array]]]:
        uproot = needed("uproot", "root", self._path)
        with contextlib.ExitStack() as stack, parsing(self._path, "ROOT"):
            file = stack.enter_context(uproot.open(self._path, array_cache=None))
            names = file.keys(cycle=False)
            prompts = [
                name for name in _PROMPTS if name in names and {*_FIELDS} <= {*file[name].keys()}
            ]
            if not prompts:
                raise InputError(
                    f"{self._path} should have a tree of coincidences with {', '.join(_FIELDS)}, "
                    f"but has {names!s:.100}; have GATE write those"
                )
            for name in prompts[0], *[_DELAYED] * (_DELAYED in names):
                for fields in file[name].iterate(_FIELDS, step_size=_AT_ONCE, library="np"):
                    yield name == _DELAYED, fields


FORMAT: Format = Format("ROOT", lambda path, head: head.startswith(b"root\0"), _read_scan)
