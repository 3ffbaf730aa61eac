"""The command that measures a result's regions."""

from typing import Annotated

import typer

import daskrecon as dr
from daskrecon.cli.computing import open_input
from daskrecon.cli.flags import Flags, Overwrite, Quiet, output
from daskrecon.cli.terminal import reported, say
from daskrecon.errors import InputError


def regions(
    result: Annotated[str, typer.Argument(metavar="RESULT", help="A .zarr store, or an image.")],
    out: Annotated[str | None, output("A .csv file, in place of the printed table.")] = None,
    *,
    scan: Annotated[
        list[str] | None,
        typer.Option(metavar="INPUT", help="Resample this scan for the deviations; once a bed."),
    ] = None,
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="Of the scan; 100 by default.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="S", help="Of the resampling.")] = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    scan_flags: Flags,
    running_flags: Flags,
) -> None:
    """Print each region's volume, mean, maximum and total.

    daskrecon regions volume.zarr --rois organs.dcm -o organs.csv
    """
    with reported():
        from daskrecon.data.table import check_csv
        from daskrecon.stores.location import Location

        if (rois := scan_flags.pop("rois", None)) is None:
            raise InputError("pass --rois: an image of labels, a DICOM SEG or an RT structure set")
        asked: Flags = running_flags | ({} if replicates is None else {"replicates": replicates})
        if not scan and (unused := [*scan_flags, *asked]):
            raise InputError(f"{', '.join(unused)} is for resampling, and needs --scan")
        if out:
            check_csv(Location.of(out), overwrite)
        if scan:
            opened = open_input(scan, scan_flags, quiet, out)
            asked |= {"scan": opened, "seed": seed, "progress": not quiet}
        table = dr.measure_regions(result, rois, **asked)
        if out:
            table.save(out, overwrite=overwrite)
        if not out or not quiet:
            say(f"wrote {out}" if out else table)
