"""The commands that look at and convert files."""

import json
from typing import Annotated, Any, cast

import typer

import daskrecon as dr
from daskrecon.cli.computing import protect_inputs
from daskrecon.cli.flags import Flags, Inputs, Json, Overwrite, Quiet, output
from daskrecon.cli.terminal import reported, say, tell
from daskrecon.errors import InputError
from daskrecon.process import PROCESS
from daskrecon.text import as_text


def info(
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A scan, a result or a matrix.")],
    *,
    as_json: Json = False,
    scan_flags: Flags,
) -> None:
    """Show what a file or a store holds, and what was assumed."""
    with reported():
        from daskrecon.opening.inspection import inspect_path

        with PROCESS.reading_at_once(not scan_flags):
            report = inspect_path(source, scan_flags)
        say(json.dumps(report.data, indent=1) if as_json else as_text(report.facts))


def convert(
    source: Inputs,
    out: Annotated[str, output("For a scan .zarr, .npy or .png; for a result, any image format.")],
    *,
    study: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="For .dcm output: a DICOM file of the study to join."),
    ] = None,
    chunks: Annotated[
        str | None,
        typer.Option(metavar="slices|views", help="Of a scan's store; views suit coupled slices."),
    ] = None,
    correction: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Only this correction, such as randoms or scatter."),
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    scan_flags: Flags,
) -> None:
    """Store a scan, or write a result in another format. A scan keeps all its corrections."""
    with reported():
        from daskrecon.opening.inspection import holds_result

        if len(source) == 1 and holds_result(source[0]):
            own = [*["chunks"] * bool(chunks), *["correction"] * bool(correction)]
            if given := [*scan_flags, *own]:
                raise InputError(f"{source[0]} is a result, and {', '.join(given)} are for scans")
            dr.open_result(source[0]).save(out, overwrite=overwrite, study=study)
        elif study:
            raise InputError(f"--study is for a result, and {source[0]} is none")
        else:
            scan = dr.open_scan(source, **scan_flags)
            protect_inputs(scan.inputs, out)
            if scan.facts.scatter and correction in (None, "scatter"):
                scan = dr.simulate_scatter(scan)
            for note in () if quiet else scan.notes:
                tell("note", note)
            scan = scan.correction(correction) if correction else scan
            scan.save(out, overwrite=overwrite, chunks=cast(Any, chunks))
        if not quiet:
            say(f"wrote {out}")
