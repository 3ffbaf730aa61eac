"""The errors and the warning that the package raises on purpose."""

import contextvars
import warnings


class InputError(ValueError):
    """The input, the options or the output location cannot be used as given."""


class JobError(RuntimeError):
    """A job that had started could not finish; what it had saved is kept."""


class DataWarning(UserWarning):
    """The data were used, but after a change or an assumption worth knowing about."""


# A detached job has nobody to warn, and keeps its warnings here for whoever collects it.
kept_warnings = contextvars.ContextVar[list[str] | None]("kept_warnings", default=None)


def warn(message: str) -> None:
    if (kept := kept_warnings.get()) is None:
        warnings.warn(message, DataWarning, stacklevel=3)
    else:
        kept.append(message)
