"""A reconstruction from start to end."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from daskrecon.io.inputs import read_image
from daskrecon.io.location import writing
from daskrecon.io.result import HISTORY, Result, open_result
from daskrecon.io.result_store import Record, Table
from daskrecon.jobs.assemble import Recipe, share_slab
from daskrecon.jobs.blockwise import run_blockwise
from daskrecon.jobs.checking import finish_check, start_check
from daskrecon.jobs.cluster import open_site
from daskrecon.jobs.job import Request, noted, verify, watched
from daskrecon.jobs.matrix import SystemMatrix
from daskrecon.jobs.outputs import UNFILTERED, Finished, Output
from daskrecon.jobs.planner import Plan, Planner, is_coupled, spans_of
from daskrecon.jobs.runner import Handle, Runner
from daskrecon.jobs.slabs import run_slabs
from daskrecon.jobs.smoothing import axial_taps, smooth_stored_slab, smooth_volume
from daskrecon.jobs.survey import survey
from daskrecon.jobs.target import Claim, Target
from daskrecon.jobs.tuning import tuned
from daskrecon.scans.scan import Scan
from daskrecon.solvers.base import Method


def reconstruct(
    scan: Scan,
    method: Method | str | None = None,
    *,
    out: Any = None,
    start: Any = None,
    matrix: SystemMatrix | None = None,
    **options: Any,
) -> Result:
    """Reconstruct a scan, on `client`, else on the active dask client, else on dask's threads.

    Parameters
    ----------
    scan : Scan
    method : Method or str, optional
        By default OSEM for emission, OS-SPS for transmission and FBP for line integrals.
    out : path or URL, optional
        A .zarr store that the workers write, or a file whose suffix picks its format. The same
        call continues an interrupted job. Without it, the result is in memory.
    start : array_like, Result or path, optional
        The first image of an iterative method.
    matrix : SystemMatrix, optional
        A stored matrix or your own, in place of the geometry's.
    client : distributed.Client, optional
    scheduler : str, optional
        The address of a scheduler to connect to.
    tls : path, optional
        The folder with that scheduler's certificates; by default `DASKRECON_TLS`.
    workers : int, optional
        Start this many local processes. A script then needs a ``__main__`` guard.
    memory_limit : int or str, optional
        For each worker, such as "4GB".
    plan : {"auto", "slabs", "blockwise"}
    slab : int, optional
        The slices in each slab.
    overwrite : bool
        Compute afresh, and replace an earlier result.
    check : bool
        First hold the scan against its counts, as `check` does; True by default. Each finding is
        a `DataWarning`, and is kept in the result's `findings`.
    progress : bool, optional
        Show a bar; by default in a terminal or a notebook.
    checkpoint_seconds : float
        How often the solver's state is saved to `out`; 60 by default.
    """
    request, record = checked_reconstruction(Request.of(scan, method, matrix, options), start)
    target = None if out is None else Target(out, record, request.options.overwrite)
    result = _run(request, record, target)
    result.identify(scan.identity)
    if target and target.store != target.location:
        result.move_to_file(target.location, request.options.overwrite)
    request.method.review(result.slice_history)
    return result


def checked_reconstruction(request: Request, start: Any) -> tuple[Request, Record]:
    if start is not None:
        scan = request.scan
        request.method.check(scan.geometry, scan.kind, {*scan.layers, "start"})
        request = dataclasses.replace(request, scan=scan.with_layers(start=read_image(start)))
    return request, request.record("result", request.method.output_names)


def _run(request: Request, record: Record, target: Target | None) -> Result:
    scan = request.scan
    with open_site(request.options) as site, contextlib.ExitStack() as stack:
        planner = Planner(scan, request.method, request.matrix, site.resources)
        chosen = planner.plan(
            request.options, target and target.earlier and target.earlier.notes["plan"]
        )
        runner = site.start()
        slabs = {
            span: share_slab(runner, scan, span) for span in spans_of(scan.slices, chosen.slab)
        }
        checking = start_check(runner, request)
        found = survey(runner, scan, list(slabs.values()))
        record = noted(record, **finish_check(runner, checking, target.earlier if target else None))
        record = noted(record, fingerprint=found.fingerprint, plan=chosen.to_json())
        recipe = Recipe(request.method, planner.source(chosen), is_coupled(scan, request.method))
        if target and target.earlier:
            target.check_same(record, "fingerprint")
            method = target.earlier.method
        else:
            method = tuned(runner, scan, recipe, found, list(slabs.values()))
        record = dataclasses.replace(record, method=method)
        recipe = dataclasses.replace(recipe, method=method)
        claim = stack.enter_context(target.claim(runner, record)) if target else None
        if claim and claim.complete:
            verify(runner, claim.store, list(slabs))
        else:
            parts = _compute(runner, request, record, recipe, chosen, slabs, claim)
            if not claim:
                return _in_memory(record, parts)
            with writing(claim.store.location):
                claim.store.finish(_history(record, parts))
    assert target is not None
    result: Result = open_result(target.store)
    return result


def _compute(
    runner: Runner,
    request: Request,
    record: Record,
    recipe: Recipe,
    chosen: Plan,
    slabs: dict[range, Handle],
    claim: Claim | None,
) -> list[Finished]:
    scan, taps = request.scan, axial_taps(record)
    with watched(runner, request, claim, scan.slices) as pulse:
        store = claim.store if claim else None
        output = Output(store, pulse, request.options.checkpoint_seconds, taps is not None)
        if store and taps is not None and not (store.location / UNFILTERED / "zarr.json").exists():
            store.create_image(UNFILTERED)
        recalls = [
            runner.call("check-result", output.recall, span) for span in output.marked_spans()
        ]
        parts = [part for part in runner.fetch(recalls) if part]
        done = {index for part in parts for index in part.span}
        if recipe.coupled and len(done) < scan.slices:
            parts, done = [], set()
        pulse.advance(len(done))
        left = {
            span: slabs.get(span) or share_slab(runner, scan, span)
            for span in spans_of(scan.slices, chosen.slab, done)
        }
        if left and chosen.name == "blockwise":
            parts += run_blockwise(runner, recipe, scan, left, chosen.view_blocks, output)
        elif left:
            parts += run_slabs(runner, recipe, left, output)
        if store and taps is not None:
            runner.fetch(
                [runner.call("smooth", smooth_stored_slab, output, span, taps) for span in slabs]
            )
        pulse.check_now()
    return parts


def _history(record: Record, parts: list[Finished]) -> dict[str, Table]:
    tables = {}
    iterations = max((len(rows) for part in parts for rows in part.history.values()), default=0)
    for name, first in parts[0].history.items():
        longest = max(len(part.history[name]) for part in parts)
        values = np.empty((longest, *first.shape[1:-1], record.slices))
        for part in parts:
            rows = part.history[name]
            values[..., part.span] = rows[np.minimum(np.arange(longest), len(rows) - 1)]
        inner = tuple(f"{name}_{axis}" for axis in range(1, first.ndim - 1))
        # What is not recorded at every iteration needs an axis of its own.
        rows_axis = "iteration" if longest == iterations else f"{name}_0"
        tables[HISTORY + name] = Table(values, (rows_axis, *inner, "slice"))
    return tables


def _in_memory(record: Record, parts: list[Finished]) -> Result:
    images = {name: np.concatenate([part.images[name] for part in parts]) for name in record.images}
    if (taps := axial_taps(record)) is not None:
        images["image"] = smooth_volume(images["image"], taps)
    return Result(record, images, _history(record, parts))
