"""A quick reconstruction of a coarse copy of a scan, to show how its description fits."""

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.registration import body_of
from daskrecon.checks.sample import Sample, even_starts, mean_groups
from daskrecon.corrections.placement import PlacedImage, grid_affine, resample
from daskrecon.data.sampling import read_layer, sampled_parts, take_sample
from daskrecon.data.scan import Scan
from daskrecon.geometry.base import Geometry
from daskrecon.jobs.reconstruct import reconstruct
from daskrecon.jobs.system_matrix import system_matrix
from daskrecon.plots import length_unit
from daskrecon.plots.fit import Fit, Measured
from daskrecon.scanners.parallel.geometry import ParallelBeam
from daskrecon.solvers.emission.em import MLEM

# As much as a panel of the figure shows.
_MOST_VIEWS, _MOST_BINS = 240, 128
# Enough for what is left to be the description's fault, and not the fit's.
_ITERATIONS = 40


def coarse_fit(scan: Scan) -> tuple[Measured, Fit | None]:
    parts = sampled_parts(scan)
    sample = take_sample(parts)
    label = "counts" if scan.kind == "emission" else "line integral"
    unit = sample.scale * float(sample.frames.exposure.max()) if scan.kind == "emission" else 1.0
    if not scan.geometry.is_parallel and scan.geometry.lor_detectors is None:
        return Measured(sample.sinogram.values * unit, label, sample.views, sample.bins), None
    sample, geometry = _coarse(sample)
    cells, mu_map = sample.frames, None
    if "mu_map" in scan.layers:
        mu_map = _coarse_map(read_layer(parts, "mu_map"), sample, scan.geometry, geometry)
    live = (cells.exposure > 0).astype(np.float32)
    coarse = Scan(np.maximum(cells.values, 0), geometry, efficiency=live)
    # The activity is shown without the map, which would else print its own outline into it.
    image = _fitted(coarse)
    corrected = image if mu_map is None else _fitted(coarse.with_layers(mu_map=mu_map))
    fitted = system_matrix(geometry).forward(corrected, mu_map=mu_map) * live
    band = int(np.argmax(np.maximum(cells.values, 0).sum(axis=(0, 2))))
    measured, fitted = cells.values[:, band], fitted[:, band]
    variance = cells.variance[:, band]
    noise = np.sqrt(sample.gain * np.maximum(variance, variance.mean() / 10))
    bins = scan.geometry.sinogram_shape[1]
    return Measured(measured * unit, label, sample.views, bins), Fit(
        fitted * unit,
        divide(measured - fitted, noise),
        image,
        None if mu_map is None else body_of(mu_map),
        geometry.grid,
        length_unit(scan.geometry),
        sample.rows[sample.band_starts],
        band,
    )


def _fitted(scan: Scan) -> Array:
    method = MLEM(iterations=_ITERATIONS)
    return reconstruct(scan, method, check=False, progress=False).image


def _coarse(sample: Sample) -> tuple[Sample, Geometry]:
    geometry, grid = sample.geometry, sample.geometry.grid
    if not geometry.is_parallel:
        return sample, geometry
    sample = sample.with_views(even_starts(len(sample.views), _MOST_VIEWS))
    starts = even_starts(sample.bins, _MOST_BINS)
    width, size = int(starts[1]), np.minimum(grid.shape, _MOST_BINS)
    coarse = ParallelBeam(
        angles=sample.angles,
        bins=len(starts),
        bin_size=geometry.sampling * width,
        center=(sample.axis - (width - 1) / 2) / width,
        size=size,
        pixel_size=2 * np.array(grid.half_sides) / size,
        slice_size=geometry.voxel_size[0],
        circle=grid.circle,
        modality="spect" if sample.is_camera else "pet",
    )
    return sample.replace(frames=sample.frames.pooled(2, starts)), coarse


def _coarse_map(mu_map: Array, sample: Sample, fine: Geometry, coarse: Geometry) -> Array:
    rows = np.broadcast_to(np.maximum(mu_map, 0), (len(sample.rows), *fine.grid.shape))
    bands, origin = mean_groups(rows, 0, sample.band_starts), (0.0, 0.0, 0.0)
    # The coarse copy always has lengths in mm, also where they are really bins.
    bands = bands * (coarse.attenuation_length / fine.attenuation_length)
    placed, shape = PlacedImage(bands, grid_affine(fine, origin)), (len(bands), *coarse.grid.shape)
    return resample(placed, grid_affine(coarse, origin), shape, "mu_map")
