"""Lines between any two crystals of a table."""

from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import helper, kernel
from daskrecon.kernels.vectors import item, put

# In deviations of the time of flight: beyond this lies less than 1e-6.
REACH = 5.0
# Of a voxel: a line stays this far inside the border, whatever the rounding.
_INSIDE = 1e-6


class Scene(NamedTuple):
    places: Array  # (crystal, 3) in voxels of the image with its border, as (y, x, z)
    voxel: Array  # in mm
    edges: Array  # of the time bins, or none
    sigma: float
    below: Array  # the Gaussian's integral, at even steps within its reach


@helper
def _below(scene: Scene, distance: float) -> Any:
    last = len(scene.below) - 1
    place = min(max((distance / (2 * REACH * scene.sigma) + 0.5) * last, 0.0), last - 1e-6)
    at = int(place)
    low = item(scene.below, at)
    return low + np.float32(place - at) * (item(scene.below, at + 1) - low)


@helper
def _within(start: float, run: float, size: int, low: float, high: float) -> tuple[float, float]:
    """The shares of a line, from `low` to `high`, between which it is inside along one axis."""
    if run == 0:
        return (low, high) if _INSIDE < start < size - 1 - _INSIDE else (1.0, 0.0)
    one, other = (_INSIDE - start) / run, (size - 1 - _INSIDE - start) / run
    return max(low, min(one, other)), min(high, max(one, other))


@kernel
def trace(
    image: Array, scene: Scene, first: Array, second: Array, time: Array, values: Array, back: bool
) -> None:
    """Fill `values` with the integrals through `image`; or, going `back`, spread them over it."""
    places, (height, width, depth) = scene.places, image.shape
    for index in range(len(values)):
        spread = values[index] if back else np.float32(0)
        if back and spread == 0:
            continue
        one, other = 3 * item(first, index), 3 * item(second, index)
        y, x, z = item(places, one), item(places, one + 1), item(places, one + 2)
        dy, dx = item(places, other) - y, item(places, other + 1) - x
        dz = item(places, other + 2) - z
        low, high = _within(y, dy, height, 0.0, 1.0)
        low, high = _within(x, dx, width, low, high)
        low, high = _within(z, dz, depth, low, high)
        total = np.float32(0)
        if low < high and one != other:
            length = np.sqrt(
                (dy * scene.voxel[0]) ** 2 + (dx * scene.voxel[1]) ** 2 + (dz * scene.voxel[2]) ** 2
            )
            early = late = 0.0
            if len(scene.edges):
                early, late = scene.edges[time[index]], scene.edges[time[index] + 1]
                low = max(low, 0.5 - (late + REACH * scene.sigma) / length)
                high = min(high, 0.5 - (early - REACH * scene.sigma) / length)
            # Each axis as (start, run, stride), with the one to step along first.
            along, a, b = (y, dy, width * depth), (x, dx, depth), (z, dz, 1)
            if abs(dx) > max(abs(dy), abs(dz)):
                along, a = a, along
            elif abs(dz) > abs(dy):
                along, b = b, along
            start, run, stride = along
            ends = start + low * run, start + high * run
            pace, step_length = 1 / run, np.float32(length / abs(run))
            steps = (int(np.ceil(min(ends))), int(max(ends)) + 1) if low < high else (0, 0)
            for step in range(steps[0], steps[1]):
                share = (step - start) * pace
                u, v = a[0] + share * a[1], b[0] + share * b[1]
                f, g = np.float32(u - int(u)), np.float32(v - int(v))
                near = step * stride + int(u) * a[2] + int(v) * b[2]
                far, weight = near + a[2], step_length
                if len(scene.edges):
                    offset = (0.5 - share) * length
                    weight *= _below(scene, late - offset) - _below(scene, early - offset)
                if back:
                    here, there = spread * weight * (1 - f), spread * weight * f
                    put(image, near, item(image, near) + here * (1 - g))
                    put(image, near + b[2], item(image, near + b[2]) + here * g)
                    put(image, far, item(image, far) + there * (1 - g))
                    put(image, far + b[2], item(image, far + b[2]) + there * g)
                else:
                    here = item(image, near) + g * (item(image, near + b[2]) - item(image, near))
                    there = item(image, far) + g * (item(image, far + b[2]) - item(image, far))
                    total += weight * (here + f * (there - here))
        if not back:
            values[index] = total


@helper
def crosses(x: float, y: float, u: float, v: float, radius: float) -> bool:
    """Whether the line through two points comes within a radius of the axis, between them."""
    is_near = (x * v - y * u) ** 2 < ((u - x) ** 2 + (v - y) ** 2) * radius**2
    return is_near & (x * u + y * v < min(x * x + y * y, u * u + v * v))


@kernel
def fill_products(
    places: Array, radius: float, factors: Array, view: int, views: int, products: Array
) -> None:
    """`places` is (3, crystal), and `products` zeros (row, bin)."""
    count = len(factors)
    for row in range(len(products)):
        first = view + views * row
        if first >= count:
            continue
        x, y = places[0, first], places[1, first]
        # With an even count, the crystals that are half of it apart have one bin between them.
        for at in range((count - (2 * first >= count)) // 2):
            second = first + at + 1 - (count if first + at + 1 >= count else 0)
            is_seen = crosses(x, y, item(places, second), item(places, count + second), radius)
            put(
                products,
                row * products.shape[1] + at,
                is_seen * factors[first] * item(factors, second),
            )


@kernel
def add_partner_sums(places: Array, radius: float, factors: Array, sums: Array) -> None:
    count = len(factors)
    for second in range(count):
        u, v, factor = places[0, second], places[1, second], factors[second]
        for first in range(count):
            is_seen = crosses(item(places, first), item(places, count + first), u, v, radius)
            put(sums, first, item(sums, first) + (factor if is_seen else 0.0))
