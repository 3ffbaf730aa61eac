"""β alone, for those who want to see how it was found."""

from typing import Any

from daskrecon.cluster.site import open_site
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.jobs.steps.choosing_options import BetaEstimate, estimated
from daskrecon.jobs.steps.input_survey import survey
from daskrecon.jobs.steps.request import Request
from daskrecon.jobs.system_matrix import SystemMatrix
from daskrecon.plans.planner import Planner, spans_of
from daskrecon.plans.recipe import Recipe
from daskrecon.solvers.bayesian.base import GibbsMethod


def estimate_beta(
    scan: Scan,
    method: GibbsMethod | str = "mmse",
    *,
    start: float = 1.0,
    matrix: SystemMatrix | None = None,
    **options: Any,
) -> BetaEstimate:
    """The weight of the Gibbs prior that the data suggest, as `beta="auto"` finds it.

    Parameters
    ----------
    scan : Scan
    method : MMSE or MAP
        Its `beta_estimator` picks EM or moments. The pixels are smaller only if it has `subpixels`.
    start : float
        EM's first β.
    matrix, **options
        As for `reconstruct`.

    Returns
    -------
    named tuple
        `beta`; `method`, with it filled in; `path`, EM's iterates; and the calibration curve,
        `expected` against `betas`. The curve is cached by support, levels and δ over the range.
    """
    request = Request.of(scan, method, matrix, options)
    if not isinstance(request.method, GibbsMethod) or not start >= 0:
        raise InputError(
            f"expected mmse or map and a start of 0 or more, but got {request.method.name} and "
            f"{start}"
        )
    with open_site(request.options) as site:
        planner = Planner(scan, request.method, request.matrix, site.resources)
        chosen, runner = planner.plan(request.options), site.start()
        runner.prepare = planner.room_for(chosen)
        pilot = survey(runner, scan, chosen.slab).pilot
        recipe = Recipe(request.method, planner.source(chosen), False)
        spans = spans_of(scan.slices, chosen.slab)
        return estimated(runner, scan, recipe, pilot, spans, start)
