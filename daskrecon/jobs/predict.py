"""Predicted noise, as a job: one task for each slab and region, and a few draws to test it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np

from daskrecon.analysis.variance import TOLERANCE, count_weights, region_response, try_out
from daskrecon.arrays import Array, lane_sums
from daskrecon.cluster.resources import Resources
from daskrecon.cluster.runner import Runner
from daskrecon.cluster.site import open_site
from daskrecon.data.result import Result
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.geometry.subpixels import spread
from daskrecon.jobs.reconstruct import reconstruct
from daskrecon.jobs.replicate import Replicating, replicate
from daskrecon.jobs.steps.input_survey import survey
from daskrecon.jobs.steps.request import Request
from daskrecon.jobs.steps.scatter_rounds import with_scatter
from daskrecon.jobs.system_matrix import SystemMatrix
from daskrecon.jobs.tradeoff import Tradeoff
from daskrecon.lazy.by_view import one_view
from daskrecon.models.noise import poisson_part
from daskrecon.opening.inputs import read_regions
from daskrecon.plans.loading import load_lanes, slab_of
from daskrecon.plans.planner import spans_of
from daskrecon.plans.recipe import Recipe
from daskrecon.solvers.base import Method
from daskrecon.solvers.loop import solved
from daskrecon.solvers.penalized import PenalizedMethod, reached_resolution

# The draws that a prediction is tried on: the first, and all if those leave a doubt.
_FIRST_DRAWS, _MOST_DRAWS = 8, 48
Sweep = Mapping[str, Sequence[Any]]


@overload
def predict_roi_std(
    scan: Scan, method: Method | str | None = None, *, sweep: None = None, **options: Any
) -> dict[str, float]: ...
@overload
def predict_roi_std(
    scan: Scan, method: Method | str | None = None, *, sweep: Sweep, **options: Any
) -> Tradeoff: ...
def predict_roi_std(
    scan: Scan,
    method: Method | str | None = None,
    *,
    rois: Any = None,
    start: Any = None,
    matrix: SystemMatrix | None = None,
    sweep: Sweep | None = None,
    **options: Any,
) -> dict[str, float] | Tradeoff:
    """The standard deviation of each region's mean under Poisson noise, without a study.

    It linearizes the estimator about its noise-free result (Yu, Fessler and Ficaro 2000, equation
    29), which fails near the bound at zero and where noise reaches a prior's δ. So it is tried on
    8 to 48 noisy draws, unless ``check=False``, and warns where it may be over 15% off. A region
    whose pixels all sit at zero gets the draws' figure.

    Parameters
    ----------
    scan : Scan
        With noise-free counts. Of frames, each region gets an array with a value for each.
    method : SVRG, PSCA or OSSPS
    rois : optional
        As for `Scan`, in place of the scan's own.
    sweep : mapping, optional
        One option of the method and its values, such as ``{"beta": [1, 2, 4]}``. It then gives a
        `Tradeoff`: the deviations against the resolution.
    start, matrix, **options
        As for `reconstruct`.
    """
    request = Request.of(scan, method, matrix, options)
    if scan.facts.frames:
        options |= {"rois": rois, "start": start, "matrix": matrix}
        return _of_frames(request, sweep, options)
    request = dataclasses.replace(request, scan=request.scan.with_layers(rois=read_regions(rois)))
    scan = request.described.with_layers(rois=read_regions(rois))
    if scan.lists:
        raise InputError(
            "the prediction needs noise-free counts, which no list has; use replicate, which "
            "resamples its events"
        )
    if not request.method.maximizes:
        raise _no_maximum(request.method)
    methods = Replicating(replicates=2, sweep=sweep).variants(request)
    for each in methods:
        if each.post_filter or each.axial_fwhm or each.sieve_fwhm or each.kernel_options:
            raise _no_maximum(each)
    if "rois" not in scan.layers:
        raise InputError("there is no region to predict the noise of; pass --rois")
    with open_site(request.options) as site:
        runner = site.start()
        here = options | {"client": site.client, "workers": None, "scheduler": None, "tls": None}
        if scan.facts.scatter:
            survey(runner, scan, scan.slices)
            scan = with_scatter(runner, scan)
            request = dataclasses.replace(request, scan=scan.flattened(), described=scan)
        job = _Job(request, scan, runner, site.resources, here | {"matrix": matrix})
        results, found = [], []
        for at, each in enumerate(methods):
            once: dict[str, Any] = {"check": request.options.check and at == 0}
            results.append(reconstruct(scan, each, start=start, **job.options | once))
            named = "".join(f" at {name}={each.options[name]}" for name in sweep or ())
            found.append(job.deviations(results[-1], named))
        if not sweep:
            return dict(zip(scan.facts.roi_names, found[0].tolist(), strict=True))
        return Tradeoff(
            {name: [each.options[name] for each in methods] for name in sweep},
            np.array(job.resolutions([result.method for result in results])),
            dict(zip(scan.facts.roi_names, np.transpose(found), strict=True)),
            results[0].units,
            "mm" if scan.geometry.in_mm else "bins",
        )


def _of_frames(request: Request, sweep: Sweep | None, options: dict[str, Any]) -> Any:
    """All frames share what the method leaves to the data, as in a reconstruction."""
    scan, first = request.scan, Replicating(replicates=2, sweep=sweep).variants(request)[0]
    if sweep:
        raise InputError("a trade-off curve is that of one frame's counts; pass --frames K")
    running = {name: value for name, value in options.items() if name != "rois"}
    method = reconstruct(scan, first, **running).method if first.needs_tuning else request.asked
    found = [predict_roi_std(frame, method, **options) for frame in scan.each_frame()]
    return {name: np.array([each[name] for each in found]) for name in found[0]}


def _no_maximum(method: Method) -> InputError:
    return InputError(
        "the prediction holds for the unfiltered maximum of a penalized likelihood, so for svrg, "
        f"psca and ossps with no post-filter, sieve or kernel; use replicate for this {method.name}"
    )


@dataclasses.dataclass(frozen=True)
class _Job:
    request: Request
    described: Scan
    runner: Runner
    resources: Resources
    options: dict[str, Any]  # for the jobs that it runs

    def deviations(self, result: Result, named: str) -> Array:
        scan, tried = self.request.scan.with_layers(start=result.image), self.request.options.check
        recipe, slab = self._recipe(result.method)
        shared, spans = self.runner.share("method", recipe), spans_of(scan.slices, slab)
        regions = range(len(scan.facts.roi_names))
        calls = (
            (shared, slab_of(self.runner, scan, span), at, _MOST_DRAWS * tried)
            for at in regions
            for span in spans
        )
        parts = self.runner.map("predict-variance", _predict, calls)
        sizes, variances, *shifts = np.reshape(parts, (len(regions), len(spans), -1)).sum(axis=1).T
        predicted = np.sqrt(variances) / sizes
        if tried:
            return self._tried(result, predicted, shifts / sizes, named)
        for name in np.compress(predicted == 0, scan.facts.roi_names):
            warn(
                f"region {name}{named} sits at zero, where the formula says nothing; use replicate"
            )
        return predicted

    def resolutions(self, methods: Sequence[Method]) -> list[float]:
        scan = self.request.scan
        recipes, slabs = zip(*map(self._recipe, methods), strict=True)
        pilot = slab_of(self.runner, scan, survey(self.runner, scan, slabs[0]).pilot)
        return self.runner.map("measure-resolution", _resolution, ((r, pilot) for r in recipes))

    def _recipe(self, method: Method) -> tuple[Recipe, int]:
        planner = self.request.planner(self.resources, method)
        plan = planner.plan(self.request.options.replace(plan="slabs"))
        return planner.recipe(plan), plan.slab

    def _tried(self, result: Result, predicted: Array, shifts: Array, named: str) -> Array:
        """`shifts` is (draw, region): what the linear model makes of each replicate's noise."""
        options: dict[str, Any] = self.options | {"check": False, "plan": "auto"}
        for draws in _FIRST_DRAWS, _MOST_DRAWS:
            study = replicate(self.described, result.method, replicates=draws, **options)
            trials = [
                try_out(predicted[at], shifts[:draws, at], values)
                for at, values in enumerate(study.roi_values.values())
            ]
            if all(trial.confirms for trial in trials):
                return predicted
        for at, (name, trial) in enumerate(zip(result.roi_names, trials, strict=True)):
            if not trial.confirms:
                warn(
                    f"region {name}{named}: the formula gives {predicted[at]:.3g}, but {draws} "
                    f"noisy draws give {trial.std:.3g} ± {trial.error:.2g}, so it may be over "
                    f"{TOLERANCE:.0%} off: {self._cause(study, at)}. Measure it with replicate"
                )
        # Where every pixel sits at zero, the formula has nothing to say.
        return np.where(predicted > 0, predicted, [trial.std for trial in trials])

    def _cause(self, study: Any, region: int) -> str:
        inside = np.asarray(self.request.scan.layers["rois"][..., region]) > 0
        mean, std = (each.reshape(-1, *inside.shape[1:]) for each in (study.mean, study.std))
        if np.mean((mean <= 2 * std)[np.broadcast_to(inside, mean.shape)]) > 0.25:
            return "the region is cold, and its pixels meet the bound at zero"
        if study.method.prior != "quadratic":
            return f"the noise is large enough to change how the {study.method.prior} prior acts"
        return "the noise is too large to linearize, as with few counts or pixels at zero nearby"


def _predict(recipe: Recipe, slab: Scan, region: int, draws: int) -> list[float]:
    """The size of the slab's part of a region, the variance of its sum, and that sum's shifts."""
    assert isinstance(recipe.method, PenalizedMethod)
    layers = load_lanes(slab)
    if not (mask := layers["rois"][:, :, region]).any():
        return [0.0] * (2 + draws)
    problem, emission = recipe.problem(slab, layers), slab.kind == "emission"
    image, factor = layers["start"], recipe.method.fineness
    if factor > 1:  # the result has only the means of the small pixels
        image = solved(problem, recipe.method.solver(problem), recipe.method.steps)["image"]
    region_weights = spread(mask, factor) / factor**2
    response = region_response(problem, recipe.method, image, region_weights, emission)
    parts = ((each.operator.views, count_weights(each, image, response)) for each in problem.models)
    if slab.geometry.extent:
        spreads = np.sum([_spread_of_views(slab, *part, draws) for part in parts], axis=0)
    else:
        weights = np.empty_like(layers["counts"])
        for views, values in parts:
            weights[views] = values
        spreads = _spread_of_slices(slab, weights, layers["counts"], draws)
    return [mask.sum(dtype=np.float64), *spreads]


def _spread_of_slices(slab: Scan, weights: Array, means: Array, draws: int) -> list[float]:
    """The variance of the weighted counts, and how far each replicate's draw shifts them."""
    shifts = np.zeros(draws)
    for lane in np.flatnonzero(lane_sums(np.abs(weights))):
        weight, mean = weights[..., lane].astype(np.float64), means[..., lane]
        for draw in range(draws):
            counts = poisson_part(mean, 0, draw, slab.facts.first_slice + int(lane))
            shifts[draw] += np.vdot(weight, counts - mean)
    # The counts serve as their own variance, which stays right when the model is not the true one.
    return [lane_sums(weights**2 * means).sum(), *shifts]


def _spread_of_views(slab: Scan, views: Array, weights: Array, draws: int) -> Array:
    spreads = np.zeros(1 + draws)
    for view, weight in zip(views.tolist(), np.moveaxis(weights, -1, 1), strict=True):
        mean = np.maximum(one_view(slab.layers["counts"], view), 0)
        weight = weight.astype(np.float64)
        noise = (poisson_part(mean, 0, draw, view) - mean for draw in range(draws))
        spreads += [np.vdot(weight**2, mean), *(np.vdot(weight, each) for each in noise)]
    return spreads


def _resolution(recipe: Recipe, pilot: Scan) -> float:
    assert isinstance(recipe.method, PenalizedMethod)
    return reached_resolution(recipe.method, recipe.problem(pilot, load_lanes(pilot)))
