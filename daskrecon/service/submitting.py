"""Checking a job, and handing it to a scheduler for good."""

import contextlib
import re
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import distributed

from daskrecon.cluster.remote import ClusterRunner, sending
from daskrecon.cluster.worker import Parcel
from daskrecon.data.sampling import sampled_parts
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.files.exporting import check_export
from daskrecon.jobs.dry_run import plan
from daskrecon.jobs.reconstruct import checked_reconstruction
from daskrecon.jobs.replicate import Replicating, checked_study, study_target
from daskrecon.jobs.steps.checking import findings_unless_damaged, warn_of
from daskrecon.jobs.steps.output_claim import Target
from daskrecon.jobs.steps.request import Request
from daskrecon.jobs.system_matrix import SystemMatrix
from daskrecon.service.access import Access
from daskrecon.service.driver import Driver
from daskrecon.service.handle import Job, store_for
from daskrecon.service.registry import Entry, ask
from daskrecon.service.staging import stage, staging_place
from daskrecon.solvers.base import Method
from daskrecon.specs import digest
from daskrecon.stores.lease import is_held
from daskrecon.stores.location import Location

_PASSED_ON = {"memory_limit", "plan", "slab", "overwrite", "check", "checkpoint_seconds"}


def submit(
    scan: Scan,
    method: Method | str | None = None,
    *,
    out: Any,
    name: str | None = None,
    start: Any = None,
    replicates: int | None = None,
    seed: int | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    truth: Any = None,
    rois: Any = None,
    matrix: SystemMatrix | None = None,
    **options: Any,
) -> Job:
    """Start `reconstruct`, or with `replicates` a study, as a job that outlives this process.

    It goes to `client` or `scheduler`, else to the active dask client, else to the address in
    DASK_SCHEDULER_ADDRESS, else to `daskrecon serve` on this machine. The same submission again
    continues a job that was cancelled, failed or lost its scheduler.

    Parameters
    ----------
    out : path or URL
        On storage that this process and all workers share. Input that they cannot read is first
        copied beside it. For NAME in another format than .zarr, the store is kept as NAME.zarr.
    name : str, optional
        For `get_job`; by default the method's, and a hash of `out`. All users can see it.
    scan, method, start, matrix, **options
        As for `reconstruct`.
    replicates, seed, sweep, truth, rois
        As for `replicate`.
    """
    request, location = Request.of(scan, method, matrix, options), Location.of(out)
    study = {"replicates": replicates, "seed": seed, "sweep": sweep}
    study = {key: value for key, value in study.items() if value is not None}
    request = _checked(request, location, study, start, truth, rois)
    access, store = Access.of(request.options), store_for(location)
    if name is not None and not re.fullmatch(r"\w[\w.+-]{0,63}", str(name)):
        raise InputError(
            f"a job's name should be up to 64 letters, digits and ._+-, but is {name!r}"
        )
    kind = request.method.name + "-replicates" * bool(study)
    entry = {
        "name": name or f"{request.method.name}-{digest(store.url)[:6]}",
        "key": f"{kind}-job-{uuid.uuid4().hex}",
        "work": f"{replicates} replicates by " * bool(study) + request.method.name,
        "out": location.url,
        "store": store.url,
    }
    passed: dict[str, Any] = request.options.model_dump(include=_PASSED_ON) | {"progress": False}
    if request.options.check and not scan.facts.scatter:
        # Here too, while the user is there to hear of it. The job keeps its own findings.
        found = findings_unless_damaged(request.by_geometry, *sampled_parts(request.described))
        warn_of(request.unmet(found) or ())
    with access.connected() as client:
        sizing = {"replicates": replicates, "sweep": sweep, "matrix": matrix, "client": client}
        plan(request.scan, request.method, **sizing | passed)
        runner = ClusterRunner(client)
        runner.check_workers()
        with _admitted(client, entry) as place:
            staged = stage(runner, request.scan, matrix, place)
            # Only DICOM output has a use for the patient's identity.
            if not location.url.lower().endswith(".dcm"):
                staged.identity = None
            places = store, None if location == store else location, place
            driver = Driver(entry["key"], staged, request.asked, matrix, passed | study, *places)
            queued = ask(client, "update", key=entry["key"], status="queued")
            _launch(client, driver)
    return Job(access, queued)


@contextlib.contextmanager
def _admitted(client: Any, entry: Entry) -> Iterator[Location]:
    """Lists the job, and gives the place for its input. A failure within leaves nothing active."""
    found = ask(client, "open", entry=entry | {"client": client.id})
    store = Location(entry["store"])
    if found["key"] != entry["key"]:
        raise InputError(
            f"job {found['name']} is {found['status']}, for {found['out']}; wait for it, cancel "
            "it, or choose another name and output"
        )
    place = None
    try:
        if is_held(store):
            raise InputError(f"{store} is being written by another job; wait for it, or stop it")
        yield (place := staging_place(store))
    except BaseException as error:
        if place:
            place.remove()
        ask(client, "update", key=entry["key"], status="failed", error=str(error) or "stopped")
        raise


def _checked(
    request: Request, out: Location, study: dict[str, Any], start: Any, truth: Any, rois: Any
) -> Request:
    overwrite = request.options.overwrite
    if not study and truth is None and rois is None:
        request, record = checked_reconstruction(request, start)
        inputs = request.scan.inputs
        earlier = Target(store_for(out), record, overwrite, inputs).earlier
        if out != store_for(out):
            may_replace = overwrite or bool(earlier and earlier.notes["complete"])
            check_export(out, record.images, record.facts.frames, may_replace, inputs)
        return request
    if start is not None or "replicates" not in study:
        raise InputError("seed, sweep, truth and rois go with replicates, and start does not")
    request, record = checked_study(request, Replicating(**study), truth, rois)
    study_target(out, record, request)
    return request


def _launch(client: Any, driver: Driver) -> None:
    parcel = Parcel(driver)
    with sending(len(parcel.content)):
        future = client.submit(parcel, key=driver.key, priority=1000)
    distributed.fire_and_forget(future)
    # Messages to the scheduler are batched, and one that is still waiting dies with its client.
    while not ask(client, "holds", key=driver.key) and future.status == "pending":
        time.sleep(0.005)
