"""A problem spread over tasks: by slabs, and within a slab by blocks of views."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.cluster.heartbeats import Heartbeat
from daskrecon.cluster.runner import Handle, Runner
from daskrecon.data.scan import Scan
from daskrecon.geometry.subpixels import finer
from daskrecon.models.base import Model
from daskrecon.plans.loading import given_images, is_given, load_lanes, slab_of
from daskrecon.plans.recipe import Recipe
from daskrecon.solvers.problem import Field, Function, Problem, add, pooled, summed

_FAN_IN = 4
# A step's small values are worked out between the next step's projections, so it takes two.
_STEPS_AHEAD = 2


@dataclass(frozen=True)
class Sharded:
    """A field: a handle, or a plain value, for each slab."""

    parts: list[Any]

    def __getitem__(self, index: Any) -> "Sharded":
        return Sharded([part[index] for part in self.parts])

    def __getattr__(self, name: str) -> "Sharded":
        """A field of a named tuple that tasks give."""
        if name.startswith("_"):
            raise AttributeError(name)
        return Sharded([part.field(name) for part in self.parts])


class _Models:
    """A block's models for each subset. Its size tells the scheduler that moving it is costly."""

    def __init__(self, subsets: list[Iterable[Model]]) -> None:
        self._subsets = subsets

    def __getitem__(self, subset: int) -> Iterable[Model]:
        return self._subsets[subset]

    def __sizeof__(self) -> int:
        held = (each for each in self._subsets if isinstance(each, list))
        return sum(model.counts.nbytes for each in held for model in each)


def view_blocks(views: int, subsets: int, blocks: int) -> list[range]:
    """Consecutive views, in whole rounds of the subsets but for the last."""
    rounds = np.array_split(np.arange(views // subsets), blocks)
    starts = [int(each[0]) * subsets for each in rounds]
    return [range(*ends) for ends in pairwise([*starts, views])]


class SlabParts(NamedTuple):
    """What tasks are given of a slab."""

    images: Any
    blocks: list[Any]

    @classmethod
    def of(cls, runner: Runner, scan: Scan, span: range, views: list[range]) -> "SlabParts":
        # The counts stay for their shape alone, and are not read.
        counts = np.broadcast_to(np.float32(0), (1, scan.rows, 1))
        images = {name: scan.layers[name] for name in filter(is_given, scan.layers)}
        light = scan.holding(images | {"counts": counts})
        return cls(
            runner.share("scan", slab_of(runner, light, span)),
            [runner.share("scan", slab_of(runner, scan, span, each)) for each in views],
        )


def _load_models(recipe: Recipe, block: Scan) -> _Models:
    return _Models(recipe.subsets(block, load_lanes(block)))


def _load_images(slab: Scan, factor: int) -> dict[str, Array]:
    return given_images(load_lanes(slab, list(filter(is_given, slab.layers))), factor)


class _Edges(NamedTuple):
    first: Array
    last: Array


def _edges(values: Array, halo: int) -> _Edges:
    return _Edges(values[..., :halo].copy(), values[..., -halo:].copy())


def _with_halo(function: Function, halo: int, constants: dict[int, Any], *arrays: Any) -> Any:
    """`arrays` come in threes: the edge of the slab before or None, the slab, the one after."""
    args = []
    for before, middle, after in zip(arrays[::3], arrays[1::3], arrays[2::3], strict=True):
        nothing = np.zeros_like(middle, shape=(*middle.shape[:-1], halo))
        sides = [nothing if side is None else side for side in (before, after)]
        args.append(np.concatenate([sides[0], middle, sides[1]], axis=-1))
    for position, value in constants.items():
        args.insert(position, value)
    if isinstance(found := function(*args), tuple):
        return type(found)(*(np.ascontiguousarray(each[..., halo:-halo]) for each in found))
    return np.ascontiguousarray(found[..., halo:-halo])


def _reduced(reduce: Function, *parts: Array) -> Array:
    return np.asarray(reduce(np.concatenate(parts, axis=-1), axis=-1, keepdims=True))


class SpreadProblem(Problem):
    """Each slab has a home worker for its images, and each of its view blocks a worker too."""

    def __init__(
        self,
        runner: Runner,
        recipe: Recipe,
        scan: Scan,
        slabs: Sequence[SlabParts],
        heartbeat: Heartbeat,
    ) -> None:
        self.geometry, self.coupled = finer(scan.geometry, recipe.method.fineness), recipe.coupled
        self.subsets = recipe.method.subset_count(scan.geometry.sinogram_shape[0])
        self.is_lean, self.is_list = recipe.is_lean, bool(scan.lists)
        self.steps_ahead = _STEPS_AHEAD * runner.remote
        self._runner, self._blocks, self._heartbeat = runner, len(slabs[0].blocks), heartbeat
        self._name, self._slabs = recipe.method.name, len(slabs)
        self._given = {"lanes", *filter(is_given, scan.layers)}
        images = Sharded([slab.images for slab in slabs])
        self._images = self.each(_load_images, images, recipe.method.fineness)
        shared = runner.share("method", recipe)
        self._models = [
            runner.call("load-views", _load_models, shared, block, place=self.home(index) + at)
            for index, slab in enumerate(slabs)
            for at, block in enumerate(slab.blocks)
        ]

    def home(self, slab: int) -> int:
        return slab * self._blocks

    def given(self, name: str) -> Field | None:
        return self._images[name] if name in self._given else None

    def each(self, function: Function, *args: Any) -> Field:
        return self.aside(0, function, *args)

    def aside(self, part: int, function: Function, *args: Any) -> Field:
        name, away = self._label(function), part * self._slabs * self._blocks
        return Sharded(
            [
                self._runner.call(name, function, *_of_slab(args, at), place=self.home(at) + away)
                for at in range(self._slabs)
            ]
        )

    def over_views(self, function: Function, subset: int, *args: Any) -> Field:
        name, sums = self._label(function), []
        for slab in range(self._slabs):
            places = range(self.home(slab), self.home(slab) + self._blocks)
            fields = _of_slab(args, slab)
            task = name, summed, self._heartbeat.check, function
            parts = [
                self._runner.call(*task, self._models[at][subset], *fields, place=at)
                for at in places
            ]
            sums.append(self._tree_sum(parts, list(places)))
        return Sharded(sums)

    def near(self, function: Function, halo: int, *args: Any) -> Field:
        if halo == 0 or self._slabs == 1:
            return self.each(function, *args)
        constants = {at: arg for at, arg in enumerate(args) if not isinstance(arg, Sharded)}
        arrays: list[Any] = []
        for field in (arg for arg in args if isinstance(arg, Sharded)):
            edges = self.each(_edges, field, halo)
            before, after = [None, *edges.last.parts[:-1]], [*edges.first.parts[1:], None]
            arrays += [Sharded(before), field, Sharded(after)]
        padded = functools.partial(_with_halo, function, halo, constants)
        return self.each(functools.update_wrapper(padded, function, ("__name__",), ()), *arrays)

    def pool(self, values: Field, reduce: Function = np.sum) -> Field:
        if not self.coupled:
            return values
        whole = values
        if self._slabs > 1:
            parts = map(self._runner.isolate, values.parts)
            whole = self._runner.call("pool-slices", _reduced, reduce, *parts)
        return self.each(pooled, values, reduce, whole)

    def set_apart(self, fields: Mapping[str, Field]) -> dict[str, Field]:
        isolate = self._runner.isolate
        return {name: Sharded([*map(isolate, field.parts)]) for name, field in fields.items()}

    def read(self, fields: Mapping[str, Field]) -> dict[str, Array]:
        parts = self._runner.fetch([part for field in fields.values() for part in field.parts])
        return {
            name: np.concatenate(parts[at * self._slabs : (at + 1) * self._slabs], axis=-1)
            for at, name in enumerate(fields)
        }

    def _tree_sum(self, parts: list[Handle], places: list[int]) -> Handle:
        """The order of the additions depends on the number of parts alone."""
        while len(parts) > 1:
            groups = [parts[at : at + _FAN_IN] for at in range(0, len(parts), _FAN_IN)]
            places = places[::_FAN_IN]
            parts = [
                self._runner.call("sum-views", add, *group, place=place)
                for group, place in zip(groups, places, strict=True)
            ]
        return parts[0]

    def _label(self, function: Function) -> str:
        return f"{self._name}-{function.__name__.strip('_').replace('_', '-')}"


def _of_slab(args: Sequence[Any], slab: int) -> list[Any]:
    return [arg.parts[slab] if isinstance(arg, Sharded) else arg for arg in args]
