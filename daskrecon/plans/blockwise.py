"""The blockwise plan: the solver runs here, and each of its projections is a graph of tasks."""

import time
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.cluster.runner import DisturbedError, RetryCount, Runner, same
from daskrecon.data.scan import Scan
from daskrecon.errors import JobError
from daskrecon.plans.blockwise_problem import Sharded, SlabParts, SpreadProblem, view_blocks
from daskrecon.plans.checkpoints import Checkpoints, label, packed, unpacked
from daskrecon.plans.outputs import Finished, Output
from daskrecon.plans.recipe import Recipe
from daskrecon.plans.watching import Watcher
from daskrecon.solvers.kept_iterations import image_so_far, solver_of
from daskrecon.solvers.loop import Run, final_images, iterate

# The scheduler remembers every ancestor of a live value, so the chain is cut after this many.
LONGEST_CHAIN = 1000


def run_blockwise(
    runner: Runner,
    recipe: Recipe,
    scan: Scan,
    spans: Sequence[range],
    blocks: int,
    output: Output,
    watcher: Watcher | None = None,
) -> list[Finished]:
    """dask computes again what a worker took with it. Where it cannot, the graph is built anew."""
    keeper, retries = _Keeper(runner, spans, output.checkpoints), RetryCount()
    views = scan.geometry.sinogram_shape[0]
    ranges = view_blocks(views, recipe.method.subset_count(views), blocks)
    slabs = [SlabParts.of(runner, scan, span, ranges) for span in spans]
    while True:
        problem = SpreadProblem(runner, recipe, scan, slabs, output.heartbeat)
        try:
            return _attempt(runner, problem, recipe, keeper, output, watcher)
        except DisturbedError as error:
            retries.add(error.deaths, keeper.iteration, f"the work after step {keeper.iteration}")


def _attempt(
    runner: Runner,
    problem: SpreadProblem,
    recipe: Recipe,
    keeper: "_Keeper",
    output: Output,
    watcher: Watcher | None,
) -> list[Finished]:
    method, slices = recipe.method, sum(map(len, keeper.spans))
    solver = solver_of(method, problem)
    run = keeper.resume(problem) or Run(solver.start())

    def lanes() -> Array:
        return problem.read({"image": image_so_far(problem, solver, method, run.state)})["image"]

    stage = f"iterations-{label(keeper.spans[0])}"
    for _ in iterate(problem, solver, run, method.steps):
        output.heartbeat.report(stage, slices * run.iteration / (method.steps + 1))
        output.heartbeat.check()
        if run.iteration < method.steps and keeper.is_due():
            keeper.checkpoint(problem, run)
        run.is_stopped = bool(watcher and watcher.stops(run.iteration, lanes))
    images = final_images(problem, solver, method, run.state)
    where, histories = Sharded(list(keeper.spans)), keeper.by_slab(run.history)
    # The checkpoints stay until the whole store is finished: any slab's last write may fail.
    written = problem.each(_write_result, output, where, histories, list(images), *images.values())
    finished = runner.fetch(written.parts)
    output.heartbeat.report(stage, slices)
    return finished


def _write_result(
    output: Output, span: range, history: Any, names: list[str], *images: Array
) -> Finished:
    return output.finish(span, dict(zip(names, images, strict=True)), history)


def _save_state(
    checkpoints: Checkpoints,
    name: str,
    iteration: int,
    history: Any,
    names: list[str],
    *fields: Array,
) -> dict[str, Array] | None:
    state = dict(zip(names, fields, strict=True))
    if checkpoints.folder is None:
        return state
    checkpoints.save(name, iteration, packed(Run(state, iteration, history)))
    return None


def _load_state(checkpoints: Checkpoints, name: str, iteration: int) -> dict[str, Array]:
    if (arrays := checkpoints.load(name, iteration)) is None:
        raise JobError("a checkpoint has been damaged or removed; run the job again")
    return unpacked(arrays, iteration).state


def _check_state(checkpoints: Checkpoints, name: str, iteration: int) -> Run | None:
    """The checkpoint without its arrays, if it is whole."""
    if (arrays := checkpoints.load(name, iteration)) is None:
        return None
    run = unpacked(arrays, iteration)
    return Run(dict.fromkeys(run.state), iteration, run.history)


class _Keeper:
    """Checkpoints, which also start the graph afresh from values with no ancestors.

    Without a store, a job on a cluster keeps them here.
    """

    def __init__(self, runner: Runner, spans: Sequence[range], checkpoints: Checkpoints) -> None:
        self._runner, self.spans, self._checkpoints = runner, spans, checkpoints
        self._labels = Sharded([label(span) for span in spans])
        self._kept: tuple[list[dict[str, Array]], dict[str, list[Array]]] | None = None
        self.iteration = 0
        self._restart_clock()

    def is_due(self) -> bool:
        late = time.monotonic() - self._saved_at >= self._checkpoints.seconds
        long = self._runner.calls - self._calls_then > LONGEST_CHAIN * len(self.spans)
        return (late or long) if self._runner.remote else late and bool(self._checkpoints.folder)

    def by_slab(self, history: Mapping[str, list[Array]]) -> Sharded:
        ends = np.cumsum([0, *map(len, self.spans)])
        tables = {name: np.array(rows) for name, rows in history.items()}
        return Sharded(
            [{name: rows[..., a:b] for name, rows in tables.items()} for a, b in pairwise(ends)]
        )

    def checkpoint(self, problem: SpreadProblem, run: Run) -> None:
        checkpoints, names = self._checkpoints, list(run.state)
        run.catch_up(problem)
        where = checkpoints, self._labels, run.iteration, self.by_slab(run.history)
        saves = problem.each(_save_state, *where, names, *run.state.values())
        states, self.iteration = self._runner.fetch(saves.parts), run.iteration
        del saves
        if checkpoints.folder is None:
            self._kept = states, {name: list(rows) for name, rows in run.history.items()}
        if self._runner.remote:
            run.state = self._state(problem, names)
        # Only now does every slab have the new one.
        for name, iterations in checkpoints.saved().items():
            if name in self._labels.parts:
                checkpoints.drop(name, iterations - {run.iteration})
        self._restart_clock()

    def resume(self, problem: SpreadProblem) -> Run | None:
        self._restart_clock()
        if self._kept:
            states, history = self._kept
            history = {name: list(rows) for name, rows in history.items()}
            return Run(self._state(problem, list(states[0])), self.iteration, history)
        saved, labels = self._checkpoints.saved(), self._labels.parts
        common = set.intersection(*(saved.get(name, set()) for name in labels))
        for iteration in sorted(common, reverse=True):
            calls = ((self._checkpoints, name, iteration) for name in labels)
            runs = self._runner.map("check-state", _check_state, calls)
            if all(runs):
                history = {
                    name: list(np.concatenate([run.history[name] for run in runs], axis=-1))
                    for name in runs[0].history
                }
                self.iteration = iteration
                return Run(self._state(problem, list(runs[0].state)), iteration, history)
        return None

    def _state(self, problem: SpreadProblem, names: list[str]) -> dict[str, Sharded]:
        if self._kept:
            states = problem.each(same, Sharded(self._kept[0]))
        else:
            states = problem.each(_load_state, self._checkpoints, self._labels, self.iteration)
        # Apart, so that a projection is not sent the whole state along with the image.
        return {name: problem.each(np.asarray, states[name]) for name in names}

    def _restart_clock(self) -> None:
        self._saved_at, self._calls_then = time.monotonic(), self._runner.calls
