"""What another thread may know of a job that runs unattended, and how it stops it."""

import contextvars
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Supervision:
    # The same for each attempt at one job, so that a later one may take over its store at once.
    owner: str | None = None
    progress: float = 0.0
    # Each cancels some of the job's tasks, and refuses more.
    brakes: list[Callable[[], None]] = field(default_factory=list)


supervised = contextvars.ContextVar[Supervision | None]("supervised", default=None)


def supervision() -> Supervision:
    """That of the job in this thread; an ordinary call gets one that nobody reads."""
    return supervised.get() or Supervision()
