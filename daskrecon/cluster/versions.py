"""Whether the workers run the same daskrecon as this process."""

import functools
import hashlib
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import daskrecon
from daskrecon.errors import InputError, JobError


@functools.cache
def build() -> str:
    """The version, with a hash of the source: between releases, that alone tells two apart."""
    digest = hashlib.sha256()
    for path in sorted(Path(daskrecon.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{daskrecon.__version__} ({digest.hexdigest()[:8]})"


def check_workers(ask: Callable[[Callable[[], str]], dict[str, Any]]) -> None:
    """`ask` gives the workers' answers by address."""

    # A local function travels by value, so it runs even where the package is missing.
    def own_build() -> str:
        try:
            from daskrecon.cluster.versions import build
        except ImportError:
            return "none, or an older one"
        return build()

    answers = ask(own_build)
    if others := {at: each for at, each in answers.items() if each != build()}:
        address, found = next(iter(others.items()))
        raise InputError(
            f"the workers should have daskrecon {build()}, but {len(others)} of {len(answers)} do "
            f"not: {address} has {found!s:.200}. Install the same on all machines, and restart them"
        )


def check_this_worker(expected: str) -> None:
    """For a worker that joined late, or was not asked."""
    if build() != expected:
        raise JobError(
            f"a worker on {socket.gethostname()} has daskrecon {build()}, and the job {expected}; "
            "install the same there, and run the job again"
        )
