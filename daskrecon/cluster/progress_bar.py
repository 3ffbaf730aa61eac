"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)


@contextlib.contextmanager
def progress_bar(label: str, shown: bool | None) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share done. By default, shown only to a person."""
    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter if shown is None else shown):
        yield lambda share: None
        return
    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    with Progress("{task.description}", *columns, console=console, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=1)
        yield lambda share: bar.update(task, completed=share)
        bar.update(task, completed=1)
