"""Monte Carlo studies: Poisson replicates of a scan through any method."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from daskrecon.cluster.resources import Resources
from daskrecon.data.scan import Scan
from daskrecon.data.stored import stored_result
from daskrecon.data.study import Study
from daskrecon.errors import InputError, warn
from daskrecon.files.exporting import is_store_name
from daskrecon.jobs.steps.output_claim import Target
from daskrecon.jobs.steps.request import Request, noted
from daskrecon.jobs.steps.starting import Started, started
from daskrecon.jobs.system_matrix import SystemMatrix
from daskrecon.opening.inputs import read_regions, read_volume
from daskrecon.plans.outputs import Output
from daskrecon.plans.plan import Plan
from daskrecon.plans.planner import Planner, is_coupled
from daskrecon.plans.recipe import Recipe
from daskrecon.plans.replicates.batches import Batches
from daskrecon.plans.replicates.dealing import Dealer
from daskrecon.plans.replicates.tasks import Ledger, Summary
from daskrecon.solvers.base import Method
from daskrecon.solvers.emission.merging import ENOUGH
from daskrecon.specs import FromArray, Seed, Spec
from daskrecon.stores.input_files import inputs_of, noting_inputs
from daskrecon.stores.location import Location
from daskrecon.stores.results import MOMENTS, Record, Table
from daskrecon.stores.root import write_group

_BEARING_ON_TUNING = "prior", "resolution", "delta", "gamma", "dimensions", "diagonals", "levels"


class Replicating(Spec):
    replicates: Annotated[int, Field(ge=2)]
    seed: Seed = 0
    sweep: Mapping[str, Annotated[Sequence[Any], FromArray]] | None = None

    def variants(self, request: Request) -> list[Method]:
        """The method for each value of the sweep."""
        scan = request.scan
        if scan.kind == "line-integrals":
            raise InputError("replicates draw Poisson counts, but this scan holds line integrals")
        if request.method.keep:
            raise InputError("a study keeps no iterations; pass --sweep iterations=1,2,4 instead")
        if not self.sweep:
            return [request.method]
        (name, values), *others = self.sweep.items()
        if others or not values or name == "overlap":
            raise InputError(
                f"a sweep takes the values of one option (not overlap), but got {self.sweep}"
            )
        return [request.varied(**{name: value}) for value in values]

    def plan(self, request: Request, on: Resources, earlier: Record | None) -> tuple[Planner, Plan]:
        scan, methods, options = request.scan, self.variants(request), request.options
        views = scan.geometry.sinogram_shape[0]
        heaviest = max(
            methods,
            key=lambda each: each.fineness**2 * sum(each.footprint(each.subset_count(views))),
        )
        whole = any(is_coupled(scan, each) or each.axial_fwhm for each in methods)
        planner = request.planner(on, heaviest)
        before = earlier.notes["plan"] if earlier else None
        slab = min(options.slab or 0, scan.slices)
        if before and slab and not whole and slab != before["slab"]:
            if options.overwrite:
                before = None
            else:
                warn(
                    f"the study's sums belong to its slabs of {before['slab']}, so --slab is not "
                    "used; pass --overwrite to start afresh with it"
                )
        return planner, planner.plan_replicates(self.replicates, whole, options, before)


def replicate(
    scan: Scan,
    method: Method | str | None = None,
    *,
    replicates: int,
    seed: int = 0,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    truth: Any = None,
    rois: Any = None,
    out: Any = None,
    matrix: SystemMatrix | None = None,
    **options: Any,
) -> Study:
    """Reconstruct many Poisson draws of a scan, and keep their statistics alone.

    Parameters
    ----------
    scan : Scan
        Its counts are the means of the draws: noise-free ones, or measured ones for a bootstrap.
        A list's events are resampled: each is taken a Poisson number of times, once on average.
    method : Method or str, optional
        What it leaves to the data is chosen once, from `scan`.
    replicates : int
        The total. Calling again with more, and the same `out`, adds only those that are missing.
    seed : int
        A draw depends on the seed, the replicate, the frame and the slice alone.
    sweep : mapping, optional
        One option of the method and its values, such as ``{"beta": [1, 2, 4]}``. All see the same
        draws, and every array of the study gets a first axis for them.
    truth, rois : optional
        As for `Scan`, in place of the scan's own. A truth gives the bias and the RMSE.
    out : path or URL, optional
        A .zarr store.
    matrix, **options
        As for `reconstruct`.
    """
    asked = Replicating(replicates=replicates, seed=seed, sweep=sweep)
    request, record = checked_study(Request.of(scan, method, matrix, options), asked, truth, rois)
    target = None if out is None else study_target(out, record, request)
    study = _run(request, asked, record, target)
    study.identify(None, request.scan.inputs)
    return study


def checked_study(
    request: Request, asked: Replicating, truth: Any, rois: Any
) -> tuple[Request, Record]:
    with noting_inputs() as read:
        scan = request.scan.with_layers(
            truth=read_volume("truth", truth, len(request.scan.by_frame)), rois=read_regions(rois)
        )
    scan.inputs |= read() | inputs_of(truth, rois)
    request = dataclasses.replace(request, scan=scan)
    methods = asked.variants(request)
    swept = {name: [each.options[name] for each in methods] for name in asked.sweep or ()}
    if "prior" in swept:
        swept["prior"] = list(map(str, swept["prior"]))
    images = ["mean", "std", *(["bias", "rmse"] if "truth" in request.scan.layers else [])]
    record = request.record("replicates", images, seed=asked.seed, sweep=swept)
    return request, noted(record, replicates=asked.replicates, sweep=swept)


def study_target(out: Any, record: Record, request: Request) -> Target:
    if not is_store_name(Location.of(out)):
        raise InputError(f"a study is written to a .zarr store, but the output is {out}")
    return Target(out, record, request.options.overwrite, request.scan.inputs)


def _run(request: Request, asked: Replicating, record: Record, target: Target | None) -> Study:
    with started(request, record, target, asked.plan) as job:
        if target and target.is_done:
            return job.verified()
        job, recipes = _tuned(job, asked, target.earlier if target else None)
        record = noted(dataclasses.replace(job.record, method=recipes[0].method), merges=True)
        store = target.begin(record) if target else None
        if store:
            write_group(store.unfinished(MOMENTS))
        images = {name: np.empty(record.shape, np.float32) for name in record.images if not store}
        parts = {}
        with job.watched(record.all_slices * asked.replicates) as heartbeat:
            ledger = Ledger(
                record,
                Batches(recipes, asked.seed, heartbeat, bool(record.facts.frames)),
                job.plan.batch,
                Output(store, heartbeat, request.options.checkpoint_seconds).checkpoints,
                store,
                target.store if target and target.extends else None,
            )
            continues = bool(target and target.continues)
            dealer = Dealer(job.runner, ledger, job.slab, continues=continues)
            for span, part in dealer.run(job.spans):
                parts[span] = part
                for name, values in images.items():
                    sweeps = record.shape[: len(record.sweep)]
                    volumes = values.reshape(*sweeps, -1, *values.shape[-2:])
                    volumes[..., span.start : span.stop, :, :] = part.images.pop(name)
        tables = _tables(record, [parts[span] for span in job.spans])
        if not target or not store:
            return Study(record, images, tables)
        return stored_result(store.finish(target.writer, tables), tables)


def _tuned(
    job: Started, asked: Replicating, earlier: Record | None
) -> tuple[Started, list[Recipe]]:
    """New replicates must go through the same method as the earlier ones, whose release may have
    chosen otherwise from the same data."""
    methods = asked.variants(job.request)
    if earlier is None:
        return job.tuned(methods)
    before = job.request.continuing(earlier.method)
    views = job.request.scan.geometry.sinogram_shape[0]
    is_few = job.survey.fewest < ENOUGH * max(each.subset_count(views) for each in methods)
    if before.name == "osem" and is_few and not earlier.notes.get("merges"):
        warn(
            "the study was begun by a release whose OSEM lost activity in slices with few counts, "
            "as this scan has; pass --overwrite to replace those replicates too"
        )
    swept = next(iter(asked.sweep or ()), None)
    if swept is None:
        return job.tuned([before])
    if (tuned := job.tuned(methods))[1][0].method == before:
        return tuned
    if swept in _BEARING_ON_TUNING:
        raise InputError(
            f"the study's methods were tuned by another release, and a sweep of {swept} cannot "
            "repeat that; extend it with that release, or pass --overwrite"
        )
    return job.tuned([before.replace(**{swept: each.options[swept]}) for each in methods])


def _tables(record: Record, parts: list[Summary]) -> dict[str, Table]:
    if not record.facts.roi_names:
        return {}
    per_frame = len(parts) * record.slices // record.all_slices
    frames = [parts[at : at + per_frame] for at in range(0, len(parts), per_frame)]
    means = np.stack(
        [sum(p.roi_sums for p in each) / sum(p.roi_sizes for p in each) for each in frames], axis=1
    )
    values = means.reshape(*record.leading.values(), *means.shape[2:])
    return {"roi_values": Table(values, (*record.leading, "replicate", "roi"))}
