"""Predicted noise, as a job: one task for each slab and region."""

from typing import Any

import numpy as np

from daskrecon.analysis.variance import region_variances
from daskrecon.errors import InputError
from daskrecon.io.inputs import read_image
from daskrecon.jobs.assemble import Recipe, load_lanes, slab_of
from daskrecon.jobs.matrix import SystemMatrix
from daskrecon.jobs.planner import Planner, is_coupled, spans_of
from daskrecon.jobs.reconstruct import reconstruct
from daskrecon.jobs.request import Request
from daskrecon.jobs.site import open_site
from daskrecon.scans.scan import Scan
from daskrecon.solvers.base import Method
from daskrecon.solvers.penalized import PenalizedMethod


def predict_roi_std(
    scan: Scan,
    method: Method | str | None = None,
    *,
    rois: Any = None,
    start: Any = None,
    matrix: SystemMatrix | None = None,
    **options: Any,
) -> dict[str, float]:
    """The standard deviation of each region's mean under Poisson noise, without replicates.

    It linearizes the estimator about its noise-free result (Yu, Fessler and Ficaro 2000, equation
    29) and ignores the bound at zero, so it is best at high counts and with a smooth prior.

    Parameters
    ----------
    scan : Scan
        With noise-free counts.
    method : SVRG, PSCA or OSSPS
    rois : optional
        As for `Scan`, in place of the scan's own.
    start, matrix, **options
        As for `reconstruct`.
    """
    request = Request.of(scan, method, matrix, options)
    scan = request.scan.with_layers(rois=read_image(rois))
    if not request.method.maximizes or request.method.post_filter or request.method.axial_fwhm:
        raise InputError(
            "the prediction holds for the unfiltered maximum of a penalized likelihood, so for "
            "svrg, psca and ossps with no post-filter; use replicate for this "
            f"{request.method.name}"
        )
    if "rois" not in scan.layers:
        raise InputError("there is no region to predict the noise of; pass --rois")
    with open_site(request.options) as site:
        planner = Planner(scan, request.method, request.matrix, site.resources)
        chosen = planner.plan(request.options.replace(plan="slabs"))
        runner = site.start()
        here = options | {"client": site.client, "workers": None, "scheduler": None}
        result = reconstruct(scan, request.method, start=start, matrix=matrix, **here)
        scan = scan.with_layers(start=result.image)
        recipe = runner.share(
            "method", Recipe(result.method, planner.source(chosen), is_coupled(scan, result.method))
        )
        spans, names = spans_of(scan.slices, chosen.slab), scan.facts.roi_names
        calls = (
            (recipe, slab_of(runner, scan, span), at) for at in range(len(names)) for span in spans
        )
        found = runner.map("predict-variance", _predict, calls)
    parts = np.reshape(found, (len(names), len(spans), 2))
    variances, sizes = parts.sum(axis=1).T
    return dict(zip(names, (np.sqrt(variances) / sizes).tolist(), strict=True))


def _predict(recipe: Recipe, slab: Scan, region: int) -> tuple[float, float]:
    """The variance of the sum over the slab's part of a region, and that part's size."""
    assert isinstance(recipe.method, PenalizedMethod)
    layers = load_lanes(slab)
    mask = layers["rois"][:, :, region]
    if not mask.any():
        return 0.0, 0.0
    problem = recipe.problem(slab, layers)
    variances = region_variances(
        problem, recipe.method, layers["start"], mask, slab.kind == "emission"
    )
    return float(variances.sum()), float(mask.sum(dtype=np.float64))
