"""A job's plan, without the job."""

from collections.abc import Mapping, Sequence
from typing import Any

from daskrecon.cluster.site import open_site
from daskrecon.data.scan import Scan
from daskrecon.jobs.replicate import Replicating
from daskrecon.jobs.steps.request import Request
from daskrecon.jobs.system_matrix import SystemMatrix
from daskrecon.plans.plan import Plan
from daskrecon.solvers.base import Method


def plan(
    scan: Scan,
    method: Method | str | None = None,
    *,
    replicates: int | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    matrix: SystemMatrix | None = None,
    **options: Any,
) -> Plan:
    """How `reconstruct`, or with `replicates` how `replicate`, would run with these arguments.

    It reads no data and starts no workers. A job that cannot fit is refused, as it would be.
    """
    request = Request.of(scan, method, matrix, options)
    with open_site(request.options) as site:
        if replicates is None:
            return request.planner(site.resources).plan(request.options)
        study = Replicating(replicates=replicates, sweep=sweep)
        return study.plan(request, site.resources, None)[1]
