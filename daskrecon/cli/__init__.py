"""The command line: argument parsing and printing. Heavy imports wait until a command runs."""

import gc
import sys
from typing import Annotated

import typer

from daskrecon import __version__
from daskrecon.cli import (
    cache,
    checking,
    computing,
    demo,
    files,
    regions,
    service,
    simulating,
    studying,
)
from daskrecon.cli.flags import with_flag_groups
from daskrecon.cli.helping import Command, Group
from daskrecon.process import PROCESS

app = typer.Typer(
    cls=Group,
    no_args_is_help=True,
    rich_markup_mode=None,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for command in (
    demo.demo,
    files.info,
    checking.check,
    simulating.simulate,
    files.convert,
    computing.reconstruct,
    computing.replicate,
    regions.regions,
    studying.predict,
    studying.intensity,
    studying.reproduce,
    service.serve,
    service.certificates,
    service.jobs,
    service.cancel,
    cache.cache,
):
    app.command(cls=Command)(with_flag_groups(command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"daskrecon {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Statistical reconstruction of PET, SPECT and transmission scans.

    Lengths are in mm, angles in degrees and attenuation per cm. This is research software, not a
    medical device.
    """


def main() -> None:
    # The imports make a quarter of a million lasting objects, which need no searching for cycles:
    # neither again and again as they load, nor at the exit.
    gc.set_threshold(100_000)
    # A server runs its users' tasks too.
    PROCESS.is_ours = sys.argv[1:2] != ["serve"]
    PROCESS.announces = not {"-q", "--quiet"}.intersection(sys.argv)
    try:
        app(prog_name="daskrecon")
    finally:
        gc.freeze()
