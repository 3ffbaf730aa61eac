"""How results, warnings and failures reach the terminal."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from daskrecon.errors import DataWarning, InputError, JobError
from daskrecon.text import printable

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130


def say(text: object) -> None:
    print(printable(text), flush=True)


def tell(label: str, text: object) -> None:
    print(f"{label}: {printable(text)}", file=sys.stderr, flush=True)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    tell("warning", message)


@contextlib.contextmanager
def reported(*, interrupted: str = "nothing was left half written") -> Iterator[None]:
    """One line and an exit status for every failure that is not a bug of ours."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = _show_warning
            yield
    except InputError as error:
        tell("error", error)
        raise SystemExit(BAD_INPUT) from None
    except (JobError, OSError, MemoryError) as error:
        tell("error", str(error) or "out of memory; pass a --memory-limit that the machine has")
        raise SystemExit(FAILED) from None
    except KeyboardInterrupt:
        tell("interrupted", interrupted)
        sys.stdout.flush()
        # A normal exit would wait for threads that may be in the middle of a long projection.
        os._exit(INTERRUPTED)
