"""Single Compton scatter between pairs of detectors, summed over points of the body."""

import math

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.elementary import exp
from daskrecon.kernels.jit import helper, kernel

# Of a leg from a point to a detector: its direction (three), the share of photons that arrive, the
# integral of μ, that of the activity, its length, and the activity's first two moments along it.
FIELDS = 9


@helper
def _sample(volumes: Array, z: float, y: float, x: float) -> tuple[float, float]:
    """The body is taken to go on along the axis. Across it, the volumes have a border of zeros."""
    z = min(max(z, 0.0), volumes.shape[0] - 1.001)
    k, j, i = int(z), int(y), int(x)
    activity = mu = 0.0
    for corner in range(8):
        up, down, right = corner >> 2, corner >> 1 & 1, corner & 1
        weight = abs(1 - up - z + k) * abs(1 - down - y + j) * abs(1 - right - x + i)
        activity += weight * volumes[k + up, j + down, i + right, 0]
        mu += weight * volumes[k + up, j + down, i + right, 1]
    return activity, mu


@kernel
def trace_legs(volumes: Array, voxel: Array, points: Array, detectors: Array, legs: Array) -> None:
    """`volumes` is (z, y, x, activity and μ per mm), places are (z, y, x) in mm from its middle,
    and `legs` is (detector, point, field)."""
    step = min(voxel[1], voxel[2]) / 2
    depth, height, width = volumes.shape[:3]
    for at in range(len(detectors)):
        far_z, far_y, far_x = detectors[at]
        for index in range(len(points)):
            z, y, x = points[index]
            length = math.sqrt((far_z - z) ** 2 + (far_y - y) ** 2 + (far_x - x) ** 2)
            w, v, u = (far_z - z) / length, (far_y - y) / length, (far_x - x) / length
            mu = total = first = second = 0.0
            for count in range(int(length / step)):
                way = (count + 0.5) * step
                row = (y + way * v) / voxel[1] + (height - 1) / 2
                column = (x + way * u) / voxel[2] + (width - 1) / 2
                if not (0 <= row < height - 1 and 0 <= column < width - 1):
                    break
                plane = (z + way * w) / voxel[0] + (depth - 1) / 2
                activity, density = _sample(volumes, plane, row, column)
                mu, total = mu + density * step, total + activity * step
                first, second = first + activity * step * way, second + activity * step * way**2
            incidence = (v * far_y + u * far_x) / math.hypot(far_y, far_x)
            arriving = incidence / length**2 * math.exp(-mu)
            for field, value in enumerate((w, v, u, arriving, mu, total, length, first, second)):
                legs[at, index, field] = value


@kernel
def sum_pairs(
    legs: Array, weights: Array, table: Array, pairs: Array, timed: bool, sums: Array
) -> None:
    """`table` has, by the angle's cosine from -1 to 1, the chance to scatter so and be accepted,
    and how much more the photon is then attenuated. `sums` is (pair, 3): the scatter, and if
    `timed` its first two moments along the line, in mm towards the first detector."""
    half = np.float32((len(table) - 1) / 2)
    for pair in range(len(pairs)):
        a, b = legs[pairs[pair, 0]], legs[pairs[pair, 1]]
        total = first = second = 0.0
        for p in range(len(weights)):
            cosine = -(a[p, 0] * b[p, 0] + a[p, 1] * b[p, 1] + a[p, 2] * b[p, 2])
            entry = np.uint32(half * cosine + half + np.float32(0.5))
            if table[entry, 0] == 0:
                continue
            common = weights[p] * table[entry, 0] * a[p, 3] * b[p, 3]
            # The decay lies on one leg, and the scattered photon takes the other.
            on_a, on_b = (
                common * exp(-table[entry, 1] * b[p, 4]),
                common * exp(-table[entry, 1] * a[p, 4]),
            )
            value = on_a * a[p, 5] + on_b * b[p, 5]
            total += value
            if timed:
                shift, moved = (b[p, 6] - a[p, 6]) / 2, on_a * a[p, 7] - on_b * b[p, 7]
                first += value * shift + moved
                second += (value * shift + 2 * moved) * shift + on_a * a[p, 8] + on_b * b[p, 8]
        sums[pair, 0], sums[pair, 1], sums[pair, 2] = total, first, second
