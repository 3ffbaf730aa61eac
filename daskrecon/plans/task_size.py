"""How many slabs or batches one task takes on."""

import math

from daskrecon.cluster.runner import Runner

# The scheduler and the client spend some 3 ms on a task. With tasks that last this long for each
# core, that is under a tenth of their time.
_SECONDS_A_CORE = 0.04
# A task takes at most this share of a core's part of what is left, so that all end together.
_SHARE_OF_THE_REST = 0.5


class Pace:
    """It changes no result, so it may follow the clock and the workers that come and go."""

    def __init__(self, runner: Runner, checkpoint_seconds: float) -> None:
        self._runner, self._longest, self._seconds = runner, checkpoint_seconds / 2, math.inf

    def note(self, seconds: float, units: int) -> None:
        """No time means that a task found its work done."""
        if seconds:
            self._seconds = seconds / units

    def units(self, left: float, least_seconds: float = 0.0) -> int:
        cores = self._runner.cores
        seconds = max(least_seconds, _SECONDS_A_CORE * cores * self._runner.remote)
        by_time = min(seconds, self._longest) / self._seconds
        return max(1, int(min(by_time, _SHARE_OF_THE_REST * left / cores)))
