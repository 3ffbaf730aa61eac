"""A reconstruction from start to end."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from daskrecon.cluster.resources import Resources
from daskrecon.data.result import HISTORY, Result
from daskrecon.data.scan import Scan
from daskrecon.data.stored import stored_result
from daskrecon.errors import InputError
from daskrecon.jobs.steps.output_claim import Target
from daskrecon.jobs.steps.request import Request, noted
from daskrecon.jobs.steps.starting import Started, started
from daskrecon.jobs.system_matrix import SystemMatrix
from daskrecon.opening.inputs import read_image
from daskrecon.plans.axial_filter import axial_taps, smooth_stored_slab, smooth_volume
from daskrecon.plans.blockwise import run_blockwise
from daskrecon.plans.outputs import UNFILTERED, Finished, Output
from daskrecon.plans.plan import Plan
from daskrecon.plans.planner import Planner, spans_of
from daskrecon.plans.recipe import Recipe
from daskrecon.plans.slabs import run_slabs
from daskrecon.plans.watching import Watcher
from daskrecon.solvers.base import Method
from daskrecon.stores.input_files import inputs_of, noting_inputs
from daskrecon.stores.results import Record, Table


def reconstruct(
    scan: Scan,
    method: Method | str | None = None,
    *,
    out: Any = None,
    start: Any = None,
    matrix: SystemMatrix | None = None,
    callback: Callable[[int, Any], Any] | None = None,
    **options: Any,
) -> Result:
    """Reconstruct a scan, on `client`, else on the active dask client, else on threads.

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
    callback : callable, optional
        Called here as ``callback(iteration, image)`` after each iteration, from 1, with the whole
        image before any post-filter. It returns True to stop. The plan is then blockwise.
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
        Replace an earlier result, which stays until the new one is whole.
    check : bool
        First hold the scan against its counts, as `check` does; True by default. Each finding is
        a `DataWarning`, and is kept in the result's `findings`.
    progress : bool, optional
        Show a bar; by default in a terminal or a notebook.
    checkpoint_seconds : float
        How often the solver's state is saved to `out`; 60 by default.
    """
    request, record = checked_reconstruction(Request.of(scan, method, matrix, options), start)
    inputs = request.scan.inputs
    target = None if out is None else Target(out, record, request.options.overwrite, inputs)
    watcher = None if callback is None else _watcher(request, callback)
    result = _run(request, record, target, watcher)
    result.identify(scan.identity, inputs)
    if target and target.store != target.location:
        result.move_to_file(target.location, request.options.overwrite)
    if not (watcher and watcher.stopped):
        request.method.review(result.slice_history)
    return result


def _watcher(request: Request, callback: Any) -> Watcher:
    if not callable(callback):
        raise InputError(
            f"callback should be a function of (iteration, image), but is {callback!r:.60}"
        )
    if not request.method.has_iterates:
        raise InputError(
            f"{request.method.name} has no image after each iteration to call back with"
        )
    if request.options.plan == "slabs":
        raise InputError(
            "a callback sees all slabs at once, so they cannot run apart; leave out plan"
        )
    return Watcher(callback, request.scan.facts.flat)


def _ended(record: Record, watcher: Watcher | None) -> Record:
    """A run that was cut short must not pass for the one that was asked for."""
    if not (watcher and watcher.stopped):
        return record
    specification = record.notes["specification"] | {"early stop": watcher.stopped}
    return noted(record, specification=specification)


def checked_reconstruction(request: Request, start: Any) -> tuple[Request, Record]:
    if start is not None:
        scan = request.scan
        request.method.check(scan.geometry, scan.kind, {*scan.layers, "start"})
        with noting_inputs() as read:
            scan = scan.with_layers(start=(image := read_image(start)))
        # A job may go on from its own earlier result, and replace that store.
        if not isinstance(image, Result):
            scan.inputs |= read() | inputs_of(image)
        request = dataclasses.replace(request, scan=scan)
    return request, request.record("result", request.method.image_names)


def _run(
    request: Request, record: Record, target: Target | None, watcher: Watcher | None
) -> Result:
    def planning(request: Request, on: Resources, earlier: Record | None) -> tuple[Planner, Plan]:
        planner = request.planner(on)
        before = earlier and earlier.notes["plan"]
        return planner, planner.plan(request.options, before, watched=watcher is not None)

    with started(request, record, target, planning) as job:
        if target and target.is_done:
            return job.verified()
        earlier = target.earlier if target else None
        method = request.continuing(earlier.method) if earlier else request.method
        job, (recipe,) = job.tuned([method])
        record = dataclasses.replace(job.record, method=recipe.method)
        taps = axial_taps(record)
        store = target.begin(record, [UNFILTERED] * (taps is not None)) if target else None
        with job.watched(record.all_slices) as heartbeat:
            output = Output(store, heartbeat, request.options.checkpoint_seconds, taps is not None)
            parts = _compute(job, recipe, output, watcher)
            if not target or not store:
                return _in_memory(record, parts, watcher)
            tables = _history(record, list(parts))
            if taps is not None:
                calls = ((output, span, taps) for span in job.spans)
                job.runner.map("smooth", smooth_stored_slab, calls)
        finished = store.finish(target.writer, tables, _ended(store.record, watcher))
        return stored_result(finished, tables)


def _compute(
    job: Started, recipe: Recipe, output: Output, watcher: Watcher | None
) -> Iterator[Finished]:
    runner, slices = job.runner, job.record.slices
    marked = output.marked_spans() if job.target and job.target.continues else []
    recalls = runner.map("check-result", output.recall, ((span,) for span in marked))
    parts = [part for part in recalls if part]
    done = {index for part in parts for index in part.span}
    if (recipe.coupled or watcher) and not (job.plan.name == "slabs" and job.plan.slab < slices):
        whole = collections.Counter(index // slices for index in done)
        parts = [part for part in parts if whole[part.span.start // slices] == slices]
        done = {index for part in parts for index in part.span}
    output.heartbeat.report("recalled", len(done))
    yield from parts
    left = spans_of(slices, job.plan.slab, done, total=job.record.all_slices)
    if left and job.plan.name == "blockwise":
        frames = job.request.scan.each_frame()
        for at, spans in itertools.groupby(left, lambda span: span.start // slices):
            if watcher:
                watcher.seen = 0
            yield from run_blockwise(
                runner, recipe, frames[at], [*spans], job.plan.view_blocks, output, watcher
            )
    elif left:
        yield from run_slabs(runner, recipe, job.request.scan, left, output)


def _history(record: Record, parts: list[Finished]) -> dict[str, Table]:
    tables, parts = {}, sorted(parts, key=lambda part: part.span.start)
    iterations = max((len(rows) for part in parts for rows in part.history.values()), default=0)
    for name, first in parts[0].history.items():
        longest = max(len(part.history[name]) for part in parts)
        values = np.empty((longest, *first.shape[1:-1], record.all_slices))
        for part in parts:
            rows = part.history[name]
            values[..., part.span] = rows[np.minimum(np.arange(longest), len(rows) - 1)]
        inner = tuple(f"{name}_{axis}" for axis in range(1, first.ndim - 1))
        # What is not recorded at every iteration needs an axis of its own.
        rows_axis = "iteration" if longest == iterations else f"{name}_0"
        values = values.reshape(*values.shape[:-1], *record.shape[:-2])
        tables[HISTORY + name] = Table(values, (rows_axis, *inner, *record.leading, "slice"))
    return tables


def _in_memory(record: Record, parts: Iterator[Finished], watcher: Watcher | None) -> Result:
    images, kept = {name: np.empty(record.shape, np.float32) for name in record.images}, []
    for part in parts:
        for name, volume in images.items():
            slices = volume.reshape(-1, *volume.shape[-2:])
            slices[part.span.start : part.span.stop] = part.images[name]
        kept.append(dataclasses.replace(part, images={}))
    if (taps := axial_taps(record)) is not None:
        images["image"] = smooth_volume(images["image"], taps)
    return Result(_ended(record, watcher), images, _history(record, kept))
