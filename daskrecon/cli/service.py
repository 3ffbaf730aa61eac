"""The commands of a shared cluster."""

import json
from pathlib import Path
from typing import Annotated

import typer

import daskrecon as dr
from daskrecon.cli.flags import Flags, Json, output
from daskrecon.cli.terminal import reported, say, tell
from daskrecon.text import as_columns, as_text

_JOB = "A job's name, or its output."


def serve(
    *,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes here; by default one for each core.")
    ] = None,
    port: Annotated[int, typer.Option(metavar="P", help="The scheduler's; 0 for any.")] = 8786,
    host: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="To listen on; beyond loopback it needs --tls."),
    ] = None,
    dashboard_port: Annotated[int, typer.Option(metavar="P", help="On loopback.")] = 8787,
    memory_limit: Annotated[
        str | None, typer.Option(metavar="SIZE", help="For each worker, such as 4GB.")
    ] = None,
    join: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Start workers alone, for this scheduler.")
    ] = None,
    tls: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="From `daskrecon certificates`.")
    ] = None,
    insecure: Annotated[
        bool,
        typer.Option("--insecure", help="No TLS: anyone who reaches --host can run code here."),
    ] = False,
) -> None:
    """Run a dask scheduler and workers until SIGTERM or Ctrl-C."""
    with reported():
        from daskrecon.plans.options import Running
        from daskrecon.service import server

        options = server.Serving(
            workers=workers,
            memory_limit=Running(memory_limit=memory_limit).memory_limit,
            host=host,
            port=port,
            dashboard_port=dashboard_port,
            join=join,
            tls=tls,
            insecure=insecure,
        )
        if insecure:
            tell("warning", "anyone who reaches this address can run code as you")
        server.serve(options, say)


def certificates(
    out: Annotated[Path, output("A new folder.")],
    *,
    days: Annotated[int, typer.Option(metavar="N", help="How long they are valid.")] = 365,
) -> None:
    """Make the certificates for --tls. Whoever has the folder can run code on the cluster."""
    with reported():
        from daskrecon.service.certificates import make_certificates

        make_certificates(out, days)
        say(f"wrote {out}; copy it to each machine of the cluster, and to each user")


def jobs(
    job: Annotated[str | None, typer.Argument(metavar="[JOB]", help=_JOB)] = None,
    *,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for JOB, and fail if it does.")
    ] = False,
    as_json: Json = False,
    connection_flags: Flags,
) -> None:
    """List a scheduler's detached jobs, or show one of them."""
    with reported(interrupted="the job goes on"):
        if wait and job is None:
            raise dr.InputError("--wait needs a job's name or its output")
        found = [dr.get_job(job, **connection_flags)] if job else dr.list_jobs(**connection_flags)
        if wait:
            found[0].result()
        rows = [each.last_seen() for each in found]
        if as_json:
            say(json.dumps(rows[0] if job else rows, indent=1))
        else:
            columns = "name", "status", "progress", "work", "submitted", "output"
            say(as_text(rows[0]) if job else as_columns(rows, columns))


def cancel(
    job: Annotated[str, typer.Argument(metavar="JOB", help=_JOB)], *, connection_flags: Flags
) -> None:
    """Stop a detached job. What it has saved is kept, and the same submission continues it."""
    with reported():
        found = dr.get_job(job, **connection_flags)
        found.cancel()
        say(f"job {found.name} is {found.status}")
