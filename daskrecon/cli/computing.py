"""The commands that run jobs."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

import daskrecon as dr
from daskrecon.cli.flags import (
    Detach,
    DryRun,
    Flags,
    Inputs,
    Name,
    Overwrite,
    Preview,
    Quiet,
    Sweep,
    output,
)
from daskrecon.cli.terminal import reported, say, tell
from daskrecon.errors import InputError, JobError
from daskrecon.process import PROCESS
from daskrecon.text import as_text

_RESUMABLE = "to continue from what is saved, run the same command again without --overwrite"


def _running(
    flags: Flags, detach: bool, name: str | None, preview: str | None, overwrite: bool, quiet: bool
) -> Flags:
    if name and not detach:
        raise InputError("--name is for a job that is left to a scheduler; add --detach")
    if preview and detach:
        raise InputError("a detached job draws no --preview; plot its result when it is finished")
    check_preview(preview, overwrite)
    return flags | {"overwrite": overwrite, "progress": not quiet}


def _method(flags: Flags, scan: Any = None) -> Any:
    """The one that the flags name, or else the usual one for the scan."""
    from daskrecon.solvers import method_from_json
    from daskrecon.solvers.base import USUAL_METHODS

    fields = dict(flags)
    name = fields.pop("method") if "method" in fields else USUAL_METHODS[scan.kind]
    return method_from_json({"name": name.lower(), **fields})


def open_input(sources: list[str], flags: Flags, quiet: bool, *outputs: str | None) -> Any:
    scan = dr.open_scan(sources, **flags)
    protect_inputs(scan.inputs, *outputs)
    if not quiet:
        for note in scan.notes:
            tell("note", note)
    if not scan.geometry.in_mm:
        tell("note", "no bin size is known, so lengths are in bins and attenuation is per bin")
    return scan


def protect_inputs(inputs: Any, *outputs: str | None) -> None:
    from daskrecon.stores.location import Location

    for output_name in filter(None, outputs):
        inputs.protect(Location.of(output_name))


def check_preview(preview: str | None, overwrite: bool) -> None:
    """An earlier preview of ours is replaced freely, so that a command can be run again."""
    from daskrecon.files.exporting import check_file

    if preview is None:
        return
    path = Path(preview)
    if path.suffix.lower() != ".png":
        raise InputError(f"the preview should end in .png, but is {preview}")
    ours = False
    if path.is_file():
        with path.open("rb") as file:
            ours = b"Software\0daskrecon" in file.read(256)
    check_file(path, overwrite or ours)


def write_preview(figure: Any, preview: str) -> None:
    Path(preview).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(preview, dpi=100, metadata={"Software": "daskrecon"})


def reconstruct(
    source: Inputs,
    out: Annotated[str | None, output("Ends in .zarr .npy .nii .nii.gz .hv .dcm or .tif")] = None,
    *,
    start: Annotated[str | None, typer.Option(metavar="FILE", help="The first image.")] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="S", help="For methods that draw at random.")
    ] = None,
    preview: Preview = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
    detach: Detach = False,
    name: Name = None,
    quiet: Quiet = False,
    scan_flags: Flags,
    method_flags: Flags,
    running_flags: Flags,
) -> None:
    """Reconstruct a scan. The same command again continues an interrupted job.

    daskrecon reconstruct spect.dcm --mu-map ct/ --scatter tew -o spect.nii.gz
    daskrecon reconstruct pet.l.hdr --norm norm.n.hdr --mu-map ct/ -o pet.nii.gz
    daskrecon reconstruct x-ray.h5 --center auto -o x-ray.zarr
    daskrecon reconstruct patients/*.dcm -o "results/{name}.nii.gz"
    """
    with reported(interrupted=_RESUMABLE):
        started = time.perf_counter()
        if out is None and not dry_run:
            raise InputError("say where the result goes, such as -o volume.zarr")
        if seed is not None:
            method_flags["seed"] = seed
        if out and "{name}" in out:
            if dry_run or detach or preview or name:
                raise InputError("a batch takes no --dry-run, --detach, --name or --preview")
            options = scan_flags | running_flags | {"overwrite": overwrite, "start": start}
            return _batch(source, out, method_flags, options, quiet)
        with PROCESS.reading_at_once(not (scan_flags or running_flags or detach or dry_run)):
            scan = open_input(source, scan_flags, quiet, out, preview)
        method = _method(method_flags, scan)
        if dry_run:
            say(as_text(dr.plan(scan, method, **running_flags).describe()))
            return
        running = _running(running_flags, detach, name, preview, overwrite, quiet)
        if detach:
            say(dr.submit(scan, method, out=out, name=name, start=start, **running).name)
            return
        result = dr.reconstruct(scan, method, out=out, start=start, **running)
        if preview:
            protect_inputs(result.inputs, preview)  # which now have the first image too
            write_preview(result.plot(), preview)
        if not quiet:
            say(f"wrote {out}: {result.summary()}, in {time.perf_counter() - started:.1f} s")
            if posterior := result.describe_posterior():
                say(as_text(posterior))


def _batch(sources: list[str], out: str, fields: Flags, options: Flags, quiet: bool) -> None:
    method: Any = _method(fields) if "method" in fields else fields
    table = dr.reconstruct_batch(sources, method, out=out, progress=not quiet, **options)
    shown = [row for row in table if not quiet or row["message"]]
    if shown:
        say(dr.Table(shown))
    if failed := sum(row["status"] == "failed" for row in table):
        raise JobError(f"{failed} of {len(table)} failed; the same command again does only those")


def replicate(
    source: Inputs,
    replicates: Annotated[
        int, typer.Option(metavar="N", help="The total; more extends a finished study.")
    ],
    out: Annotated[str | None, output("A .zarr store.")] = None,
    *,
    seed: Annotated[int, typer.Option(metavar="S", help="Of the noise.")] = 0,
    sweep: Sweep = None,
    preview: Preview = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
    detach: Detach = False,
    name: Name = None,
    quiet: Quiet = False,
    scan_flags: Flags,
    method_flags: Flags,
    running_flags: Flags,
) -> None:
    """Reconstruct many noisy copies of a scan. It keeps their mean, deviation and ROI values.

    daskrecon replicate noise-free.zarr -o study.zarr --replicates 1000 --seed 1
    """
    with reported(interrupted=_RESUMABLE):
        if out is None and not dry_run:
            raise InputError("say where the study goes, such as -o study.zarr")
        scan = open_input(source, scan_flags, quiet, out, preview)
        method = _method(method_flags, scan)
        asked: Flags = {"replicates": replicates, "sweep": read_sweep(sweep)}
        if dry_run:
            say(as_text(dr.plan(scan, method, **asked, **running_flags).describe()))
            return
        running = _running(running_flags, detach, name, preview, overwrite, quiet)
        if detach:
            say(dr.submit(scan, method, out=out, name=name, seed=seed, **asked, **running).name)
            return
        study = dr.replicate(scan, method, seed=seed, out=out, **asked, **running)
        if preview:
            write_preview(study.plot("std"), preview)
        if not quiet:
            say(f"wrote {out}: {study.replicates} replicates of {study.describe()['method']}")
            if regions := study.describe_regions():
                say(as_text(regions))


def read_sweep(text: str | None) -> dict[str, list[str]] | None:
    if text is None:
        return None
    name, equals, values = text.partition("=")
    if not equals:
        raise InputError(f"--sweep should be NAME=A,B,... such as beta=1,2,4, but is {text!r}")
    return {name.replace("-", "_"): values.split(",")}
