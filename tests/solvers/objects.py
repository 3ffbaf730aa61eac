"""Objects unlike the package's own phantoms, scanned by formula or on a much finer grid."""

import functools

import numpy as np
from scipy.ndimage import gaussian_filter

import daskrecon as dr

FIELD, FINE = 400.0, 4  # mm, and fine pixels to a pixel


def _boxes(x, y, rng):
    image = 1.0 * ((abs(0.8 * x + 0.6 * y) < 125) & (abs(0.6 * x - 0.8 * y) < 90))
    for _ in range(7):
        (left, top), (wide, high) = rng.uniform(-70, 50, 2), rng.uniform(8, 45, 2)
        image[(x > left) & (x < left + wide) & (y > top) & (y < top + high)] = rng.uniform(0.1, 2.5)
    return image


def _clouds(x, y, rng):
    """Texture at every scale, within a sharp outline."""
    noise = rng.normal(size=x.shape)
    scales = [gaussian_filter(noise, mm / FIELD * len(x)) for mm in (4, 10, 25)]
    return np.exp(0.2 * sum(each / each.std() for each in scales)) * (
        np.hypot(x / 150, y / 120) < 1
    )


def _hills(x, y, rng):
    """No edge at all."""
    hills = [(*rng.uniform(-70, 70, 2), rng.uniform(12, 35)) for _ in range(8)]
    return sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 2 / width**2) for a, b, width in hills)


def _shell(x, y, rng):
    """A thin, dense wall around small rods."""
    radius = np.hypot((x - 8) / 150, y / 130)
    image = (radius < 1) * np.where(radius > 0.93, 2.5, 1.0)
    for a, b in rng.uniform(-75, 75, (14, 2)):
        image[np.hypot(x - a, y - b) < rng.uniform(4, 14)] = rng.choice([0.2, 2.0])
    return image


OBJECTS = {make.__name__[1:]: make for make in (_boxes, _clouds, _hills, _shell)}


@functools.cache
def _projected(name, size, views):
    angles = np.arange(views) * 180 / views + 0.4
    geometry = dr.ParallelBeam(angles=angles, bins=size, bin_size=FIELD / size)
    fine = geometry.replace(size=FINE * size, pixel_size=FIELD / size / FINE)
    image = OBJECTS[name](*np.meshgrid(fine.grid.x, fine.grid.y), np.random.default_rng(1))
    sums = dr.system_matrix(fine).forward(image) / FINE**2
    return geometry, sums, image.reshape(size, FINE, size, FINE).mean(axis=(1, 3))


def scanned(name, kind, level, size=64, views=None, seed=0):
    """A noisy scan and its truth. `level` is the slice's counts, or the blank of a bin."""
    geometry, sums, truth = _projected(name, size, views or 3 * size // 2)
    rng = np.random.default_rng(seed)
    if kind == "emission":
        scale = level / sums.sum()
        return dr.Scan(rng.poisson(scale * sums), geometry), scale * truth
    water = 0.15  # per cm
    means = level * np.exp(-water * sums * geometry.bin_size / 10)
    return dr.Scan(rng.poisson(means), geometry, blank=level), water * truth


def error(scan, truth, method):
    image = dr.reconstruct(scan, method, check=False).image
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


def best_fbp(scan, truth):
    windows = "ramp", "shepp-logan", "cosine", "hamming", "hann", "butterworth"
    cutoffs = 1.0, 0.7, 0.5, 0.3
    return min(error(scan, truth, dr.FBP(filter=w, cutoff=c)) for w in windows for c in cutoffs)
