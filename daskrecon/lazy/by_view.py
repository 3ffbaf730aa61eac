"""Sinograms that are worked out a view at a time, and are never whole anywhere."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.lazy.arrays import computed, part_of, view_chunks
from daskrecon.lazy.dask_array import da
from daskrecon.lazy.regions import Region, lazy_array, windowed


class ByView(ABC):
    """Its `digest` tells its values from any others, if that takes no reading of them."""

    shape: tuple[int, ...]
    digest: str | None

    @abstractmethod
    def view(self, index: int) -> Array:
        """(row, bin[, time])."""

    def part(self, index: int, box: tuple[slice, ...]) -> Array:
        return self.view(index)[box]

    def at(self, index: int, places: list[Array]) -> Array:
        """At some (row, bin, time) of a view."""
        return picked(self.view(index), places)

    def __getitem__(self, where: tuple[Any, ...]) -> Array:
        where = (*where, *[slice(None)] * (len(self.shape) - len(where)))
        views, *box = (each if isinstance(each, slice) else slice(each, each + 1) for each in where)
        values = np.empty(np.broadcast_to(0, self.shape)[views, *box].shape, np.float32)
        for at, index in enumerate(range(self.shape[0])[views]):
            values[at] = self.part(index, tuple(box))
        return values[*(slice(None) if isinstance(each, slice) else 0 for each in where)]

    def lazy(self) -> "da.Array":
        return lazy_array(self, self.shape, np.float32, view_chunks(self.shape))


def source_of(values: Any) -> ByView | None:
    """Of a lazy array, or of some of its views."""
    window = windowed(values)
    if not isinstance(window, Region) or not isinstance(source := window.source.source, ByView):
        return None
    return source if window.shape[1:] == source.shape[1:] else None


def one_view(values: Any, index: int) -> Array:
    """Of a sinogram that may have one view for all."""
    index = min(index, len(values) - 1)
    return plain(computed(part_of(values, 0, range(index, index + 1))))[0]


def picked(view: Array, places: list[Array]) -> Array:
    """`view` is (row, bin[, time]), and any axis may have length one."""
    where = [place if length > 1 else 0 for length, place in zip(view.shape, places, strict=False)]
    return plain(np.broadcast_to(view[*where], places[0].shape))


def values_at(values: Any, index: int, places: list[Array]) -> Array:
    """As `one_view`, at some places alone."""
    if (source := source_of(values)) is None:
        return picked(one_view(values, index), places)
    views = windowed(values).box[0]
    return source.at(views[min(index, len(views) - 1)], places)


class Combined(ByView):
    """The sum or the product of sinograms, whose axes may have length one."""

    def __init__(self, operation: np.ufunc, parts: Sequence[Any]) -> None:
        self._operation, self._parts = operation, [windowed(each) for each in parts]
        self.shape = np.broadcast_shapes(*(each.shape for each in parts))
        digests = [source and source.digest for source in map(source_of, parts)]
        self.digest = f"{operation.__name__}{digests}" if all(digests) else None

    def view(self, index: int) -> Array:
        return functools.reduce(self._operation, (one_view(each, index) for each in self._parts))

    def at(self, index: int, places: list[Array]) -> Array:
        parts = (values_at(each, index, places) for each in self._parts)
        return functools.reduce(self._operation, parts)


def combined(operation: np.ufunc, *parts: Any) -> Any:
    """Of those that are not None."""
    present = [each for each in parts if each is not None]
    return present[0] if len(present) == 1 else Combined(operation, present).lazy()
