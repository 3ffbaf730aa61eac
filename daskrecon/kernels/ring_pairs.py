"""Factors of crystals, expanded to the bins of one view of a cylinder."""

from daskrecon.arrays import Array
from daskrecon.kernels.jit import kernel
from daskrecon.kernels.vectors import item, put


@kernel
def add_ring_products(
    firsts: Array, seconds: Array, rows: Array, weights: Array, sums: Array
) -> None:
    """The factors are (ring, bin), `rows` and `weights` (ring, ring), and `sums` (row, bin)."""
    bins = sums.shape[1]
    for one in range(len(rows)):
        for other in range(len(rows)):
            row, weight = rows[one, other], weights[one, other]
            for at in range(bins if row >= 0 else 0):
                product = weight * item(firsts, one * bins + at) * item(seconds, other * bins + at)
                put(sums, row * bins + at, item(sums, row * bins + at) + product)
