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


@kernel
def free_slopes(
    ahead: Array,
    data: Array,
    prior: Array,
    of_prior: Array,
    roots: Array,
    least: np.float32,
    unheld: np.float32,
    slopes: Array,
    left: Array,
) -> None:
    """The gradient times `roots`, but zero where it would push a pixel below zero; and how far it
    would move each pixel if only the prior resisted, which alone holds what the data cannot see."""
    for at in range(ahead.size):
        slope, root, value = item(data, at) - item(prior, at), item(roots, at), item(ahead, at)
        put(slopes, at, root * slope if (value > _ZERO) | (slope > _ZERO) else _ZERO)
        share = max(item(of_prior, at), least) * root * root + unheld
        put(left, at, max(slope * root * root / share, -value))


@kernel
def filtered_update(
    image: Array,
    ahead: Array,
    before: Array,
    slopes: Array,
    filtered: Array,
    roots: Array,
    lanes: Array,
    new: Array,
    beyond: Array,
    dots: Array,
) -> None:
    """Like `momentum_update`, for `free_slopes` and those filtered. `before` is the image's parent.

    `lanes` is (3, lane): the momentum, the trust in the filter, and whether to move. `dots` gains
    the move times the step, times the last move, and the last move's square.
    """
    count, size = lanes.shape[1], image[0].size
    sums, spread = np.empty((3, size), np.float32), np.empty((3, size), np.float32)
    for at in range(size):  # a whole row of pixels vectorizes, however few the lanes
        spread[:, at] = lanes[:, at % count]
    sums[:] = 0
    for start in range(0, image.size, size):
        for index in range(size):
            at = start + index
            old, seen, slope = item(image, at), item(ahead, at), item(slopes, at)
            step = slope + item(spread, size + index) * (item(filtered, at) - slope)
            is_free = (seen > _ZERO) | (slope > _ZERO)
            value = max(seen + item(roots, at) * step, _ZERO) if is_free else _ZERO
            put(new, at, value if item(spread, 2 * size + index) > _ZERO else old)
        for index in range(size):
            at = start + index
            move = item(new, at) - item(image, at)
            put(beyond, at, max(item(new, at) + item(spread, index) * move, _ZERO))
        for index in range(size):
            at = start + index
            move, last = item(new, at) - item(image, at), item(image, at) - item(before, at)
            put(sums, index, item(sums, index) + move * (item(new, at) - item(ahead, at)))
            put(sums, size + index, item(sums, size + index) + move * last)
            put(sums, 2 * size + index, item(sums, 2 * size + index) + last * last)
    for at in range(size):
        dots[:, at % count] += sums[:, at]
