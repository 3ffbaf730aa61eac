"""How fast the algorithm climbs, and the curvatures that the paper blames for slowing it."""

from typing import Any, NamedTuple

import numpy as np

import daskrecon as dr
from daskrecon.arrays import Array, divide
from daskrecon.data.overlap import without_overlap
from daskrecon.models.transmission import TransmissionModel
from daskrecon.plans.held_blocks import HeldBlocks
from daskrecon.plans.loading import load_lanes
from daskrecon.plans.recipe import Recipe
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers.penalty import Penalty
from daskrecon.solvers.transmission.base import TransmissionMethod
from daskrecon.studies.claims import OUR_SETUP, near
from daskrecon.studies.figures import Panels, line_panels
from daskrecon.studies.yu.curves import Curves
from daskrecon.studies.yu.lab import ITERATIONS, SHARP, STATISTICAL, Lab

_NEEDED = {"overlap": 30, "parallel": 22}
_GROWTH = {"growth": 3}
_NARROW, _WIDE = 1.6, 5.6


class Climb(NamedTuple):
    objectives: Array  # at the start, and after each iteration
    curvature: float  # the mean c of equation 30 at the end, over the lit pairs of source and bin
    weighted_curvature: float  # the same with each c times its u / ȳ, as a step (17) takes it

    @property
    def needed(self) -> int:
        """The paper's count: the iterations to 99.9% of the greatest rise from the start."""
        rises = self.objectives - self.objectives[0]
        return int(np.argmax(rises > 0.999 * rises.max()))


def climb(scan: dr.Scan, method: TransmissionMethod) -> Climb:
    """Steps the solver here, since a result has neither the first objective nor the parabolas."""
    scan = scan if method.overlap else without_overlap(scan)
    recipe = Recipe(method, HeldBlocks(scanner_of(scan.geometry).blocks()), coupled=False)
    layers = load_lanes(scan)
    problem, model = recipe.problem(scan, layers), recipe.assembly(scan, {}).model(layers)
    assert isinstance(model, TransmissionModel)
    solver, penalty = method.solver(problem), Penalty(problem, method)

    def objective(image: Array) -> float:
        return (model.log_likelihood(image) - penalty.cost(image)).item()

    state = solver.start()
    objectives = [objective(state["image"])]
    for iteration in range(method.steps):
        state = solver.step(state, iteration)
        objectives.append(objective(state["image"]))
    curvatures, shares = curvatures_and_shares(model, state["image"])
    return Climb(np.array(objectives), curvatures.mean(), (curvatures * shares).mean())


def curvatures_and_shares(model: TransmissionModel, image: Array) -> tuple[Array, Array]:
    """For each row: the paper's c, and its source's share u / ȳ of the bin's mean counts."""
    assert model.background is not None
    bins = np.concatenate([beam.bins for beam in model.beams])
    passing = model.blank * np.exp(-model.gain * model.operator.forward(image))
    background = model.background[:, bins] / np.bincount(bins)[bins, None]
    shares = divide(passing + background, model.mean(image)[:, bins])
    # The model's parabolas are in the projection, and have the share in them already.
    _, weighted, _ = model.surrogate(image, optimal=True)
    return divide(weighted / model.gain**2, shares), shares


def run(lab: Lab, curves: Curves) -> None:
    bench = lab.bench

    def method(model: str, angle: float, **more: Any) -> Any:
        beta = curves[model, angle].knob_at(SHARP)
        return lab.method(model, beta, iterations=ITERATIONS, tolerance=0, **more)

    climbs = {at: climb(lab.noisy(at), method("overlap", at)) for at in lab.angles}
    # A wider fan also passes more counts, unless the sources are weakened to make up for it.
    equal_counts = {
        at: climb(lab.noisy(at, lab.transmitted(2.6) / lab.transmitted(at)), method("overlap", 2.6))
        for at in lab.angles
    }
    parallel = climb(lab.noisy(2.6), method("parallel", 2.6))
    precomputed = {
        model: climb(lab.noisy(2.6), method(model, 2.6, curvature="precomputed")).needed
        for model in STATISTICAL
    }
    bench.claim(
        "At 2.6°, the iterations to 99.9% of the rise are within 20% of the paper's",
        _NEEDED,
        near(_NEEDED, OUR_SETUP),
        {"overlap": climbs[2.6].needed, "parallel": parallel.needed},
        {"the precomputed curvature": precomputed},
    )
    again = climb(lab.noisy(_NARROW, seed=2001), method("overlap", _NARROW))
    bench.claim(
        "Convergence slows as the overlap grows: 5.6° needs over 10% more iterations than 1.6°",
        "slower",
        lambda needed: needed["wide"] > 1.1 * needed["narrow"],
        {"narrow": climbs[_NARROW].needed, "wide": climbs[_WIDE].needed},
        {"another scan at 1.6°": {"narrow": climbs[_NARROW].needed, "wide": again.needed}},
    )
    bench.claim(
        "From 1.6° to 5.6° the mean curvature grows by the paper's factor, within 20%",
        _GROWTH,
        near(_GROWTH, OUR_SETUP),
        _growth(climbs),
        {"sources weakened to pass equal counts": _growth(equal_counts)},
    )
    _monotony(lab, [*climbs.values(), *equal_counts.values(), parallel], method("overlap", 2.6))
    _plot(lab, {"the same sources": climbs, "equal counts": equal_counts})


def _growth(climbs: dict[float, Climb]) -> dict[str, Any]:
    narrow, wide = climbs[_NARROW], climbs[_WIDE]
    return {
        "growth": wide.curvature / narrow.curvature,
        "weighted by share": wide.weighted_curvature / narrow.weighted_curvature,
        "iterations": [narrow.needed, wide.needed],
    }


def _monotony(lab: Lab, climbs: list[Climb], method: dr.PSCA) -> None:
    def least_rise(histories: list[Array]) -> dict[str, float]:
        return {"least rise": min((np.diff(each) / abs(each[1:])).min() for each in histories)}

    shared = {name: getattr(method, name) for name in ("prior", "beta", "diagonals", "tolerance")}
    subsets = dr.OSSPS(subsets=len(lab.geometry.angles), iterations=ITERATIONS, **shared)
    unguarded = climb(lab.noisy(2.6), subsets).objectives
    lab.bench.claim(
        "No step lowers the objective by more than rounding, 1e-9 of it",
        "monotone",
        lambda found: found["least rise"] > -1e-9,
        least_rise([each.objectives for each in climbs]),
        {"ordered subsets of one view each": least_rise([unguarded])},
    )


def _plot(lab: Lab, series: dict[str, dict[float, Climb]]) -> None:
    titles = {
        "needed": f"To 99.9% of the rise, at {SHARP} pixels",
        "curvature": "Mean curvature c",
        "weighted_curvature": "Mean of c u / ȳ",
    }
    panels: Panels = {
        title: {
            name: (lab.angles, [getattr(each, field) for each in climbs.values()], "o-")
            for name, climbs in series.items()
        }
        for field, title in titles.items()
    }
    figure = line_panels(
        panels, xlabel="collimation (°)", ylabel=["iterations", "counts", "counts"]
    )
    lab.bench.save(figure, "convergence")
