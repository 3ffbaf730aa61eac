"""Sums over each voxel's neighbors, weighted by how alike they are in a guide image."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.elementary import exp2
from daskrecon.kernels.jit import kernel
from daskrecon.kernels.vectors import item, put

# Of the exponent: less would only make slow subnormal products.
_LEAST = np.float32(-30)


@kernel
def add_alike(image: Array, guide: Array, steps: Array, nearness: Array, sums: Array) -> None:
    """A pair weighs 2 to the power of its step's `nearness`, less the square of their gap in
    `guide`.

    All are (y, x, lane), and `steps` is half of the neighborhood.
    """
    height, breadth, lanes = image.shape
    size = breadth * lanes
    weights, within = np.empty(size, np.float32), np.empty((len(steps), size), np.float32)
    for step in range(len(steps)):
        for lane in range(lanes):
            within[step, lane::lanes] = 0 <= lane + steps[step, 2] < lanes
    for y in range(height):
        for step in range(len(steps)):
            down, aside = steps[step, 0], steps[step, 1] * lanes + steps[step, 2]
            first, near = max(0, -aside), nearness[step]
            count = size - abs(aside) if y + down < height else 0
            here, shift = y * size + first, down * size + aside
            for index in range(count):
                gap = item(guide, here + index) - item(guide, here + index + shift)
                weight = exp2(max(near - gap * gap, _LEAST))
                put(weights, index, weight * item(within, step * size + first + index))
            for own, other in (here, here + shift), (here + shift, here):
                for index in range(count):
                    more = item(weights, index) * item(image, other + index)
                    put(sums, own + index, item(sums, own + index) + more)
