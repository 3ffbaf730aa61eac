"""What the benchmarks share: timing side by side, and the rows that they report."""

import sys
import tempfile
import time
from typing import NamedTuple

import numpy as np

import daskrecon as dr
from daskrecon.geometry.subpixels import finer
from daskrecon.plans.held_blocks import HeldBlocks
from daskrecon.plans.loading import load_lanes
from daskrecon.plans.planner import is_coupled
from daskrecon.plans.recipe import Recipe
from daskrecon.scanners.registry import scanner_of


class Row(NamedTuple):
    what: str
    ours: str
    peer: str
    ratio: float
    target: float | None = None
    at_most: bool = False

    def __str__(self):
        goal = ""
        if self.target is not None:
            met = self.ratio <= self.target if self.at_most else self.ratio >= self.target
            goal = f"{'≤' if self.at_most else '≥'} {self.target:g}{'' if met else ', missed'}"
        ratio = "" if np.isnan(self.ratio) else f"{self.ratio:.3g}"
        return f"| {self.what} | {self.ours} | {self.peer} | {ratio} | {goal} |"


HEADER = "| Measurement | Ours | Beside it | Ratio | Target |\n| --- | --- | --- | --- | --- |"


def report(rows):
    print(HEADER)
    for row in rows:
        print(row, flush=True)


def in_folders(*parts):
    """The rows of those that the command line names, or of all. Each gets a scratch folder."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                yield from part(folder)


def seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def race(functions, rounds=5):
    """The best time of each after a warm-up. They take turns, so a busy spell hits them all."""
    times = [{name: seconds(each) for name, each in functions.items()} for _ in range(rounds + 1)]
    return {name: min(each[name] for each in times[1:]) for name in functions}


def show(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def camera(size, views, extent=360):
    angles = np.linspace(0, extent, views, endpoint=False)
    return dr.ParallelBeam(angles=angles, bins=size, bin_size=384 / size)


def bare_solver(scan, method, source=None):
    """A solver on one slab, with no dask around it."""
    source = source or HeldBlocks(scanner_of(finer(scan.geometry, method.fineness)).blocks())
    recipe = Recipe(method, source, is_coupled(scan, method))
    return method.solver(recipe.problem(scan, load_lanes(scan)))


def stepper(scan, method, source=None, slab=32):
    """A function that takes every slab of a scan one iteration further."""
    starts = range(0, scan.slices, slab)
    slabs = [scan.select(start, min(start + slab, scan.slices)) for start in starts]
    solvers = [bare_solver(each, method, source) for each in slabs]
    states = [solver.step(solver.start(), 0) for solver in solvers]

    def step():
        states[:] = [solver.step(state, 1) for solver, state in zip(solvers, states, strict=True)]

    return step
