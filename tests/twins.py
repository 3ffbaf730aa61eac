"""Slow, plain float64 versions of what the package does fast, and fixtures made by formula."""

import itertools

import numpy as np

import daskrecon as dr


def turn(views, start=0.0, extent=360.0):
    return start + np.linspace(0, extent, views, endpoint=False)


def assert_close(actual, expected, tolerance=1e-5):
    """Within a share of the largest value."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def rms(actual, expected):
    actual, expected = np.asarray(actual), np.asarray(expected)
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def _area_below(corners, heights, limit):
    """Of the part of a polygon where the height is under a limit, by clipping it."""
    kept = []
    for (a, ha), (b, hb) in itertools.pairwise(
        zip([*corners, corners[0]], [*heights, heights[0]], strict=True)
    ):
        if ha <= limit:
            kept.append(a)
        if (ha <= limit) != (hb <= limit):
            kept.append(a + (b - a) * (limit - ha) / (hb - ha))
    return abs(sum(a[0] * b[1] - a[1] * b[0] for a, b in itertools.pairwise(kept + kept[:1]))) / 2


def strip_matrix(geometry):
    grid = geometry.grid
    (dy, dx), center = grid.spacing, geometry.axis_bin
    matrix = np.zeros((len(geometry.angles), geometry.bins, *grid.shape))
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * (dx / 2, dy / 2)
    for view, angle in enumerate(np.radians(geometry.angles)):
        for row, column in np.argwhere(grid.support):
            corners = square + np.array([grid.x[column], grid.y[row]])
            at = center + corners @ (np.cos(angle), -np.sin(angle)) / geometry.sampling
            for index in range(
                max(0, round(at.min()) - 1), min(geometry.bins, round(at.max()) + 2)
            ):
                low, high = (_area_below(list(square), at, index + side) for side in (-0.5, 0.5))
                matrix[view, index, row, column] = (high - low) / (dx * dy)
    return matrix.reshape(-1, grid.support.size)


def osem(matrix, counts, iterations, subsets, background=0.0, efficiency=1.0):
    """One slice. Returns the image, and the log likelihood after each iteration."""
    views = len(counts)
    rows = np.arange(counts.size).reshape(views, -1)
    y, r = counts.ravel().astype(float), np.broadcast_to(background, counts.shape).ravel()
    matrix = matrix * np.broadcast_to(efficiency, counts.shape).reshape(-1, 1)
    image, history = (matrix.sum(0) > 0) * y.sum() / matrix.sum(), []
    for _ in range(iterations):
        for first in range(subsets):
            at = rows[first::subsets].ravel()
            mean, seen = matrix[at] @ image + r[at], matrix[at].sum(0)
            back = matrix[at].T @ np.divide(y[at], mean, where=mean > 0, out=0 * mean)
            image = np.where(seen > 0, image * back / np.where(seen > 0, seen, 1), image)
        mean = matrix @ image + r
        history.append((y[mean > 0] * np.log(mean[mean > 0])).sum() - mean.sum())
    return image, np.array(history)


# (x, y, slice, weight): off the axes, and no two alike.
POINTS = ((31.0, -18.0, 1, 3.0), (-22.0, -37.0, 2, 2.0), (-9.0, 26.0, 4, 1.0))


def three_points(geometry, slices=6, sigma=4.0):
    """Projections of three Gaussian spots, each adding 1000 times its weight to a view."""
    from scipy.special import ndtr

    angles = np.radians(geometry.angles)[:, None]
    edges = (np.arange(geometry.bins + 1) - 0.5 - geometry.axis_bin) * geometry.sampling
    counts = np.zeros((len(angles), slices, geometry.bins), np.float32)
    for x, y, index, weight in POINTS:
        below = ndtr((edges - x * np.cos(angles) + y * np.sin(angles)) / sigma)
        counts[:, index] += 1000 * weight * np.diff(below, axis=1)
    return counts


def spot(image, geometry, near=None):
    """The centroid (x, y) and the sum of a slice, within 16 mm of a point if one is given."""
    x, y = np.meshgrid(geometry.grid.x, geometry.grid.y)
    image = image if near is None else image * (np.hypot(x - near[0], y - near[1]) < 16)
    return (image * x).sum() / image.sum(), (image * y).sum() / image.sum(), image.sum()


def small_scan(slices=5, size=24, views=18, preset="torso", **options):
    return dr.simulate_scan(
        preset, size=size, views=views, slices=slices, **{"counts": 2e4} | options
    )
