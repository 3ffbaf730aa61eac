"""One way in which a scan's counts contradict its description."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

_MOST_RUNS_NAMED = 6


class Finding(NamedTuple):
    """`cause` is one word for programs, such as "axis"; `message` says the size and the remedy."""

    cause: str
    message: str

    def __str__(self) -> str:
        return self.message


def wrong_axis(found: float, stated: float) -> Finding:
    return Finding(
        "axis",
        f"the data fit far better with the axis at bin {found:.1f} than at {stated:.1f}; "
        f"pass --center auto, or --center {found:.1f}",
    )


def described(findings: Sequence[Finding] | None) -> str | list[str]:
    if findings is None:
        return "not checked"
    return [f"{each.cause}: {each.message}" for each in findings] or "none"


def named(noun: str, indices: Iterable[int]) -> str:
    """Such as "view 3", or "views 0 to 2 and 9"."""
    ordered = np.unique(list(indices))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    parts = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    if len(parts) > _MOST_RUNS_NAMED:
        parts[_MOST_RUNS_NAMED:] = [f"{sum(map(len, runs[_MOST_RUNS_NAMED:]))} more"]
    listed = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
    return f"{noun}{'s' * (len(ordered) > 1)} {listed}"
