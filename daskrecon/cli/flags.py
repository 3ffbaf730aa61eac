"""The parameters that commands share, and how a command gets whole groups of flags."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from daskrecon.cli.flag_groups import CONNECTION, GRID, METHOD, MODEL, RUNNING, SCAN, Flag
from daskrecon.cli.helping import HELP_ALL, has_more_help, show_all_help

# Each keyword of a command gets the flags of these help panels that the user gave, as a dict.
_GROUPS: dict[str, dict[str, tuple[Flag, ...]]] = {
    "scan_flags": {"Scan": SCAN, "Model": MODEL, "Grid": GRID},
    "method_flags": {"Method": METHOD},
    "running_flags": {"Running": RUNNING},
    "connection_flags": {"Scheduler": CONNECTION},
}

_HELP_ALL = inspect.Parameter(
    "help_all",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, typer.Option(HELP_ALL, callback=show_all_help, is_eager=True)],
)


def _parameter(flag: Flag, panel: str) -> inspect.Parameter:
    spelled = flag.name.replace("_", "-")
    names = f"--{spelled}/--no-{spelled}" if flag.kind is bool else f"--{spelled}"
    option = typer.Option(
        names, help=flag.help, metavar=flag.metavar, rich_help_panel=panel, show_default=False
    )
    annotation = Annotated[flag.kind | None, option]  # type: ignore[name-defined]
    return inspect.Parameter(
        flag.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(command)
    groups = {name: panels for name, panels in _GROUPS.items() if name in signature.parameters}
    parameters = [each for each in signature.parameters.values() if each.name not in groups]
    for panels in groups.values():
        parameters += [_parameter(flag, panel) for panel, flags in panels.items() for flag in flags]
    parameters += [_HELP_ALL] * has_more_help(command.__name__)

    @functools.wraps(command)
    def gathered(**values: Any) -> None:
        values.pop(_HELP_ALL.name, None)
        for name, panels in groups.items():
            given = {
                flag.name: values.pop(flag.name) for flags in panels.values() for flag in flags
            }
            values[name] = {key: value for key, value in given.items() if value is not None}
        command(**values)

    gathered.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    gathered.__annotations__ = {each.name: each.annotation for each in parameters}
    return gathered


Input = Annotated[
    str,
    typer.Argument(metavar="INPUT", help="A scan: a file, or a .zarr store.", show_default=False),
]
Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...",
        help="A scan: a file, or a .zarr store. Several are bed positions.",
        show_default=False,
    ),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an earlier output, computing afresh.")
]
Quiet = Annotated[
    bool, typer.Option("--quiet", "-q", help="Show no progress; warnings still show.")
]
Json = Annotated[bool, typer.Option("--json", help="For programs to read.")]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Print the plan, its memory and its disk use.")
]
Detach = Annotated[
    bool, typer.Option("--detach", help="Leave the job to a scheduler, and print its name.")
]
Name = Annotated[
    str | None, typer.Option(metavar="JOB", help="A name for the detached job.", show_default=False)
]
Preview = Annotated[
    str | None, typer.Option(metavar="PNG", help="Also write a picture.", show_default=False)
]
Sweep = Annotated[
    str | None, typer.Option(metavar="NAME=A,B,...", help="Values of one option of the method.")
]
Flags = dict[str, Any]


def output(help_text: str) -> Any:
    return typer.Option("--output", "-o", metavar="OUTPUT", help=help_text, show_default=False)
