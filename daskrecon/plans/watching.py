"""The user's callback, which sees each iteration's whole image and may end the run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.arrays import Array, volume_from_lanes


@dataclass
class Watcher:
    callback: Callable[[int, Array], Any]
    is_flat: bool
    seen: int = 0  # of this frame; after a disturbance, iterations may be run again
    stopped: int | None = None

    def stops(self, iteration: int, lanes: Callable[[], Array]) -> bool:
        if iteration <= self.seen:
            return False
        volume, self.seen = volume_from_lanes(lanes()), iteration
        answer = self.callback(iteration, volume[0] if self.is_flat else volume)
        # A lambda that returns a figure or a count does not mean to stop.
        if stops := isinstance(answer, bool | np.bool_) and bool(answer):
            self.stopped = iteration
        return stops
