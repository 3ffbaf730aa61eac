"""The slab plan: one task reads a slab, runs the whole solver on it, and writes it."""

import collections
import functools
import time
from collections.abc import Iterator, Sequence
from typing import Any

from daskrecon.arrays import Array
from daskrecon.cluster.runner import Piece, Runner
from daskrecon.data.scan import Scan
from daskrecon.plans.checkpoints import TaskCheckpoints, label, packed, unpacked
from daskrecon.plans.loading import load_lanes, slab_of, with_neighbors
from daskrecon.plans.outputs import Finished, Output
from daskrecon.plans.recipe import Recipe
from daskrecon.plans.task_size import Pace
from daskrecon.solvers.kept_iterations import solver_of
from daskrecon.solvers.loop import Run, final_images, iterate


def run_slabs(
    runner: Runner, recipe: Recipe, scan: Scan, spans: Sequence[range], output: Output
) -> Iterator[Finished]:
    shared = runner.share("method", recipe), runner.share("output", output)
    waiting, pace = collections.deque(spans), Pace(runner, output.checkpoint_seconds)

    def next_piece() -> Piece | None:
        if not waiting:
            return None
        taken = [waiting.popleft() for _ in range(pace.units(len(waiting)))]
        wide = [with_neighbors(scan, span, recipe.method) for span in taken]
        args = *shared, [*zip(taken, wide, strict=True)], *(slab_of(runner, scan, w) for w in wide)
        saved = functools.partial(_saved, output, taken)
        return Piece(f"{recipe.method.name}-slab", _run_some, args, saved=saved)

    for _, (parts, seconds) in runner.flow(next_piece):
        pace.note(seconds, 1)
        for part in parts:
            output.heartbeat.report(label(part.span), len(part.span))
            yield part


def _saved(output: Output, spans: list[range]) -> list[Any]:
    marked = output.marked_spans() if output.store else []
    return [(span in marked, output.checkpoints.latest(label(span))) for span in spans]


def _run_some(
    recipe: Recipe, output: Output, spans: list[tuple[range, range]], *slabs: Scan
) -> tuple[list[Finished], float]:
    """Also gives the longest time that one of them took to compute.

    Each of `spans` is the slices that are wanted, and those that are solved for.
    """
    parts, longest = [], 0.0
    for (span, wide), slab in zip(spans, slabs, strict=True):
        output.heartbeat.check()
        if (part := output.recall(span)) is None:
            began, checkpoints = time.monotonic(), TaskCheckpoints(output.checkpoints, label(span))
            images, history = _solve(recipe, slab, span, output, checkpoints)
            if wide != span:
                own = slice(span.start - wide.start, span.stop - wide.start)
                images = {name: values[..., own] for name, values in images.items()}
                history = {name: [row[..., own] for row in rows] for name, rows in history.items()}
            part = output.finish(span, images, history)
            checkpoints.drop()
            longest = max(longest, time.monotonic() - began)
        parts.append(part)
    return parts, longest


def _solve(
    recipe: Recipe, slab: Scan, span: range, output: Output, checkpoints: TaskCheckpoints
) -> tuple[dict[str, Array], dict[str, list[Array]]]:
    """The images and the history. All else is freed before those are written."""
    method, heartbeat = recipe.method, output.heartbeat
    problem = recipe.problem(slab, load_lanes(slab), heartbeat.check)
    solver, saved = solver_of(method, problem), checkpoints.resume()
    run = unpacked(saved[1], saved[0]) if saved else Run(solver.start())
    del saved
    for _ in iterate(problem, solver, run, method.steps):
        heartbeat.report(label(span), len(span) * run.iteration / (method.steps + 1))
        if checkpoints.is_due():
            checkpoints.save(run.iteration, packed(run))
    return final_images(problem, solver, method, run.state), run.history
