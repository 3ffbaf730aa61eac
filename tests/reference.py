"""Converged penalized-likelihood images by L-BFGS-B, in float64."""

import itertools

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.optimize import Bounds, minimize

import daskrecon as dr


def relative_difference(a, b, method):
    gap, bottom = a - b, a + b + method.gamma * abs(a - b) + method.delta
    shared = gap**2 / bottom**2
    slope = 2 * gap / bottom - shared * method.gamma * np.sign(gap)
    return gap**2 / bottom, slope - shared, -slope - shared


def huber(a, b, method):
    held = np.clip(a - b, -method.delta, method.delta)
    return held * (a - b - held / 2), held, -held


def quadratic(a, b, method):
    return (a - b) ** 2 / 2, a - b, b - a


POTENTIALS = {"relative-difference": relative_difference, "huber": huber, "quadratic": quadratic}


def penalty(volume, method, geometry):
    """β R and its gradient, for (slice, y, x)."""
    inside = np.broadcast_to(geometry.grid.support, volume.shape)
    total, gradient = 0.0, np.zeros_like(volume)
    for step in itertools.product((-1, 0, 1), repeat=3):
        wanted = (method.dimensions == 3 or step[0] == 0) and (
            method.diagonals or np.count_nonzero(step) == 1
        )
        if step > (0, 0, 0) and wanted:
            here = tuple(
                slice(max(0, -d), n - max(0, d)) for d, n in zip(step, volume.shape, strict=True)
            )
            there = tuple(
                slice(max(0, d), n - max(0, -d)) for d, n in zip(step, volume.shape, strict=True)
            )
            weight = geometry.voxel_size[2] / np.linalg.norm(np.multiply(step, geometry.voxel_size))
            weight = method.beta * weight * (inside[here] & inside[there])
            cost, of_here, of_there = POTENTIALS[method.prior](volume[here], volume[there], method)
            total += (weight * cost).sum()
            gradient[here] += weight * of_here
            gradient[there] += weight * of_there
    return total, gradient


def maximize(objective, start, scale, inside, least=0.0, iterations=400):
    """`objective` gives the value and the gradient of a volume; `scale` only preconditions."""
    scale = scale[inside]

    def volume(unknowns):
        values = np.zeros(inside.shape)
        values[inside] = unknowns * scale
        return values

    def loss(unknowns):
        value, gradient = objective(volume(unknowns))
        return -value, -gradient[inside] * scale

    options = {"maxiter": iterations, "ftol": 1e-15, "gtol": 0}
    bounds = Bounds(least / scale, np.inf)
    return volume(
        minimize(
            loss, start[inside] / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
    )


def emission_optimum(scan, method, iterations=400):
    matrix = dr.system_matrix(scan.geometry).to_csr().astype(float)
    transposed = matrix.T.tocsr()
    counts = scan.counts.transpose(0, 2, 1).reshape(-1, scan.slices).astype(float)
    background = float(scan.layers.get("background", np.zeros(1)).item()) + 1e-30

    def objective(volume):
        mean = matrix @ volume.reshape(scan.slices, -1).T + background
        value = (counts * np.log(mean / np.maximum(counts, 1)) - mean + counts).sum()
        cost, slope = penalty(volume, method, scan.geometry)
        return value - cost, (transposed @ (counts / mean - 1)).T.reshape(volume.shape) - slope

    start = dr.reconstruct(scan, dr.MLEM(iterations=10), progress=False).image.astype(float)
    start += 0.01 * start.mean()
    inside = np.broadcast_to(scan.geometry.grid.support, start.shape)
    return maximize(objective, start, np.sqrt(start), inside, 1e-9 * start.mean(), iterations)


def petric_score(image, optimum, truth):
    """The worst of the PETRIC challenge's measures over its limit: 1 or less passes."""
    level = np.median(truth[truth > 0])
    plane = np.ones((1, 3, 3))
    background = binary_erosion(abs(truth / level - 1) < 1e-3, plane)
    regions = truth > 4 * level, binary_erosion(abs(truth / level - 0.3) < 0.01, plane), background
    error = (image - optimum) / optimum[background].mean()
    spreads = [np.sqrt(np.mean(error[part] ** 2)) / 0.01 for part in (truth > 0, background)]
    return max(*spreads, *(abs(error[part].mean()) / 0.005 for part in regions))
