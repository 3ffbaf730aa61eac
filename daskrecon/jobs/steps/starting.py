"""The steps that reconstructions and replicate studies share."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from daskrecon.checks.finding import Finding
from daskrecon.cluster.heartbeats import Heartbeat, listen
from daskrecon.cluster.progress_bar import progress_bar
from daskrecon.cluster.resources import IDLE_BYTES, USABLE, Resources, process_limit
from daskrecon.cluster.runner import Piece, Runner
from daskrecon.cluster.site import open_site
from daskrecon.cluster.unattended import supervision
from daskrecon.data.stored import stored_result
from daskrecon.errors import InputError, warn
from daskrecon.jobs.steps.checking import check_piece, notes_of, warn_of
from daskrecon.jobs.steps.choosing_options import tuned
from daskrecon.jobs.steps.input_survey import Survey, survey
from daskrecon.jobs.steps.output_claim import Target
from daskrecon.jobs.steps.request import Request, noted
from daskrecon.jobs.steps.scatter_rounds import with_scatter
from daskrecon.lazy.retrying import writing
from daskrecon.models.layers import LAYERS
from daskrecon.plans.loading import slab_of
from daskrecon.plans.plan import Plan
from daskrecon.plans.planner import Planner, spans_of
from daskrecon.plans.recipe import Recipe
from daskrecon.solvers.base import Method
from daskrecon.stores.regrouping import regrouped
from daskrecon.stores.results import Record, ResultStore
from daskrecon.text import as_size

# It gets the record of the job that this one continues, if there is one.
Planning = Callable[[Request, Resources, Record | None], tuple[Planner, Plan]]


@dataclasses.dataclass(frozen=True)
class Started:
    """A job whose input has been looked at, and whose output is its own."""

    request: Request
    record: Record
    target: Target | None
    runner: Runner
    plan: Plan
    survey: Survey
    resources: Resources
    planning: Planning

    @property
    def spans(self) -> list[range]:
        return spans_of(self.record.slices, self.plan.slab, total=self.record.all_slices)

    def slab(self, span: range) -> Any:
        return slab_of(self.runner, self.request.scan, span)

    def tuned(self, methods: Sequence[Method]) -> tuple["Started", list[Recipe]]:
        """With all options chosen. The first method chooses the pixels for all, and with smaller
        ones the job is planned anew."""
        first = methods[0].with_fineness(1) if self.request.matrix else methods[0]
        job, first = self, self._tuned(first)
        if first.fineness > self.request.method.fineness:
            try:
                job = self._on_smaller_pixels(first.fineness)
            except InputError as error:
                if not first.needs_tuning:
                    raise
                warn(f"smaller pixels would give less error, but with them {error}")
                first = methods[0].with_fineness(1)
        chosen = [first, *(each.with_fineness(first.fineness) for each in methods[1:])]
        return job, [job._recipe(job._tuned(method)) for method in chosen]

    def _on_smaller_pixels(self, factor: int) -> "Started":
        method = self.request.method.with_fineness(factor)
        request = dataclasses.replace(self.request, method=method)
        earlier = self.target.earlier if self.target else None
        planner, plan = self.planning(request, self.resources, earlier)
        self.runner.prepare = planner.room_for(plan)
        return dataclasses.replace(self, plan=plan, record=noted(self.record, plan=plan.to_json()))

    def _tuned(self, method: Method) -> Method:
        recipe = self._recipe(method)
        if self.plan.view_blocks > 1:  # one task gets all the views that several would hold
            recipe = dataclasses.replace(recipe, streams=True)
        return tuned(self.runner, self.request.scan, recipe, self.survey, self.spans)

    def _recipe(self, method: Method) -> Recipe:
        return self.request.planner(self.resources, method).recipe(self.plan)

    def verified(self) -> Any:
        """The finished store's result, read through so that damage shows now."""
        assert self.target is not None
        try:
            store = self.target.finished_store()
            self.runner.map("check-result", _read_through, ((store, span) for span in self.spans))
            return stored_result(store)
        except InputError as error:
            raise InputError(f"{error} with --overwrite") from None

    @contextlib.contextmanager
    def watched(self, total: float) -> Iterator[Heartbeat]:
        """The heartbeat of a job whose tasks will report `total` units of work in all."""
        done, watcher, request = 0.0, supervision(), self.request
        proof = self.target.writer.lease.proof if self.target else None
        with progress_bar(request.method.name.upper(), request.options.progress) as show:

            def advance(amount: float) -> None:
                nonlocal done
                done = min(1.0, done + amount / total)
                show(done)
                watcher.progress = done

            with listen(self.runner, proof, advance) as heartbeat:
                yield heartbeat


def _read_through(store: ResultStore, span: range) -> None:
    for name in store.record.images:
        store.read(name, span)


@contextlib.contextmanager
def started(
    request: Request, record: Record, target: Target | None, planning: Planning
) -> Iterator[Started]:
    with open_site(request.options) as site, contextlib.ExitStack() as stack:
        if target:
            stack.enter_context(writing(target.store))
            stack.enter_context(target.claimed())
        planner, plan = planning(request, site.resources, target.earlier if target else None)
        if not target:
            _check_room(record)
        runner = site.start()
        runner.prepare = planner.room_for(plan)
        if target:
            target.check_visible(runner)
        with _until_tasks_end(runner):
            request = _read_once(request, runner, plan, target, site.resources)
            check = None if request.scan.facts.scatter else _check_piece(runner, request)
            found = survey(runner, request.scan, plan.slab, check)
            findings = request.unmet(found.beside)
            warn_of(findings or ())
            record = noted(record, fingerprint=found.fingerprint, plan=plan.to_json())
            if target:
                target.settle(record)
            if request.scan.facts.scatter and not (target and target.is_done):
                request, findings = _with_scatter(runner, request)
            record = noted(record, **notes_of(findings, target.earlier if target else None))
            yield Started(request, record, target, runner, plan, found, site.resources, planning)


def _check_piece(runner: Runner, request: Request) -> Piece | None:
    if not request.options.check:
        return None
    return check_piece(runner, request.described, request.by_geometry)


def _with_scatter(runner: Runner, request: Request) -> tuple[Request, list[Finding] | None]:
    """The check comes after it, since it would take scatter for activity outside the body."""
    scan = with_scatter(runner, request.scan)
    request = dataclasses.replace(request, scan=scan.flattened(), described=scan.summed())
    if (check := _check_piece(runner, request)) is None:
        return request, None
    warn_of(findings := runner.run(check.name, check.function, *check.args))
    return request, findings


@contextlib.contextmanager
def _until_tasks_end(runner: Runner) -> Iterator[None]:
    """So that no thread writes once the lease is gone. Ctrl-C does not wait for that."""
    wait = True
    try:
        yield
    except KeyboardInterrupt:
        wait = False
        raise
    finally:
        runner.stop(wait=wait)


def _check_room(record: Record) -> None:
    size, limit = 4 * len(record.images) * math.prod(record.shape), process_limit()
    if size > USABLE * limit:
        raise InputError(
            f"the result has {as_size(size)}, too much for this process's {as_size(limit)} of "
            "memory; write it to a store with out="
        )


def _read_once(
    request: Request, runner: Runner, plan: Plan, target: Target | None, on: Resources
) -> Request:
    scan = request.scan
    if scan.slices <= 2 * plan.slab or scan.facts.frames or scan.is_joined:
        return request
    layers = {
        name: regrouped(
            values,
            LAYERS[name].slice_axis,
            plan.slab,
            runner.compute,
            target.writer.scratch(name) if target else None,
            min(process_limit(), max(0, on.memory - IDLE_BYTES)),
        )
        for name, values in scan.layers.items()
    }
    # The check sees the same arrays, unless the method takes the scan in a simpler form.
    regrouped_scan = scan.holding(layers)
    described = regrouped_scan if request.method.models_overlap else request.described
    return dataclasses.replace(request, scan=regrouped_scan, described=described)
