"""The commands that measure and compare: the papers' experiments, and small estimators."""

import importlib
from pathlib import Path
from typing import Annotated

import typer

import daskrecon as dr
from daskrecon.cli.computing import check_preview, protect_inputs, read_sweep, write_preview
from daskrecon.cli.flags import Flags, Input, Overwrite, Preview, Quiet, Sweep, output
from daskrecon.cli.terminal import reported, say
from daskrecon.errors import InputError
from daskrecon.text import as_text

_PAPERS = ("vardi", "snyder", "geman", "yu")


def reproduce(
    paper: Annotated[str, typer.Argument(metavar="|".join(_PAPERS))],
    out: Annotated[Path, output("A folder for the figures and results.json.")],
    *,
    quick: Annotated[
        bool, typer.Option("--quick", help="Small sizes, to see that it runs.")
    ] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    running_flags: Flags,
) -> None:
    """Repeat a paper's experiments, and check each of its claims."""
    with reported():
        from daskrecon.studies.bench import open_bench

        if paper not in _PAPERS:
            raise InputError(f"the paper should be one of {', '.join(_PAPERS)}, but is {paper!r}")
        study = importlib.import_module(f"daskrecon.studies.{paper}")
        with open_bench(out, quick, overwrite, running_flags, None if quiet else say) as bench:
            study.run(bench)


def predict(
    source: Input,
    *,
    sweep: Sweep = None,
    preview: Preview = None,
    overwrite: Overwrite = False,
    scan_flags: Flags,
    method_flags: Flags,
    running_flags: Flags,
) -> None:
    """Predict the deviation of each region's mean. It takes a noise-free scan and --rois.

    With --sweep beta=1,2,4 it gives that against the resolution, which --preview draws.
    """
    with reported():
        from daskrecon.solvers import method_from_json

        if preview and not sweep:
            raise InputError("--preview draws the curve of a sweep; pass --sweep NAME=A,B,...")
        check_preview(preview, overwrite)
        scan = dr.open_scan(source, **scan_flags)
        protect_inputs(scan.inputs, preview)
        name = method_flags.pop("method", "svrg" if scan.kind == "emission" else "ossps")
        method = method_from_json({"name": name, **method_flags})
        if (swept := read_sweep(sweep)) is None:
            found = dr.predict_roi_std(scan, method, **running_flags)
            return say(as_text({f"region {region}": f"{std:.4g}" for region, std in found.items()}))
        curve = dr.predict_roi_std(scan, method, sweep=swept, **running_flags)
        say(as_text(curve.describe()))
        if preview:
            write_preview(curve.plot(), preview)


def intensity(
    source: Annotated[
        str,
        typer.Argument(metavar="INPUT", help="Histograms in the rows of a .npy file, or a list."),
    ],
    out: Annotated[Path, output("A .npy file.")],
    *,
    estimator: Annotated[
        str, typer.Option(metavar="NAME", help="histogram, spline or sieve.")
    ] = "sieve",
    bandwidth: Annotated[float, typer.Option(metavar="F", help="Of the Nyquist frequency.")] = 0.1,
    weight: Annotated[
        float | None, typer.Option(metavar="W", help="The spline's; by default the total is kept.")
    ] = None,
    iterations: Annotated[int, typer.Option(metavar="N", help="For the sieve.")] = 50,
    overwrite: Overwrite = False,
) -> None:
    """Estimate a smooth Poisson intensity from a 1-D histogram."""
    with reported():
        import numpy as np

        from daskrecon.files.exporting import check_file
        from daskrecon.opening.inputs import read_numbers
        from daskrecon.stores.input_files import noting_inputs

        if out.suffix != ".npy":
            raise InputError(f"the output should end in .npy, but is {out}")
        with noting_inputs() as read:
            counts = read_numbers(source)
        check_file(out, overwrite, read())
        options = {"bandwidth": bandwidth, "weight": weight, "iterations": iterations}
        estimate = dr.estimate_intensity(counts, estimator, **options)
        out.parent.mkdir(parents=True, exist_ok=True)
        np.save(out, estimate.astype(np.float32))
