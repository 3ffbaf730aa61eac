"""The blockwise plan: the solver runs here, and each of its projections is a graph of tasks."""

import time
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import JobError
from daskrecon.jobs.assemble import Recipe
from daskrecon.jobs.outputs import Finished, Output
from daskrecon.jobs.runner import Handle, Runner
from daskrecon.jobs.spread import Sharded, SpreadProblem
from daskrecon.scans.scan import Scan
from daskrecon.solvers.loop import Run, final_images, iterate

# The scheduler remembers every ancestor of a live value, so the chain is cut after this many.
LONGEST_CHAIN = 1000


def run_blockwise(
    runner: Runner,
    recipe: Recipe,
    scan: Scan,
    slabs: Mapping[range, Handle],
    blocks: int,
    output: Output,
) -> list[Finished]:
    method, spans = recipe.method, list(slabs)
    problem = SpreadProblem(runner, recipe, scan, list(slabs.values()), blocks, output.pulse)
    solver = method.solver(problem)
    keeper = _Keeper(runner, problem, spans, output)
    run = keeper.resume() or Run(solver.start())
    share = sum(map(len, spans)) / (method.steps + 1)
    output.pulse.advance(share * (run.iteration + 1))
    for _ in iterate(problem, solver, run, method.steps):
        output.pulse.advance(share)
        output.pulse.check()
        if run.iteration < method.steps and keeper.is_due():
            keeper.checkpoint(run)
    images = final_images(problem, solver, method, run.state)
    where, histories = Sharded(spans), keeper.by_slab(run.history)
    written = problem.each(_write_result, output, where, histories, list(images), *images.values())
    return runner.fetch(written.parts)


def _write_result(
    output: Output, span: range, history: Any, names: list[str], *images: Array
) -> Finished:
    return output.finish(span, dict(zip(names, images, strict=True)), history)


def _save_state(
    output: Output, span: range, iteration: int, history: Any, names: list[str], *fields: Array
) -> dict[str, Array] | None:
    state = dict(zip(names, fields, strict=True))
    if output.store is None:
        return state
    output.save_state(span, Run(state, iteration, history))
    return None


def _load_state(output: Output, span: range, iteration: int) -> dict[str, Array]:
    run = output.load_state(span, iteration)
    if run is None:
        raise JobError("a checkpoint has been damaged or removed; run the job again")
    return run.state


def _check_state(output: Output, span: range, iteration: int) -> Run | None:
    """The checkpoint without its arrays, if it is whole."""
    run = output.load_state(span, iteration)
    return run and Run(dict.fromkeys(run.state), iteration, run.history)


class _Keeper:
    """Checkpoints, which also start the graph afresh from values with no ancestors."""

    def __init__(
        self, runner: Runner, problem: SpreadProblem, spans: list[range], output: Output
    ) -> None:
        self._runner, self._problem, self._spans, self._output = runner, problem, spans, output
        self._saved_at, self._calls_then = time.monotonic(), runner.calls

    def is_due(self) -> bool:
        late = time.monotonic() - self._saved_at >= self._output.checkpoint_seconds
        long = self._runner.calls - self._calls_then > LONGEST_CHAIN * len(self._spans)
        return (late and self._output.store is not None) or (long and self._runner.remote)

    def by_slab(self, history: Mapping[str, list[Array]]) -> Sharded:
        ends = np.cumsum([0, *map(len, self._spans)])
        tables = {name: np.array(rows) for name, rows in history.items()}
        return Sharded(
            [{name: rows[..., a:b] for name, rows in tables.items()} for a, b in pairwise(ends)]
        )

    def checkpoint(self, run: Run) -> None:
        runner, problem, output, names = self._runner, self._problem, self._output, list(run.state)
        where = output, Sharded(self._spans), run.iteration, self.by_slab(run.history)
        states = runner.fetch(problem.each(_save_state, *where, names, *run.state.values()).parts)
        if output.store is None:
            shared = [
                runner.share("state", state, problem.home(at)) for at, state in enumerate(states)
            ]
            run.state = self._apart(Sharded(shared), names)
        else:
            if runner.remote:
                run.state = self._loaded(run.iteration, names)
            # Only now does every slab have the new one.
            for span in self._spans:
                output.drop_states(span, keep=run.iteration)
        self._saved_at, self._calls_then = time.monotonic(), runner.calls

    def resume(self) -> Run | None:
        saved = self._output.saved_iterations()
        common = set.intersection(*(saved.get(span, set()) for span in self._spans))
        for iteration in sorted(common, reverse=True):
            checks = self._problem.each(_check_state, self._output, Sharded(self._spans), iteration)
            runs = self._runner.fetch(checks.parts)
            if all(runs):
                history = {
                    name: list(np.concatenate([run.history[name] for run in runs], axis=-1))
                    for name in runs[0].history
                }
                return Run(self._loaded(iteration, list(runs[0].state)), iteration, history)
        return None

    def _loaded(self, iteration: int, names: list[str]) -> dict[str, Sharded]:
        states = self._problem.each(_load_state, self._output, Sharded(self._spans), iteration)
        return self._apart(states, names)

    def _apart(self, states: Sharded, names: list[str]) -> dict[str, Sharded]:
        """So that a projection is not sent the whole state along with the image."""
        return {name: self._problem.each(np.asarray, states[name]) for name in names}
