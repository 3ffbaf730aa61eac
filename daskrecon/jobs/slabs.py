"""The slab plan: one task reads a slab, runs the whole solver on it, and writes it."""

import functools
from collections.abc import Iterator, Sequence

from daskrecon.arrays import Array
from daskrecon.cluster.runner import Piece, Runner
from daskrecon.jobs.assemble import Recipe, load_lanes, slab_of
from daskrecon.jobs.checkpoints import Trail, label, packed, unpacked
from daskrecon.jobs.outputs import Finished, Output
from daskrecon.scans.scan import Scan
from daskrecon.solvers.loop import Run, final_images, iterate


def run_slabs(
    runner: Runner, recipe: Recipe, scan: Scan, spans: Sequence[range], output: Output
) -> Iterator[Finished]:
    shared = runner.share("method", recipe), runner.share("output", output)
    pieces = (
        Piece(
            f"{recipe.method.name}-slab",
            _slab_task,
            (*shared, slab_of(runner, scan, span), span),
            saved=functools.partial(output.checkpoints.latest, label(span)),
        )
        for span in spans
    )
    for _, finished in runner.each(pieces):
        output.pulse.report(label(finished.span), len(finished.span))
        yield finished


def _slab_task(recipe: Recipe, output: Output, slab: Scan, span: range) -> Finished:
    output.pulse.check()
    if finished := output.recall(span):
        return finished
    trail = Trail(output.checkpoints, label(span))
    finished = output.finish(span, *_solve(recipe, slab, span, output, trail))
    trail.drop()
    return finished


def _solve(
    recipe: Recipe, slab: Scan, span: range, output: Output, trail: Trail
) -> tuple[dict[str, Array], dict[str, list[Array]]]:
    """The images and the history. All else is freed before those are written."""
    method, pulse = recipe.method, output.pulse
    problem = recipe.problem(slab, load_lanes(slab), pulse.check)
    solver, saved = method.solver(problem), trail.resume()
    run = unpacked(saved[1], saved[0]) if saved else Run(solver.start())
    del saved
    for _ in iterate(problem, solver, run, method.steps):
        pulse.report(label(span), len(span) * run.iteration / (method.steps + 1))
        if trail.is_due():
            trail.save(run.iteration, packed(run))
    return final_images(problem, solver, method, run.state), run.history
