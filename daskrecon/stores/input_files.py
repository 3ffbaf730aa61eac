"""The files that went into a scan, a result or a table, so that no output replaces one of them.

`Location.of` notes each path that a user names, and a reader notes any further file that it draws
on, such as the data behind a header. No store keeps them, since a path may name a patient.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

from daskrecon.errors import InputError

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")
AnyPath = TypeVar("AnyPath", str, Path)

_noted = contextvars.ContextVar[list[str] | None]("noted_inputs", default=None)


@dataclass(frozen=True)
class InputFiles:
    paths: tuple[str, ...] = ()  # absolute paths or URLs, in the order of their reading

    def __or__(self, other: "InputFiles") -> "InputFiles":
        return InputFiles(tuple(dict.fromkeys(self.paths + other.paths)))

    def find(self, output: object) -> str | None:
        """The input that is this very file or folder, also by way of a link."""
        if (name := str(output)) in self.paths:
            return name
        for path in self.paths if os.path.exists(name) else ():
            with contextlib.suppress(OSError):
                if os.path.samefile(name, path):
                    return path
        return None

    def protect(self, output: object) -> None:
        if found := self.find(output):
            other_name = f" {found}" * (found != str(output))
            raise InputError(
                f"the output {output} is the input{other_name}, which is never replaced; choose "
                "another name"
            )


NO_INPUTS = InputFiles()


def note_input(path: AnyPath) -> AnyPath:
    if (noted := _noted.get()) is not None:
        noted.append(text if "://" in (text := os.fspath(path)) else os.path.abspath(text))
    return path


@contextlib.contextmanager
def noting_inputs() -> Iterator[Callable[[], InputFiles]]:
    """Gives a function that tells what has been read within the block."""
    token = _noted.set(noted := list[str]())
    try:
        yield lambda: InputFiles(tuple(dict.fromkeys(noted)))
    finally:
        _noted.reset(token)


def inputs_of(*values: Any) -> InputFiles:
    """Of any scans, results, memory maps and nibabel images among them, also in lists and dicts."""
    found = NO_INPUTS
    for value in values:
        if isinstance(own := getattr(value, "inputs", None), InputFiles):
            found |= own
        elif isinstance(value, dict):
            found |= inputs_of(*value.values())
        elif isinstance(value, list | tuple):
            found |= inputs_of(*(each for each in value if hasattr(each, "inputs")))
        elif file := _file_behind(value):
            found |= InputFiles((os.path.abspath(file),))
    return found


def _file_behind(value: Any) -> str | None:
    if isinstance(value, np.memmap):
        return value.filename
    return value.get_filename() if hasattr(type(value), "get_filename") else None


def remembers_inputs(function: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """What the function makes gets the `inputs` that it has read, and those of its arguments."""

    @functools.wraps(function)
    def remembering(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        with noting_inputs() as noted:
            made = function(*args, **kwargs)
        vars(made)["inputs"] = inputs_of(*args) | noted() | inputs_of(kwargs)
        return made

    return remembering
