"""The one loop that every solver runs in, on either plan."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from daskrecon.arrays import Array
from daskrecon.operators.gaussian import blur_in_plane
from daskrecon.solvers.base import Method, Solver, State
from daskrecon.solvers.problem import Field, Problem


@dataclass
class Run:
    """How far a solver has got. Each entry of `history` has a row for each iteration."""

    state: State
    iteration: int = 0
    history: dict[str, list[Array]] = field(default_factory=dict)


def iterate(problem: Problem, solver: Solver, run: Run, iterations: int) -> Iterator[Run]:
    """Advance `run`, pausing after each step; its state may then be swapped for an equal one."""
    running = problem.read(_pick(run.state, "running")).get("running", np.True_)
    while run.iteration < iterations and running.any():
        run.state = solver.step(run.state, run.iteration)
        run.iteration += 1
        values = problem.read(_pick(run.state, "running", *solver.recorded))
        for name in filter(values.__contains__, solver.recorded):
            rows = run.history.setdefault(name, [])
            rows.append(np.where(running, values[name], rows[-1]) if rows else values[name])
        running = values.get("running", running)
        yield run


def _pick(state: State, *names: str) -> State:
    return {name: state[name] for name in names if name in state}


def final_images(
    problem: Problem, solver: Solver, method: Method, state: State
) -> dict[str, Field]:
    """The outputs, smoothed in each slice. Smoothing across slices needs the other slabs."""
    images = solver.outputs(state)
    if method.post_filter:
        grid = problem.geometry.grid
        images["image"] = problem.each(blur_in_plane, images["image"], grid, method.post_filter)
    return images
