"""An operator by columns, for the solvers that change one pixel at a time."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array

_KEPT = 2
_recent: OrderedDict[Hashable, "Columns"] = OrderedDict()
_lock = threading.Lock()


class Columns(NamedTuple):
    """Entry k of column `y * width + x` lies in row `rows[k]` of the flattened sinogram.

    Where attenuation makes the slices differ, an entry is multiplied by `factors` (pixel, view,
    lane); otherwise that is empty.
    """

    starts: Array
    rows: Array
    entries: Array
    factors: Array = np.zeros((0, 0, 0), np.float32)

    @classmethod
    def of(cls, matrix: Any) -> "Columns":
        columns = matrix.tocsc()
        return cls(
            columns.indptr.astype(np.int64),
            columns.indices.astype(np.int32),
            columns.data.astype(np.float32),
        )


def remembered(key: Hashable, make: Callable[[], Columns]) -> Columns:
    """Every slab of a job wants the same columns, and they take longer to make than to use."""
    with _lock:
        if key not in _recent:
            while len(_recent) >= _KEPT:
                _recent.popitem(last=False)
            _recent[key] = make()
        _recent.move_to_end(key)
        return _recent[key]
