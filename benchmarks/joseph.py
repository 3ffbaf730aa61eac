"""The baseline for 3-D PET: Joseph's method in numba, one line and one value at a time."""

import math

import numba
import numpy as np

FAST = {"fastmath": True, "error_model": "numpy", "nogil": True}


@numba.njit(inline="always", **FAST)
def trace(image, voxel, one, other, edges, sigma, values, back):
    """Add the line's integrals to `values`, or spread those over the (y, x, z) image.

    The ends are (y, x, z) in voxels. With time of flight, each step feeds the bins within three
    deviations, as parallelproj does by default.
    """
    ny, nx, nz = image.shape
    by_x = abs(other[1] - one[1]) > abs(other[0] - one[0])
    main, side = (1, 0) if by_x else (0, 1)
    steps, breadth = (nx, ny) if by_x else (ny, nx)
    run = other[main] - one[main]
    slope, climb = (other[side] - one[side]) / run, (other[2] - one[2]) / run
    length = math.sqrt(voxel[main] ** 2 + (slope * voxel[side]) ** 2 + (climb * voxel[2]) ** 2)
    flat, total = image.reshape(-1), np.float32(0)
    along, across = (nz, nx * nz) if by_x else (nx * nz, nz)
    middle, width = one[main] + run / 2, edges[1] - edges[0] if len(edges) else 1.0
    start, stop = 0, steps
    if len(edges) == 2:
        center, reach = (
            middle - (edges[0] + width / 2) / length * np.sign(run),
            3 * sigma + width / 2,
        )
        start, stop = (
            max(0, int(center - reach / length)),
            min(steps, int(center + reach / length) + 2),
        )
    for step in range(start, stop):
        u, z = one[side] + (step - one[main]) * slope, one[2] + (step - one[main]) * climb
        if not (0 <= u < breadth - 1 and 0 <= z < nz - 1):
            continue
        i, k = int(u), int(z)
        f, g = np.float32(u - i), np.float32(z - k)
        at = np.uint64(step * along + i * across + k)
        near, far, up = at, at + np.uint64(across), np.uint64(1)
        value = np.float32(0)
        if not back:
            value = (1 - f) * ((1 - g) * flat[near] + g * flat[near + up]) + f * (
                (1 - g) * flat[far] + g * flat[far + up]
            )
        if len(edges):
            place = (middle - step) * length * (1 if run > 0 else -1)
            first = max(0, int((place - 3 * sigma - edges[0]) / width))
            last = min(len(edges) - 1, int((place + 3 * sigma - edges[0]) / width) + 1)
            before = math.erf((edges[min(first, len(edges) - 1)] - place) / (sigma * math.sqrt(2)))
            for time in range(first, last):
                after = math.erf((edges[time + 1] - place) / (sigma * math.sqrt(2)))
                weight, before = length * (after - before) / 2, after
                if back:
                    value += weight * values[time]
                else:
                    values[time] += weight * value
        elif back:
            value = length * values[0]
        else:
            total += value
        if back:
            flat[near] += (1 - f) * (1 - g) * value
            flat[near + up] += (1 - f) * g * value
            flat[far] += f * (1 - g) * value
            flat[far + up] += f * g * value
    if not back and not len(edges):
        values[0] = length * total


@numba.njit(**FAST)
def em_pass(image, voxel, ends, depths, edges, sigma, counts, background, correction, means):
    """Over `counts` (line, row, time): fill `means`, and add the ratios' back projection."""
    ratios = np.empty(counts.shape[2], np.float32)
    for line in range(len(ends)):
        for row in range(len(depths)):
            one = ends[line, 0, 0], ends[line, 0, 1], depths[row, 0]
            other = ends[line, 1, 0], ends[line, 1, 1], depths[row, 1]
            values = means[line, row]
            values[:] = 0
            trace(image, voxel, one, other, edges, sigma, values, False)
            for time in range(len(ratios)):
                ratios[time] = counts[line, row, time] / (values[time] + background)
            trace(correction, voxel, one, other, edges, sigma, ratios, True)


@numba.njit(**FAST)
def list_pass(image, voxel, ends, edges, sigma, times, background, correction, means):
    """Over events in the order that they came, each within three deviations of its time bin."""
    value = np.empty(1, np.float32)
    for event in range(len(ends)):
        one = ends[event, 0, 0], ends[event, 0, 1], ends[event, 0, 2]
        other = ends[event, 1, 0], ends[event, 1, 1], ends[event, 1, 2]
        own = edges[times[event] : times[event] + 2]
        value[0] = 0
        trace(image, voxel, one, other, own, sigma, value, False)
        means[event] = value[0]
        value[0] = 1 / (value[0] + background)
        trace(correction, voxel, one, other, own, sigma, value, True)
