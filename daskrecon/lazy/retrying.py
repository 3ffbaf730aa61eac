"""Storage that fails for a moment: what is worth another try, and what to say if it lasts."""

import contextlib
import errno
import re
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from daskrecon.errors import JobError

Value = TypeVar("Value")

# The pauses double, so this is about eight tries.
PATIENCE_SECONDS = 12.0
_FIRST_PAUSE = 0.05
_PASSING_CODES = {
    getattr(errno, name, errno.EIO)
    for name in (
        *("ESTALE", "EIO", "EREMOTEIO", "EAGAIN", "EBUSY", "ETIMEDOUT", "ECONNREFUSED"),
        *("ECONNRESET", "ENETDOWN", "ENETUNREACH", "EHOSTDOWN", "EHOSTUNREACH"),
    )
}
# Object stores' libraries raise errors of their own, and none of them need be installed.
_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "urllib3", "gcsfs", "google", "azure")
_PASSING_NAMES = re.compile("Connect|Timeout|Payload|Streaming|IncompleteRead|HTTPClient")


class OutageError(JobError, OSError):
    """Storage has failed for longer than a moment. To a cache it is an OSError like any other."""


def _is_a_librarys(error: BaseException) -> bool:
    return type(error).__module__.split(".")[0] in _LIBRARIES


def _passing_cause(error: BaseException | None) -> BaseException | None:
    """A reader may have wrapped it in an error of its own."""
    while error is not None and not isinstance(error, JobError):
        if _is_a_librarys(error) and _PASSING_NAMES.search(type(error).__name__):
            return error
        if isinstance(error, OSError):
            lost = isinstance(error, ConnectionError | TimeoutError)
            return error if lost or error.errno in _PASSING_CODES else None
        error = error.__cause__ or error.__context__
    return None


def patiently(place: object, action: Callable[[], Value], seconds: float | None = None) -> Value:
    """`action` must be safe to repeat. Whatever else storage raises comes out as an OSError."""
    deadline = time.monotonic() + (PATIENCE_SECONDS if seconds is None else seconds)
    pause = _FIRST_PAUSE
    while True:
        try:
            return action()
        except Exception as error:
            if (cause := _passing_cause(error)) is None:
                if _is_a_librarys(error) and not isinstance(error, OSError):
                    raise OSError(str(error)) from error
                raise
            if time.monotonic() + pause > deadline:
                raise OutageError(
                    f"{place} cannot be reached: {cause!s:.200}. What was finished is kept; when "
                    "the storage is back, run the same job again"
                ) from error
        time.sleep(pause)
        pause *= 2


@contextlib.contextmanager
def writing(place: object) -> Iterator[None]:
    """Turn a full disk, or any other failure to write, into an error that says what to do."""
    try:
        yield
    except OutageError as error:
        raise JobError(str(error)) from error.__cause__
    except OSError as error:
        raise JobError(
            f"cannot write {place}: {error.strerror or error}. What was finished is kept; make "
            "room or mend the cause, and run the same job again"
        ) from error
