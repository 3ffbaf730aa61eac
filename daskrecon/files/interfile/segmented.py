"""A 3-D sinogram that lies in its file segment by segment, read a few views at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.files.arrays.raw import RawArray
from daskrecon.files.interfile.data import Scale
from daskrecon.lazy.arrays import view_chunks
from daskrecon.lazy.dask_array import da
from daskrecon.lazy.regions import lazy_array


@dataclass(frozen=True)
class Segmented:
    data: RawArray  # (plane, view, bin) of the whole file, as if the views came second
    sizes: tuple[int, ...]  # the planes of each segment, in our order
    firsts: tuple[tuple[int, ...], ...]  # (time bin, segment): the planes before it in the file
    views_first: bool
    scale: Scale

    @property
    def shape(self) -> tuple[int, ...]:
        _, views, bins = self.data.shape
        return (views, sum(self.sizes), bins, len(self.firsts))[: 3 + (len(self.firsts) > 1)]

    def lazy(self) -> "da.Array":
        return lazy_array(self, self.shape, np.float32, view_chunks(self.shape))

    def __getitem__(self, where: tuple[Any, ...]) -> Array:
        """By whole numbers, and slices that run forwards."""
        views, rows, bins, times = self._wanted(where)
        # In the file's order, with the axes named anew at the end.
        values = np.empty((len(views), len(times), len(rows), len(bins)), np.float32)
        ends = np.cumsum([0, *self.sizes]).tolist()
        for segment, size in enumerate(self.sizes):
            into = slice(*np.searchsorted(rows, ends[segment : segment + 2]).tolist())
            if not values[:, :, into].size:
                continue
            planes = _as_slice(rows[into], -ends[segment])
            for at, time in enumerate(times):
                array = segment_of(self.data, self.firsts[time][segment], size, self.views_first)
                if self.views_first:
                    part = array[_as_slice(views), planes, _as_slice(bins)]
                else:
                    part = array[planes, _as_slice(views), _as_slice(bins)].swapaxes(0, 1)
                values[:, at, into] = self.scale.apply(part)
        kept = [slice(None) if isinstance(part, slice) else 0 for part in where]
        return np.moveaxis(values, 1, -1)[(..., 0) if len(self.shape) == 3 else ...][*kept]

    def _wanted(self, where: tuple[Any, ...]) -> list[range]:
        parts = [part if isinstance(part, slice) else slice(part, part + 1) for part in where]
        parts += [slice(None)] * (4 - len(parts))
        return [range(length)[part] for length, part in zip((*self.shape, 1), parts, strict=False)]


def segment_of(data: RawArray, first: int, planes: int, views_first: bool) -> RawArray:
    """Some planes of `data`, which is (plane, view, bin), with their axes as they are stored."""
    _, views, bins = data.shape
    shape = (views, planes, bins) if views_first else (planes, views, bins)
    offset = data.offset + first * views * bins * data.dtype.itemsize
    return RawArray(data.path, data.dtype, shape, offset)


def _as_slice(span: range, shift: int = 0) -> slice:
    return slice(span[0] + shift, span[-1] + shift + 1, span.step)
