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


@kernel
def add_ring_fans(
    firsts: Array, seconds: Array, rows: Array, ratios: Array, of_firsts: Array, of_seconds: Array
) -> None:
    """Shares each bin's `ratios` (row, bin) times its pairs' products out to their crystals."""
    bins = ratios.shape[1]
    for one in range(len(rows)):
        for other in range(len(rows)):
            row = rows[one, other]
            for at in range(bins if row >= 0 else 0):
                here, there = one * bins + at, other * bins + at
                share = item(ratios, row * bins + at) * item(firsts, here) * item(seconds, there)
                put(of_firsts, here, item(of_firsts, here) + share)
                put(of_seconds, there, item(of_seconds, there) + share)
