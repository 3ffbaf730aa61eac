"""Decoding and sorting lists of events."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import kernel
from daskrecon.kernels.vectors import item, put


@kernel
def split_words(words: Array, clock: int, prompts: Array, delayed: Array) -> tuple[int, int, int]:
    """Siemens' 32-bit words. Fills both (2, word) with addresses and their times in ms; gives how
    many each has got, and the clock at the end."""
    room, kept, late = len(words), 0, 0
    for index in range(room):
        word = int(np.int64(item(words, index)))
        clock = word & 0x1FFFFFFF if word >> 29 == 4 else clock
        # Written either way and counted if wanted, since the kinds come at random.
        put(prompts, kept, word & 0x3FFFFFFF)
        put(prompts, room + kept, clock)
        put(delayed, late, word & 0x3FFFFFFF)
        put(delayed, room + late, clock)
        kept += word >> 30 == 1
        late += word >> 30 == 0
    return kept, late, clock


@kernel
def group_by_view(views: Array, addresses: Array, times: Array, starts: Array, keys: Array) -> None:
    """Fill `keys` with address and time, view after view. `starts` (view + 1) comes as zeros."""
    for view in views:
        starts[view + 1] += 1
    for view in range(1, len(starts)):
        starts[view] += starts[view - 1]
    free = starts.copy()
    for index in range(len(views)):
        view = views[index]
        keys[free[view]] = np.uint64(addresses[index]) << np.uint64(32) | np.uint64(times[index])
        free[view] += 1
