"""Fully 3-D PET at the sizes of real scanners.

An MLEM iteration on one core is set beside `joseph.py`, a plain scalar projector. Ours is a whole
iteration with its likelihood and bound. The baseline would take minutes, so it runs on a few evenly
spread views and is scaled to all; its update of the image is not counted. With time of flight the
16 GB of counts are one view's, repeated.
"""

from pathlib import Path

import dask.array as da
import numpy as np
from joseph import em_pass
from scaling import QUIET, megabytes, worker_peak, workers
from timing import Row, in_folders, race, report, seconds, show

import daskrecon as dr
from daskrecon.arrays import volume_to_lanes
from daskrecon.geometry.base import FWHM_PER_SIGMA
from daskrecon.models.emission import EmissionModel
from daskrecon.plans.loading import run_length
from daskrecon.scanners.cylinder.lines import mean_ends, row_depths
from daskrecon.scanners.cylinder.projector import CylinderOperator
from daskrecon.solvers.problem import LocalProblem

PRESET = dr.DetectorCylinder.preset
SCANNERS = {
    "mMR, span 11, into 344² x 127": (PRESET("mmr", size=344), 4),
    "mMR, span 1": (PRESET("mmr", size=344, span=1), 2),
    "Discovery MI, 29 time bins, into 215² x 71": (
        PRESET("discovery-mi", size=215, pixel_size=2.78),
        2,
    ),
}
BODY = dr.Phantom(
    ellipsoids=[
        dr.Ellipsoid(center=(10, -20, 0), radii=(150, 110, 90), activity=1, mu=0.096),
        dr.Ellipsoid(center=(60, 10, 30), radii=(25, 25, 25), activity=4),
    ]
)
BACKGROUND = 0.1


def baseline(geometry, image, counts, views):
    """A function that makes one pass over these views, and the means that it fills."""
    (depth, height, width), shape = geometry.voxel_size, np.array(image.shape)
    ends = mean_ends(geometry)[views].reshape(-1, 2)
    ends = np.stack([ends.imag / height, ends.real / width], -1) + (shape[:2] - 1) / 2
    middles, rises = row_depths(geometry)
    depths = (middles[:, None] + np.outer(rises, [-0.5, 0.5])) / depth + (shape[2] - 1) / 2
    by_line = np.moveaxis(counts.reshape(geometry.bins, -1, len(depths)), 1, 2)
    by_line = np.tile(by_line, (len(views), 1, 1))
    timing = geometry.time_edges, (geometry.along_fwhm or 1) / FWHM_PER_SIGMA
    means, correction = np.empty_like(by_line), np.zeros_like(image)
    tables = (height, width, depth), ends, depths, *timing, by_line, BACKGROUND
    return lambda: em_pass(image, *tables, correction, means), means


def iterations(_):
    for name, (geometry, sampled) in SCANNERS.items():
        image = volume_to_lanes(BODY.volume(geometry, geometry.extent.slices, fine=1) / 300)
        operator, total = CylinderOperator(geometry), geometry.sinogram_shape[0]
        view = np.random.default_rng(0).poisson(operator.restrict([0]).forward(image) + BACKGROUND)
        length = run_length(geometry)
        counts = np.repeat(view.astype(np.float32), length if geometry.time_bins else total, 0)
        runs = [np.arange(first, min(first + length, total)) for first in range(0, total, length)]
        background = np.full((1,) * counts.ndim, BACKGROUND, np.float32)
        models = [
            EmissionModel(
                operator.restrict(run), counts[run[0] % len(counts) :][: len(run)], background, None
            )
            for run in runs
        ]
        lanes = np.arange(geometry.extent.slices)
        given = {"lanes": np.stack([lanes, 0 * lanes])}
        solver = dr.MLEM().solver(LocalProblem(geometry, [models], given, coupled=True))
        state = solver.start()
        # With the correction that the step before would have left, a step is one pass.
        state["correction"] = solver.sensitivity
        views = (np.arange(sampled) * total // sampled + total // 16) % total
        theirs, means = baseline(geometry, image, counts[0], views)
        times = race({"ours": lambda s=solver, x=state: s.step(x, 1), "theirs": theirs}, 1)
        ours = operator.restrict(views).forward(image).reshape(len(means), -1, means.shape[1])
        apart = np.linalg.norm(ours.swapaxes(1, 2) - means) / np.linalg.norm(means)
        assert apart < 0.03, f"the two projectors differ by {apart:.1%}"
        scaled = times["theirs"] * total / sampled
        label = f"{name} (the projections differ by {apart:.1%})"
        yield Row(label, show(times["ours"]), show(scaled), scaled / times["ours"], 20)


def _stored(folder, geometry, scale):
    """Noisy counts of the body, with attenuation and a background, made a view at a time."""
    slices, matrix = geometry.extent.slices, dr.system_matrix(geometry)
    activity, mu = (BODY.volume(geometry, slices, what, 1) for what in ("activity", "mu"))
    lanes = volume_to_lanes(activity * scale), volume_to_lanes(mu)
    across, along = geometry.real_pairs()

    def draw(views):
        operator, survival = matrix._operator(views, mu)
        means = np.moveaxis(operator.forward(lanes[0]) * survival, -1, 1)
        pairs = (across[views, None] * along[:, None]).reshape(
            *means.shape[:3], *[1] * (means.ndim - 3)
        )
        counts = np.random.default_rng(views[0]).poisson((means * pairs + BACKGROUND) * (pairs > 0))
        return counts.astype(np.float32)

    views, bins, *time = geometry.sinogram_shape
    chunks, rest = (2 if time else 12,), (geometry.extent.rows, bins, *time)
    counts = da.arange(views, chunks=chunks).map_blocks(
        draw,
        new_axis=list(range(1, len(rest) + 1)),
        chunks=chunks + rest,
        meta=np.empty(0, np.float32),
    )
    path = Path(folder, "scan.zarr")
    dr.Scan(counts, geometry, mu_map=mu, background=BACKGROUND).save(path, overwrite=True)
    return dr.open_scan(path), activity * scale


def _within(folder, scan, truth, method, count, limit):
    with workers(count, limit) as client:
        options = {"client": client, "out": Path(folder, "out.zarr")} | QUIET
        plan = dr.plan(scan, method, client=client)
        took = seconds(lambda: dr.reconstruct(scan, method, **options))
        peak = worker_peak(client)
    found = dr.open_result(options["out"]).image
    ratio = found[truth > 0].sum() / truth.sum()
    assert abs(ratio - 1) < 0.1, ratio
    how = f"{plan.name}{', streamed' * plan.streams}, {show(took)}, {ratio:.1%} of the activity"
    return how, peak, plan.peak_memory


def memory(folder):
    scan, truth = _stored(folder, PRESET("mmr", size=344), 2e-3)
    how, peak, predicted = _within(folder, scan, truth, dr.OSEM(), 1, 2_000_000_000)
    label = f"OSEM of the mMR at span 11 with a map ({how}; {predicted / 1e6:.0f} MB predicted)"
    yield Row(label, *megabytes(peak, 2e9), peak / 2e9, 1, True)


def beyond_memory(folder):
    geometry, limit = PRESET("mct", size=100, pixel_size=4, mashing=1), 540_000_000
    scan, truth = _stored(folder, geometry, 2e-2)
    method = dr.OSEM(iterations=1, subsets=12, likelihood=False)
    how, peak, _ = _within(folder, scan, truth, method, 2, limit)
    label = f"the mCT's 13 time bins ({how}; peak {peak / 1e6:.0f} MB), beside both workers' limits"
    size = scan.counts.nbytes
    yield Row(label, *megabytes(size, 2 * limit), size / (2 * limit), 4)


def _random_scan(seed):
    """Of 10⁵ to 10⁸ counts, with attenuation, unequal detectors and a background left unstated."""
    rng = np.random.default_rng(seed)
    center, radii = rng.uniform(-25, 25, 3), rng.uniform((70, 55, 60), (130, 100, 300))
    shapes = [
        dr.Ellipsoid(center=center, radii=radii, angle=rng.uniform(0, 180), activity=1, mu=0.096)
    ]
    shapes += [
        dr.Ellipsoid(
            center=center + rng.uniform(-28, 28, 3),
            radii=rng.uniform(8, 22, 3),
            activity=rng.uniform(1, 6),
        )
        for _ in range(rng.integers(1, 5))
    ]
    geometry = dr.DetectorCylinder(
        detectors=216, rings=12, radius=300, ring_spacing=10, bins=96,
        span=rng.choice([1, 2, 3, 5]),
        mashing=rng.choice([1, 2]), virtual_detectors=range(0, 216 * (seed % 2), 9),
        feet_first=bool(seed % 3 == 0), time_bins=9, time_bin_size=45, along_fwhm=75,
    )  # fmt: skip
    options = {"counts": 10 ** rng.uniform(5, 8) / 23, "attenuation": True, "noise": False}
    scan = dr.simulate_scan(dr.Phantom(ellipsoids=shapes), geometry, **options)
    gains = rng.normal(1, 0.05, 216)[geometry.detector_pairs].prod(axis=-1).mean(axis=1)
    background = 0.3 * scan.counts.mean() * geometry.pair_counts() / geometry.pair_counts().mean()
    means = (scan.counts + background[..., None]) * gains[:, None, :, None]
    return rng.poisson(means).astype(np.float32), geometry, scan.mu_map


def checks(_, scans=60):
    named = {"right": 0, "segments": 0, "time": 0}
    for seed in range(scans):
        counts, geometry, mu_map = _random_scan(seed)
        mirror = np.lexsort((geometry.row_table.plane, -geometry.row_table.segment))
        given = counts, counts[:, mirror], counts[..., ::-1]
        for cause, values in zip(named, given, strict=True):
            found = [each.cause for each in dr.check(dr.Scan(values, geometry, mu_map=mu_map))]
            named[cause] += found == ([] if cause == "right" else [cause])
    for cause, count in named.items():
        what = "right scans that pass" if cause == "right" else f"reversed {cause} named alone"
        yield Row(f"the check: {what}", str(count), str(scans), count / scans)


if __name__ == "__main__":
    report(in_folders(iterations, memory, beyond_memory, checks))
