"""What a solver sees of its data, whether they are in this process or all over a cluster.

A solver never touches an array itself. It hands plain functions of NumPy arrays to a `Problem`,
and gets back *fields*: values with the lanes last, here a NumPy array and on the blockwise plan
a reference to one array for each slab. The functions must not change their arguments.
"""

import copy
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from daskrecon.arrays import Array
from daskrecon.geometry.base import Geometry
from daskrecon.models.base import Model

Field: TypeAlias = Any
Function: TypeAlias = Callable[..., Any]


def subset_views(views: int, subsets: int) -> list[Array]:
    """Interleaved subsets, whose sizes differ by one at most."""
    return [np.arange(first, views, subsets) for first in range(subsets)]


def add(*values: Any) -> Any:
    """The sum of arrays, or of named tuples of them, from left to right."""
    if isinstance(values[0], tuple):
        return type(values[0])(*(add(*parts) for parts in zip(*values, strict=True)))
    return functools.reduce(np.add, values)


def summed(
    check: Callable[[], None], function: Function, models: Iterable[Model], *args: Any
) -> Any:
    """The sum of `function(model, *args)`, with one model in memory at a time."""

    def part(model: Model) -> Any:
        check()
        return function(model, *args)

    return functools.reduce(add, map(part, models))


def pooled(values: Array, reduce: Function, everywhere: Array) -> Array:
    """`everywhere` reduced over all its lanes, in the shape of `values`."""
    total = reduce(everywhere, axis=-1, keepdims=True)
    return np.broadcast_to(total, values.shape).copy()


class Problem(ABC):
    """If a function returns a named tuple, the field that it gives has the same names."""

    geometry: Geometry
    subsets: int
    coupled: bool
    # How many steps may be under way whose values have not been read.
    steps_ahead = 0
    # Whether memory is so short that an image for each subset should rather be computed again.
    is_lean = False
    # Whether its models have only the bins with counts, and their likelihoods only those terms.
    is_list = False

    @abstractmethod
    def given(self, name: str) -> Field | None:
        """An image that came with the scan, or "lanes": (2, lane), their slices and replicates."""

    @abstractmethod
    def each(self, function: Function, *args: Any) -> Field:
        """`function(*args)` for each slab; an argument is a field or a constant."""

    @abstractmethod
    def over_views(self, function: Function, subset: int, *args: Any) -> Field:
        """The sum of `function(model, *args)` over the models of a subset's views."""

    @abstractmethod
    def near(self, function: Function, halo: int, *args: Any) -> Field:
        """Like `each`, for a function that looks up to `halo` slices away.

        The function may be given lanes of zeros beyond the ends of the volume.
        """

    @abstractmethod
    def pool(self, values: Field, reduce: Function = np.sum) -> Field:
        """Values for each slice, reduced over the slices whose results depend on one another."""

    @abstractmethod
    def read(self, fields: Mapping[str, Field]) -> dict[str, Array]:
        """Small fields as arrays in this process, once all work so far is done."""

    def set_apart(self, fields: Mapping[str, Field]) -> dict[str, Field]:
        """Small fields to `read` later, which keep nothing larger alive meanwhile."""
        return dict(fields)

    def aside(self, part: int, function: Function, *args: Any) -> Field:
        """`each`, for one of several independent parts of the work, which may run side by side."""
        return self.each(function, *args)

    def over_all_views(self, function: Function, *args: Any) -> Field:
        parts = (self.over_views(function, at, *args) for at in range(self.subsets))
        if self.geometry.extent is None:
            return self.total(list(parts))
        # Whole volumes are added as they come, in the same order.
        return functools.reduce(lambda before, part: self.each(add, before, part), parts)

    def total(self, fields: Sequence[Field]) -> Field:
        return fields[0] if len(fields) == 1 else self.each(add, *fields)


@dataclass(frozen=True)
class _Changed:
    models: Iterable[Model]
    change: Callable[[Model], Model]

    def __iter__(self) -> Iterator[Model]:
        return map(self.change, self.models)


class LocalProblem(Problem):
    """One slab in this process. `check` is called often, and raises to stop the work."""

    def __init__(
        self,
        geometry: Geometry,
        subsets: Sequence[Iterable[Model]],
        images: Mapping[str, Array],
        *,
        coupled: bool = False,
        is_lean: bool = False,
        is_list: bool = False,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        """A subset is one model or several, which it may make anew each time it is gone through."""
        self.geometry, self.subsets, self.coupled = geometry, len(subsets), coupled
        self._models, self._images, self._check = subsets, dict(images), check
        self.is_lean, self.is_list = is_lean, is_list

    @property
    def models(self) -> Iterator[Model]:
        return itertools.chain.from_iterable(self._models)

    def with_models(self, change: Callable[[Model], Model]) -> "LocalProblem":
        other = copy.copy(self)
        other._models = [
            list(map(change, each)) if isinstance(each, list) else _Changed(each, change)
            for each in self._models
        ]
        return other

    def with_images(self, **images: Array) -> "LocalProblem":
        other = copy.copy(self)
        other._images = self._images | images
        return other

    def given(self, name: str) -> Field | None:
        return self._images.get(name)

    def each(self, function: Function, *args: Any) -> Field:
        return function(*args)

    def over_views(self, function: Function, subset: int, *args: Any) -> Field:
        return summed(self._check, function, self._models[subset], *args)

    def over_all_views(self, function: Function, *args: Any) -> Field:
        # One at a time, so that the subsets' results are not all in memory at once.
        parts = (self.over_views(function, subset, *args) for subset in range(self.subsets))
        return functools.reduce(add, parts)

    def near(self, function: Function, halo: int, *args: Any) -> Field:
        return function(*args)

    def pool(self, values: Field, reduce: Function = np.sum) -> Field:
        return pooled(values, reduce, values) if self.coupled else values

    def read(self, fields: Mapping[str, Field]) -> dict[str, Array]:
        return dict(fields)
