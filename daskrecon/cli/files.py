"""The commands that make, change and look at files."""

import json
from typing import Annotated, Any

import typer

import daskrecon as dr
from daskrecon.cli.flags import Flags, Input, Overwrite, Quiet, output
from daskrecon.cli.terminal import reported, say, tell
from daskrecon.errors import InputError
from daskrecon.text import as_text


def _number(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, show_default=False)


def info(
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A scan, a result or a matrix.")],
    *,
    as_json: Annotated[bool, typer.Option("--json", help="For programs to read.")] = False,
    scan_flags: Flags,
) -> None:
    """Show what a file or a store holds, and what was assumed in reading it."""
    with reported():
        from daskrecon.io.inspection import inspect_path

        report = inspect_path(source, scan_flags)
        say(json.dumps(report.data, indent=1) if as_json else as_text(report.facts))


def convert(
    source: Input,
    out: Annotated[str, output("For a scan .zarr or .npy; for a result, any image format.")],
    *,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    scan_flags: Flags,
) -> None:
    """Put a scan into a store with all its corrections, or write a result in another format."""
    with reported():
        from daskrecon.io.inspection import holds_result

        if holds_result(source):
            if scan_flags:
                raise InputError(f"{source} is a result, and {', '.join(scan_flags)} are for scans")
            dr.open_result(source).save(out, overwrite=overwrite)
        else:
            scan = dr.open_scan(source, **scan_flags)
            for note in () if quiet else scan.notes:
                tell("note", note)
            scan.save(out, overwrite=overwrite)
        if not quiet:
            say(f"wrote {out}")


def simulate(
    preset: Annotated[str, typer.Argument(metavar="PRESET", help="torso, spheres or spect.")],
    out: Annotated[str, output("A .zarr store, which holds the true image too.")],
    *,
    size: Annotated[int | None, _number("N", "Bins, and pixels across; 128 by default.")] = None,
    views: Annotated[int | None, _number("N", "120 by default.")] = None,
    slices: Annotated[int | None, _number("N", "Half the size by default.")] = None,
    counts: Annotated[float | None, _number("N", "Expected in the average slice.")] = None,
    background: Annotated[
        float, _number("SHARE", "A flat background, relative to the counts.")
    ] = 0,
    attenuation: Annotated[
        bool | None, typer.Option(help="By default as the preset has it.")
    ] = None,
    noise: Annotated[bool, typer.Option(help="Without, the scan suits replicate.")] = True,
    seed: Annotated[int, _number("S", "Of the noise.")] = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Simulate a scan of a phantom, with projections by formula and Poisson noise."""
    with reported():
        sizes: Flags = {"size": size, "views": views, "slices": slices, "counts": counts}
        physics: Flags = {
            "background": background,
            "attenuation": attenuation,
            "noise": noise,
            "seed": seed,
        }
        dr.simulate_scan(preset, **sizes, **physics).save(out, overwrite=overwrite)
        if not quiet:
            say(f"wrote {out}")
