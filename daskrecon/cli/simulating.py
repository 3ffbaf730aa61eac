"""The command that makes scans."""

from typing import Annotated, Any

import typer

import daskrecon as dr
from daskrecon.cli.flags import Flags, Overwrite, Quiet, output
from daskrecon.cli.terminal import reported, say


def _number(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, show_default=False)


def simulate(
    preset: Annotated[
        str,
        typer.Argument(
            metavar="PRESET",
            help="torso, spheres, spect, head, time-of-flight, pet-3d, transmission or thorax.",
        ),
    ],
    out: Annotated[str, output("A .zarr store, which holds the true image too.")],
    *,
    size: Annotated[int | None, _number("N", "Bins, and pixels across; 128 by default.")] = None,
    views: Annotated[int | None, _number("N", "By default as the preset has it.")] = None,
    slices: Annotated[int | None, _number("N", "By default as the preset has it.")] = None,
    counts: Annotated[float | None, _number("N", "Expected in the average slice.")] = None,
    background: Annotated[
        float | None, _number("SHARE", "A flat background, relative to the counts.")
    ] = None,
    attenuation: Annotated[
        bool | None, typer.Option(help="By default as the preset has it.")
    ] = None,
    noise: Annotated[bool, typer.Option(help="Without, the scan suits replicate.")] = True,
    seed: Annotated[int, _number("S", "Of the noise.")] = 0,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Simulate a scan of a phantom. It has projections by formula, and Poisson noise."""
    with reported():
        sizes: Flags = {"size": size, "views": views, "slices": slices, "counts": counts}
        physics: Flags = {"background": background, "attenuation": attenuation, "noise": noise}
        dr.simulate_scan(preset, **sizes, **physics, seed=seed).save(out, overwrite=overwrite)
        if not quiet:
            say(f"wrote {out}")
