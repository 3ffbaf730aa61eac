"""The errors and the warning that the package raises on purpose."""

import warnings


class InputError(ValueError):
    """The input, the options or the output location cannot be used as given."""


class JobError(RuntimeError):
    """A job that had started could not finish; what it had saved is kept."""


class DataWarning(UserWarning):
    """The data were used, but after a change or an assumption worth knowing about."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
