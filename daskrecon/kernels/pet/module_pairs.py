"""The efficiency of a pair of crystals, from their own and from a table for their two modules."""

from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import kernel

APART, UNIFORM = -1, -2


class ModulePairs(NamedTuple):
    # (crystal, 5): its module; its first line in a table, and a table's lines for that module; its
    # first factor, and how many energies it has.
    crystals: Array
    factors: Array
    # (module, module), for the higher first: where their table begins, or that they are in no
    # coincidence, or that they have no table.
    starts: Array
    tables: Array
    scale: float


@kernel
def scale_by_modules(pairs: ModulePairs, first: Array, second: Array, values: Array) -> None:
    """Multiply each of `values` by its pair's efficiency, added up over the energies."""
    for index in range(len(values)):
        if values[index] == 0:
            continue
        high, low = max(first[index], second[index]), min(first[index], second[index])
        module, line, _, factor, energies = pairs.crystals[high]
        other, column, width, other_factor, other_energies = pairs.crystals[low]
        start, total = pairs.starts[module, other], np.float32(0)
        for one in range(energies if start != APART else 0):
            for two in range(other_energies):
                value = pairs.factors[factor + one] * pairs.factors[other_factor + two]
                at = start + (line + one) * width + column + two
                total += value * pairs.tables[at] if start >= 0 else value
        values[index] *= pairs.scale * total
