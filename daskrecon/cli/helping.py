"""A command's help: what most people need on one screen, and all of it on request."""

import inspect
import itertools
import shutil
import textwrap
from collections.abc import Iterator
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

HELP_ALL = "--help-all"
_NARROWEST, _WIDEST = 60, 100
# The columns in which a flag's and a command's descriptions begin.
_FLAGS, _COMMANDS = 26, 16
# What these commands' short help shows. That of any other has all its flags.
_USUAL = {
    "reconstruct": "out method iterations subsets post_filter angles center mu_map scatter "
    "preview workers overwrite",
    "replicate": "out replicates seed method iterations rois sweep preview workers overwrite",
    "info": "as_json angles dataset window",
    "check": "preview as_json angles center mu_map blank kind",
    "convert": "out study chunks correction angles mu_map slices overwrite",
    "regions": "rois out scan replicates workers overwrite",
    "predict": "rois method prior beta sweep preview",
    "reproduce": "out quick workers overwrite",
}


class Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(_help_of(ctx, everything=self.name not in _USUAL))


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        lines = [*_heading(ctx, ["COMMAND ...", "| --version"]), ""]
        for name, command in self.commands.items():
            lines += _row(name, " ".join(str(command.help).split(".")[0].split()), _COMMANDS)
        formatter.write("\n".join([*lines, "Each command has its own --help."]))


def has_more_help(name: str) -> bool:
    return name in _USUAL


def show_all_help(ctx: typer.Context, asked: bool) -> None:
    if asked:
        print(_help_of(ctx, everything=True))
        raise typer.Exit


def _help_of(ctx: Any, *, everything: bool) -> str:
    command = ctx.command
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    flags = [each for each in command.params if each not in arguments and HELP_ALL not in each.opts]
    lines = _heading(ctx, [*(each.metavar for each in arguments), "[FLAGS]"])
    if not everything:
        by_name = {each.name: each for each in flags}
        usual = [by_name[name] for name in _USUAL[command.name].split()]
        last = f"{HELP_ALL} shows all {len(flags)} flags."
        return "\n".join([*lines, "", *_rows(usual), last])
    lines += ["", *_rows([each for each in arguments if each.help])]
    for panel, group in itertools.groupby(flags, lambda each: each.rich_help_panel):
        lines += ["", f"{panel}:"] * bool(panel) + [*_rows(list(group))]
    return "\n".join(lines)


def _heading(ctx: Any, usage: list[str]) -> list[str]:
    lines = [" ".join(["Usage:", ctx.command_path, *usage])]
    for paragraph in inspect.cleandoc(ctx.command.help).split("\n\n"):
        if paragraph.startswith("daskrecon "):  # examples
            lines += [f"  {line}" for line in paragraph.splitlines()]
        else:
            lines += _wrapped(paragraph, 0)
    return lines


def _wrapped(text: str, indent: int) -> list[str]:
    width = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST)
    return textwrap.wrap(text, width - indent, break_on_hyphens=False)


def _row(name: str, text: str, indent: int) -> Iterator[str]:
    name, lines = f"  {name}", _wrapped(text, indent)
    if len(name) + 2 > indent or not lines:
        yield name
        name = ""
    for line in lines:
        yield name.ljust(indent) + line
        name = ""


def _rows(parameters: list[Any]) -> Iterator[str]:
    for each in parameters:
        text = each.help or ""
        if each.show_default and each.default not in (None, False) and not each.required:
            text += f" By default {'on' if each.default is True else each.default}."
        yield from _row(_spelled(each), text, _FLAGS)


def _spelled(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return str(parameter.metavar)
    names = ", ".join(sorted(parameter.opts, key=len))
    if parameter.secondary_opts:
        return names.replace("--", "--[no-]")
    return names if parameter.is_flag else f"{names} {parameter.metavar}"
