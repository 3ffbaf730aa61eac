"""How a job will run, as users see it."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal

from daskrecon.cluster.resources import Resources
from daskrecon.display import Described
from daskrecon.text import as_size

Projector = Literal["stored", "streamed", "on the fly", "fourier"]


class Saving(IntEnum):
    """What a job whose rows are not slices does without, in turn. None of it changes a bit."""

    NOTHING = 0
    SINOGRAMS = 1
    SENSITIVITIES = 2


@dataclass(frozen=True, repr=False)
class Plan(Described):
    """How a job will run.

    Attributes
    ----------
    name : {"slabs", "blockwise"}
    slab : int
        The slices in each slab.
    view_blocks : int
        The tasks that each projection of a slab is split into.
    batch : int
        The replicates of a slab that share a task.
    projector : {"stored", "streamed", "on the fly", "fourier"}
        The matrix is held in memory, read again for each projection, or never stored; or Fourier
        transforms take its place.
    tasks : int
        About how many tasks the job takes if it runs all its iterations.
    peak_memory : int
        The bytes that a worker process is expected to reach.
    disk : int
        The bytes of the result, the checkpoints and the cached matrix.
    """

    name: Literal["slabs", "blockwise"]
    slab: int
    view_blocks: int
    batch: int
    projector: Projector
    tasks: int
    peak_memory: int
    disk: int
    _slices: int
    _resources: Resources
    _saving: Saving = Saving.NOTHING
    _margin: int = 0

    @property
    def streams(self) -> bool:
        """Internal: the sinograms do not fit the memory, and are read again for each projection."""
        return self._saving >= Saving.SINOGRAMS

    @property
    def is_lean(self) -> bool:
        """Internal: nor do the subsets' sensitivities, which are computed again."""
        return self._saving >= Saving.SENSITIVITIES

    def to_json(self) -> dict[str, Any]:
        """Internal: what a continued job must keep."""
        return {name: getattr(self, name) for name in ("name", "slab", "view_blocks", "batch")}

    def describe(self) -> dict[str, Any]:
        on = self._resources
        slabs = math.ceil(self._slices / self.slab)
        split = f", each split into {self.view_blocks} by views" if self.view_blocks > 1 else ""
        split += f", {self.batch} replicates at a time" if self.batch > 1 else ""
        split += f", each solved with {self._margin} more at its ends" if self._margin else ""
        return {
            "plan": self.name,
            "slabs": f"{slabs} of up to {self.slab} slices{split}",
            "runs on": (f"{on.workers} workers x " if on.remote else "") + f"{on.threads} threads",
            "projector": self.projector,
            **({"sinograms": "read again for each projection"} if self.streams else {}),
            **({"sensitivities": "computed again for each subset"} if self.is_lean else {}),
            "tasks": self.tasks,
            "peak memory": f"{as_size(self.peak_memory)} per worker, of {as_size(on.memory)}",
            "disk": as_size(self.disk),
        }
