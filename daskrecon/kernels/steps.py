"""The image updates of the gradient methods, each in one pass over (y, x, lane) arrays."""

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import kernel
from daskrecon.kernels.vectors import item, put

_ZERO = np.float32(0)


@kernel
def svrg_update(
    image: Array,
    anchor: Array,
    now: Array,
    then: Array,
    gradient: Array,
    penalty: Array,
    scaling: Array,
    limits: Array,
    subsets: np.float32,
    new: Array,
) -> None:
    """A step along `subsets * (now - then) + gradient - penalty`, held near `anchor`.

    `limits` is (4, lane): the step's size, the factor that a pixel may differ from its
    anchor by, what it may rise by beyond that, and its floor.
    """
    lanes = limits.shape[1]
    for pixel in range(image.size // lanes):
        for lane in range(lanes):
            at = pixel * lanes + lane
            old, step = item(image, at), item(limits, lane) * item(scaling, at)
            slope = subsets * (item(now, at) - item(then, at)) + item(gradient, at)
            value = old + step * (slope - item(penalty, at))
            factor = item(limits, lanes + lane)
            high = factor * item(anchor, at) + item(limits, 2 * lanes + lane)
            low = max(item(anchor, at) / factor, item(limits, 3 * lanes + lane))
            value = value if value < high else high
            value = value if value > low else low
            put(new, at, value if (step > _ZERO) & (old > _ZERO) else old)


@kernel
def momentum_update(
    image: Array,
    ahead: Array,
    data: Array,
    prior: Array,
    sizes: Array,
    momentum: Array,
    running: Array,
    scale: np.float32,
    new: Array,
    beyond: Array,
    agreement: Array,
) -> None:
    """A projected gradient step from `ahead`, and a look `beyond` it along the move from `image`.

    Adds to `agreement` the dot product of the step and the move.
    """
    lanes = len(momentum)
    for pixel in range(image.size // lanes):
        for lane in range(lanes):
            at = pixel * lanes + lane
            old, start = item(image, at), item(ahead, at)
            value = max(start + item(sizes, at) * (scale * item(data, at) - item(prior, at)), _ZERO)
            value = value if item(running, lane) > _ZERO else old
            put(new, at, value)
            put(beyond, at, max(value + item(momentum, lane) * (value - old), _ZERO))
            put(agreement, lane, item(agreement, lane) + (value - start) * (value - old))
