"""What the command line, which owns its process, tells the layers below it."""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass

_SMALL_FILE = 1 << 25


@dataclass
class _Process:
    # Whether no code but ours will use numba here.
    is_ours: bool = False
    # Raw files of up to this many bytes are read at once, and not through dask.
    eager_bytes: int = 0
    # Whether to say so at the next compilation; by default, only to a person.
    announces: bool | None = None

    @contextlib.contextmanager
    def reading_at_once(self, wanted: bool) -> Iterator[None]:
        self.eager_bytes = _SMALL_FILE * wanted
        try:
            yield
        finally:
            self.eager_bytes = 0

    def compiling(self) -> None:
        is_watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if is_watched if self.announces is None else self.announces:
            self.announces = False
            note = "note: compiling kernels for this processor, once; later runs start sooner"
            print(note, file=sys.stderr, flush=True)


PROCESS = _Process()
