"""The slab plan: one task reads a slab, runs the whole solver on it, and writes it."""

import time
from collections.abc import Mapping

from daskrecon.jobs.assemble import Recipe, load_lanes
from daskrecon.jobs.outputs import Finished, Output
from daskrecon.jobs.runner import Handle, Runner
from daskrecon.scans.scan import Scan
from daskrecon.solvers.loop import Run, final_images, iterate


def run_slabs(
    runner: Runner, recipe: Recipe, slabs: Mapping[range, Handle], output: Output
) -> list[Finished]:
    shared, name = runner.share("method", recipe), f"{recipe.method.name}-slab"
    # Dealt out in turn, or they would queue up behind the one worker that has the method.
    tasks = [
        runner.call(name, _solve, shared, slab, span, output, place=at)
        for at, (span, slab) in enumerate(slabs.items())
    ]
    return runner.fetch(tasks)


def _solve(recipe: Recipe, slab: Scan, span: range, output: Output) -> Finished:
    method, pulse = recipe.method, output.pulse
    pulse.check()
    problem = recipe.problem(slab, load_lanes(slab), pulse.check)
    solver = method.solver(problem)
    # Looked up here, so that a task whose worker died goes on from where that one got to.
    saved = max(output.saved_iterations().get(span, ()), default=None)
    run = (None if saved is None else output.load_state(span, saved)) or Run(solver.start())
    share = len(span) / (method.steps + 1)
    pulse.advance(share * (run.iteration + 1))
    saved_at = time.monotonic()
    for _ in iterate(problem, solver, run, method.steps):
        pulse.advance(share)
        if output.store and time.monotonic() - saved_at >= output.checkpoint_seconds:
            output.save_state(span, run)
            output.drop_states(span, keep=run.iteration)
            saved_at = time.monotonic()
    finished = output.finish(span, final_images(problem, solver, method, run.state), run.history)
    pulse.advance(share * (method.steps - run.iteration), last=True)
    return finished
