"""The one loop that every solver runs in, on either plan."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.geometry.subpixels import binned
from daskrecon.operators.gaussian import blur_in_plane
from daskrecon.solvers.base import Method, Solver, State
from daskrecon.solvers.problem import Field, Problem


@dataclass
class Run:
    """How far a solver has got. After `catch_up`, `history` has a row for each iteration."""

    state: State
    iteration: int = 0
    history: dict[str, list[Array]] = field(default_factory=dict)
    unread: list[State] = field(default_factory=list)
    is_stopped: bool = False  # by whoever iterates

    def catch_up(self, problem: Problem, running: Any = np.True_, behind: int = 0) -> Any:
        """Read all but the last `behind` iterations' values. Gives the lanes that go on."""
        while len(self.unread) > behind:
            values = problem.read(self.unread.pop(0))
            goes_on = values.pop("running", running)
            for name, value in values.items():
                rows = self.history.setdefault(name, [])
                rows.append(np.where(running, value, rows[-1]) if rows else value)
            running = goes_on
        return running


def iterate(problem: Problem, solver: Solver, run: Run, iterations: int) -> Iterator[Run]:
    """Advance `run`, pausing after each step; its state may then be swapped for an equal one."""
    running = problem.read(_pick(run.state, "running")).get("running", np.True_)
    while run.iteration < iterations and running.any() and not run.is_stopped:
        run.state = solver.step(run.state, run.iteration)
        run.iteration += 1
        run.unread.append(problem.set_apart(_pick(run.state, "running", *solver.recorded)))
        # Where the values decide nothing, the next steps need not wait for them.
        decides = "running" in run.state or run.iteration == iterations
        running = run.catch_up(problem, running, 0 if decides else problem.steps_ahead)
        yield run
    run.catch_up(problem, running)
    if solver.kept:
        kept = problem.read(problem.set_apart(_pick(run.state, *solver.kept)))
        run.history |= {name: [values] for name, values in kept.items()}


def solved(problem: Problem, solver: Solver, iterations: int) -> State:
    run = Run(solver.start())
    for _ in iterate(problem, solver, run, iterations):
        pass
    return run.state


def _pick(state: State, *names: str) -> State:
    return {name: state[name] for name in names if name in state}


def final_images(
    problem: Problem, solver: Solver, method: Method, state: State
) -> dict[str, Field]:
    """The outputs, smoothed in each slice. Smoothing across slices needs the other slabs."""
    images, grid = solver.outputs(state), problem.geometry.grid
    if method.post_filter:
        images["image"] = problem.each(blur_in_plane, images["image"], grid, method.post_filter)
    if method.fineness > 1 and not solver.bins_its_outputs:
        images["image"] = problem.each(binned, images["image"], grid, method.fineness)
    return images
