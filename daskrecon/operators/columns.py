"""An operator by columns, for the solvers that change one pixel at a time."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import scipy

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

    def of_lane(self, shape: tuple[int, ...], lane: int = 0) -> Any:
        """One lane's SciPy matrix, for a sinogram of this shape."""
        entries, pixels = self.entries, len(self.starts) - 1
        if self.factors.size:
            owners = np.repeat(np.arange(pixels), np.diff(self.starts))
            entries = entries * self.factors[owners, self.rows // math.prod(shape[1:]), lane]
        return scipy.sparse.csc_array((entries, self.rows, self.starts), (math.prod(shape), pixels))


def remembered(key: Hashable, make: Callable[[], Columns]) -> Columns:
    """Every slab of a job wants the same columns, and they take longer to make than to use."""
    with _lock:
        if key not in _recent:
            while len(_recent) >= _KEPT:
                _recent.popitem(last=False)
            _recent[key] = make()
        _recent.move_to_end(key)
        return _recent[key]
