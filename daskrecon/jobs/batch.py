"""Many inputs, each a job of its own."""

import bisect
import contextvars
import os
import sys
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from daskrecon.cluster.progress_bar import progress_bar
from daskrecon.cluster.runner import Piece
from daskrecon.cluster.site import Site, open_site
from daskrecon.cluster.unattended import Supervision, supervised
from daskrecon.data.table import Row, Table
from daskrecon.errors import InputError, JobError, kept_warnings
from daskrecon.files import output_format
from daskrecon.files.exporting import is_store_name
from daskrecon.jobs.reconstruct import reconstruct
from daskrecon.opening.inputs import is_path
from daskrecon.opening.options import ScanOptions
from daskrecon.opening.scan import open_scan
from daskrecon.plans.options import Running
from daskrecon.solvers import method_from_json
from daskrecon.solvers.base import USUAL_METHODS, Method
from daskrecon.stores.input_files import NO_INPUTS, InputFiles
from daskrecon.stores.location import Location
from daskrecon.stores.root import read_root

NAME = "{name}"
_WHERE = "client", "workers", "scheduler", "tls", "progress"


class _Job(NamedTuple):
    source: str
    out: str
    method: Any
    opening: dict[str, Any]
    running: dict[str, Any]
    owner: str  # so that it can take over its own store after its worker has died
    nearby: InputFiles = NO_INPUTS  # of all jobs, those that its files could be named like


def reconstruct_batch(
    inputs: Sequence[Any], method: Method | str | None = None, *, out: Any, **options: Any
) -> Table:
    """Reconstruct each input by itself. One that fails stops no other, and raises nothing.

    The same call again does only what is missing. On a cluster each input is one task, unless there
    are more cores than inputs.

    Parameters
    ----------
    inputs : sequence of paths
    method : Method or str, optional
    out : path or URL
        With ``{name}`` for each input's name without its suffix. Where those are alike, their
        folders' names come first.
    **options
        Those of `open_scan` and of `reconstruct`. A path may have ``{name}`` too.

    Returns
    -------
    Table
        Each "input" with its "output", its "status" ("done", "kept" or "failed"), the "seconds"
        that it took, and its error and warnings as a "message".
    """
    opening = {
        name: options.pop(name) for name in options.keys() & {*ScanOptions.model_fields, "start"}
    }
    ScanOptions(**{name: value for name, value in opening.items() if name != "start"})
    asked, names = Running(**options), _names(inputs, out)
    if isinstance(method, str):
        method = method_from_json({"name": method})
    running = {name: value for name, value in options.items() if name not in _WHERE}
    jobs = [
        _Job(
            Location.of(source).url,
            _named(out, name),
            method,
            {key: _named(value, name) for key, value in opening.items()},
            running | {"progress": False},
            uuid.uuid4().hex,
        )
        for source, name in zip(inputs, names, strict=True)
    ]
    named = InputFiles(tuple(path for job in jobs for path in _named_inputs(job)))
    in_order = sorted(
        {os.path.realpath(path) if "://" not in path else path for path in named.paths}
    )
    jobs = [job._replace(nearby=_named_like(job.out, in_order)) for job in jobs]
    rows: dict[int, Row] = {}
    with open_site(asked) as site, progress_bar(f"{len(jobs)} scans", asked.progress) as show:
        for at, row in _outcomes(site, jobs):
            output = os.fspath(out).replace(NAME, names[at])
            rows[at] = {"input": os.fspath(inputs[at]), "output": output} | row
            show(len(rows) / len(jobs))
    table = Table(rows[at] for at in range(len(jobs)))
    table.inputs = named
    return table


def _named_inputs(job: _Job) -> tuple[str, ...]:
    """Those that are known without opening the scan."""
    given = (value for name, value in job.opening.items() if name != "start")
    return job.source, *(os.fspath(value) for value in given if is_path(value))


def _named_like(out: str, in_order: list[str]) -> InputFiles:
    """A pattern such as *.npy may have made one job's output the input of another."""
    stem = out if is_store_name(Location(out)) else out.removesuffix(output_format(out)[1])
    if "://" not in stem:
        stem = os.path.join(os.path.realpath(os.path.dirname(stem)), os.path.basename(stem))
    first, last = (bisect.bisect_left(in_order, stem + end) for end in ("", chr(sys.maxunicode)))
    return InputFiles(tuple(in_order[first:last]))


def _names(inputs: Sequence[Any], out: Any) -> list[str]:
    if is_path(inputs) or not len(inputs) or not all(map(is_path, inputs)):
        raise InputError(f"inputs should be a list of paths, but are {inputs!r:.60}")
    if not is_path(out) or NAME not in os.fspath(out):
        raise InputError(f"the output of a batch should have {NAME} in it, but is {out}")
    if not is_store_name(Location.of(out)):
        output_format(os.fspath(out))
    paths = [PurePath(Location.of(each).url) for each in inputs]
    parts = [
        (*path.parts[1:-1], path.name.removesuffix(".hdr").rpartition(".")[0] or path.name)
        for path in paths
    ]
    # A DICOM file's name is often a number with dots, and no suffix.
    parts = [
        (*own[:-1], path.name) if path.suffix[1:].isdigit() else own
        for own, path in zip(parts, paths, strict=True)
    ]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ["_".join(each[-depth:]) for each in parts]
        if len({name.casefold() for name in names}) == len(names):
            return names
    folded = [str(each).casefold() for each in parts]
    twice = next(path for path, own in zip(paths, folded, strict=True) if folded.count(own) > 1)
    raise InputError(
        f"two inputs have the name of {twice}, and would share an output; leave one out"
    )


def _named(value: Any, name: str) -> Any:
    """A worker may have another working folder."""
    if isinstance(value, list | tuple) and value and all(map(is_path, value)):
        return tuple(_named(each, name) for each in value)
    if not is_path(value):
        return value
    text = os.fspath(value).replace(NAME, name)
    is_file = (
        NAME in os.fspath(value) or os.path.exists(text) or os.path.isfile(text.rpartition(":")[0])
    )
    return Location.of(text).url if is_file else value


def _outcomes(site: Site, jobs: list[_Job]) -> Iterator[tuple[int, Row]]:
    runner = site.start()
    if not runner.remote or len(jobs) < runner.cores:
        for at, job in enumerate(jobs):
            yield at, _attempt(job._replace(running=job.running | {"client": site.client}))
        return
    pieces = (
        Piece("reconstruct-scan", _attempt, (job,), at, may_fail=True)
        for at, job in enumerate(jobs)
    )
    for piece, row in runner.each(pieces):
        if isinstance(row, JobError):
            row = {"status": "failed", "seconds": None, "message": str(row)}
        yield piece.tag, row


def _attempt(job: _Job) -> Row:
    began, said, context = time.monotonic(), list[str](), contextvars.copy_context()
    context.run(kept_warnings.set, said)
    context.run(supervised.set, Supervision(job.owner))
    try:
        status = context.run(_reconstruct, job)
    except Exception as error:  # whatever one file does, the others go on
        kind = "" if isinstance(error, InputError | JobError) else f"{type(error).__name__}: "
        status, said = "failed", [f"{kind}{error}", *said]
    message = "; ".join(dict.fromkeys(said))
    return {"status": status, "seconds": round(time.monotonic() - began, 2), "message": message}


def _reconstruct(job: _Job) -> str:
    location, afresh = Location.of(job.out), job.running.get("overwrite")
    InputFiles(_named_inputs(job)).protect(location)
    is_store, opening = is_store_name(location), dict(job.opening)
    if not is_store and not afresh and location.is_file():
        return "kept"
    was_done = is_store and not afresh and (read_root(location) or {}).get("complete")
    start = opening.pop("start", None)
    scan, method = open_scan(job.source, **opening), job.method
    scan.inputs |= job.nearby
    if isinstance(method, Mapping):  # flags, whose method may follow from the scan
        method = method_from_json({"name": USUAL_METHODS[scan.kind], **method})
    reconstruct(scan, method, out=job.out, start=start, **job.running)
    return "kept" if was_done else "done"
