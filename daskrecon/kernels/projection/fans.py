"""The length of a fan beam's rays in each pixel, averaged over the bin that they reach."""

import math

import numpy as np

from daskrecon.arrays import Array
from daskrecon.kernels.jit import kernel
from daskrecon.kernels.projection.strips import area_below, shadow, share_between


@kernel
def fan_lengths(
    centers: Array,
    spacing: tuple[float, float],
    directions: Array,
    beams: Array,
    distances: tuple[float, float],
    detector: tuple[float, float],
) -> tuple[Array, Array, Array]:
    """The columns (starts, rows, lengths) of the pixels at `centers` (pixel, 2: x and y).

    `directions` is (view, 2), cosine and sine. `beams` is (beam, 4): the source's position, its
    first bin, its last plus one, and its first row. `distances` go from the sources to the axis
    and to the detector; `detector` is the width of a bin and where the axis falls. Rays are taken
    to be parallel across one pixel.
    """
    (to_axis, to_detector), (width, axis), (height, breadth) = distances, detector, spacing
    per_view = int(beams[-1, 3] + beams[-1, 2] - beams[-1, 1])
    starts, count = np.zeros(len(centers) + 1, np.int64), 0
    rows, lengths = np.empty(1024, np.int32), np.empty(1024, np.float32)
    for pixel in range(len(centers)):
        x, y = centers[pixel, 0], centers[pixel, 1]
        while count + len(directions) * per_view > len(rows):
            rows, lengths = np.concatenate((rows, rows)), np.concatenate((lengths, lengths))
        for view in range(len(directions)):
            cos, sin = directions[view, 0], directions[view, 1]
            across, along = x * cos - y * sin, to_axis - x * sin - y * cos
            scale = to_detector / along / width
            for beam in range(len(beams)):
                source, first, stop = beams[beam, 0], int(beams[beam, 1]), int(beams[beam, 2])
                slope = (across - source) / along
                middle = (source + slope * to_detector) / width + axis + 0.5
                row_step = scale * height * (slope * cos - sin)
                column_step = scale * breadth * (cos + slope * sin)
                half = (abs(row_step) + abs(column_step)) / 2
                if middle + half <= first or middle - half >= stop:
                    continue
                short, long = shadow(row_step, column_step)
                whole = height * breadth * scale * math.sqrt(1 + slope * slope)
                for at in range(
                    max(first, math.floor(middle - half)), min(stop, math.ceil(middle + half))
                ):
                    low, high = np.float32(at - middle + half), np.float32(at + 1 - middle + half)
                    share = share_between(
                        area_below(low, short, long), area_below(high, short, long)
                    )
                    rows[count] = view * per_view + int(beams[beam, 3]) + at - first
                    lengths[count] = whole * share
                    count += 1
        starts[pixel + 1] = count
    return starts, rows[:count], lengths[:count]
