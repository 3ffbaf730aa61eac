"""Jobs on a `distributed` cluster of local processes, from a store to a store."""

import contextlib
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import scipy
from distributed import Client
from memory import peak_memory
from timing import Row, bare_solver, camera, in_folders, race, report, seconds, show

import daskrecon as dr
from daskrecon.cluster.remote import ClusterRunner
from daskrecon.cluster.site import local_cluster

QUIET = {"progress": False, "overwrite": True}


@contextlib.contextmanager
def workers(count, memory=6_000_000_000):
    with local_cluster(count, memory) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def worker_peak(client):
    return max(client.run(peak_memory).values())


def stored(folder, slices, size=128, views=120, preset="torso", geometry=None, **options):
    """A few simulated slices, repeated."""
    scan = dr.simulate_scan(
        preset, geometry or camera(size, views), slices=min(slices, 16), **options
    )
    repeats = slices // scan.slices
    counts = da.concatenate([da.from_array(scan.counts, -1)] * repeats, axis=1)
    mu = None if scan.mu_map is None else np.tile(scan.mu_map, (repeats, 1, 1))
    path = Path(tempfile.mkdtemp(dir=folder), "scan.zarr")
    dr.Scan(counts, scan.geometry, mu_map=mu, blank=scan.layers.get("blank")).save(path)
    return dr.open_scan(path)


def speedups(folder):
    volume, lone = stored(folder, 128), stored(folder, 1)
    blurring = camera(128, 120).replace(radius=200, psf=(1.5, 0.016))
    spect, out = stored(folder, 128, preset="spect", geometry=blurring), Path(folder, "out.zarr")
    long, short, study = dr.MLEM(iterations=400), dr.MLEM(iterations=20), Path(folder, "study.zarr")
    slab = dr.Scan(volume.counts[:, :32].compute(), volume.geometry)
    whole = dr.Scan(spect.counts.compute(), blurring, mu_map=spect.mu_map.compute())
    # Each with its share of the gain to reach, and the bare loop that does half of its work.
    jobs = {
        "slabs": (
            0.95,
            lambda on: dr.reconstruct(volume, long, out=out, client=on, **QUIET),
            (slab, long, 2),
        ),
        "replicates": (
            0.95,
            lambda on: dr.replicate(
                lone, replicates=1280, out=study, client=on, **QUIET, method="mlem"
            ),
            (slab, dr.MLEM(), 20),
        ),
        "blockwise": (
            0.85,
            lambda on: dr.reconstruct(spect, short, out=out, client=on, plan="blockwise", **QUIET),
            (whole, dr.MLEM(iterations=10), 1),
        ),
    }

    def bare(scan, method, repeats):
        for _ in range(repeats):
            solver = bare_solver(scan, method)
            state = solver.start()
            for iteration in range(method.iterations):
                state = solver.step(state, iteration)

    with workers(1) as one, workers(2) as two:
        for name, (target, job, half) in jobs.items():
            runs = {1: lambda job=job: job(one), 2: lambda job=job: job(two)}
            runs["half"] = lambda half=half: one.run(bare, *half)
            runs["both"] = lambda half=half: two.run(bare, *half)
            times = race(runs, 3)
            gain, limit = times[1] / times[2], 2 * times["half"] / times["both"]
            label = f"{name}: the gain of two workers, beside that of two bare processes"
            ours = f"{gain:.2f} ({show(times[1])} to {show(times[2])})"
            yield Row(label, ours, f"{limit:.2f}", gain / limit, target)
            if name == "slabs":
                label, alone = "slabs: one worker, beside the bare loop", 2 * times["half"]
                yield Row(label, show(times[1]), show(alone), times[1] / alone, 1.15, True)
        runner = ClusterRunner(two)
        took = race({"": lambda: runner.map("nothing", int, [()] * 1000)}, 2)
        yield Row("1,000 empty tasks", show(took[""]), "", float("nan"))


def growth(folder):
    out, lone = Path(folder, "growth.zarr"), stored(folder, 1)
    scans = {count: stored(folder, count) for count in (128, 1280)}
    jobs = {
        "slices": lambda count, on: dr.reconstruct(scans[count], out=out, client=on, **QUIET),
        "replicates": lambda count, on: dr.replicate(
            lone, replicates=count, out=Path(folder, "more.zarr"), client=on, **QUIET
        ),
    }
    for name, job in jobs.items():
        times, peaks = [], []
        for count in 128, 1280:
            with workers(2) as client:
                job(128, client)
                times.append(seconds(lambda job=job, count=count: job(count, client)))
                peaks.append(worker_peak(client))
        label = f"1,280 {name}, beside 128"
        yield Row(f"{label}: time", show(times[1]), show(times[0]), times[1] / times[0], 11, True)
        yield Row(
            f"{label}: a worker's peak", *megabytes(*peaks[::-1]), peaks[1] / peaks[0], 1.2, True
        )


def megabytes(*sizes):
    return [f"{size / 1e6:,.0f} MB" for size in sizes]


def predictions(folder):
    blurring = camera(128, 120).replace(radius=200, psf=(1.5, 0.016))
    few = {"iterations": 2, "tolerance": 0}
    cases = {
        "OSEM, 128²": lambda: (stored(folder, 64), dr.OSEM()),
        "MLEM, 512²": lambda: (stored(folder, 64, 512, 360), dr.MLEM(iterations=2)),
        "FBP, 1024²": lambda: (stored(folder, 64, 1024, 360), dr.FBP()),
        "SVRG, SPECT 128³": lambda: (
            stored(folder, 128, preset="spect", geometry=blurring),
            dr.SVRG(**few),
        ),
        "OS-SPS, 512²": lambda: (stored(folder, 32, 512, 360, "transmission"), dr.OSSPS(**few)),
    }
    for name, make in cases.items():
        scan, method = make()
        with workers(2) as client:
            predicted = dr.plan(scan, method, client=client).peak_memory
            dr.reconstruct(scan, method, out=Path(folder, "plan.zarr"), client=client, **QUIET)
            peak = worker_peak(client)
        yield Row(
            f"predicted peak, beside the true one: {name}",
            *megabytes(predicted, peak),
            predicted / peak,
        )


def beyond_memory(folder):
    limit, out = 500_000_000, Path(folder, "large.zarr")
    method = dr.MLEM(iterations=2)
    for name, scan in (
        ("volume", stored(folder, 15360, 256, 16)),
        ("matrix", stored(folder, 2, 640, 1100)),
    ):
        with workers(2, limit) as client:
            store = Path(folder, "matrix.zarr") if name == "matrix" else None
            matrix = store and dr.system_matrix(scan.geometry, store=store, client=client)
            result = dr.reconstruct(scan, method, out=out, matrix=matrix, client=client, **QUIET)
            peak = worker_peak(client)
        size = matrix._source.nbytes if matrix else result.lazy().nbytes
        last = dr.reconstruct(
            scan.select(scan.slices - 1, scan.slices), method, progress=False
        ).image
        np.testing.assert_allclose(result.lazy()[-1:].compute(), last, atol=1e-5 * last.max())
        label = (
            f"a {name} that reconstructs (peak {peak / 1e6:.0f} MB a worker), beside both limits"
        )
        yield Row(label, *megabytes(size, 2 * limit), size / (2 * limit), 4)


def streamed_views(folder):
    """A matrix of the whole volume, in which every 512th bin sees two voxels."""
    limit, shape, voxels = 500_000_000, (1024, 1024, 1024), 8 * 16 * 16
    geometry = dr.CustomGeometry(views=shape[0], rows=shape[1], bins=shape[2], slices=8, size=16)
    rng, lit = np.random.default_rng(0), np.arange(0, np.prod(shape), 512)
    places = np.repeat(lit, 2), rng.integers(0, voxels, 2 * len(lit))
    weights = scipy.sparse.coo_array((np.ones(2 * len(lit)), places), (np.prod(shape), voxels))
    truth = rng.uniform(1, 3, voxels)
    means = da.from_array(truth[places[1]].reshape(*shape[:2], 2, 2).sum(axis=-1), (4, -1, -1))

    def spread_out(values):
        views = np.zeros((len(values), *shape[1:]), np.float32)
        views[..., ::512] = values
        return views

    counts = means.map_blocks(spread_out, chunks=(4, *shape[1:]), dtype=np.float32)
    dr.Scan(counts, geometry).save(path := Path(folder, "views.zarr"))
    matrix = dr.system_matrix(geometry, weights=weights.tocsc(), store=Path(folder, "own.zarr"))
    options = {"matrix": matrix, "plan": "blockwise", "check": False} | QUIET
    with workers(2, limit) as client:
        method = dr.OSEM(iterations=1, subsets=16, likelihood=False)
        result = dr.reconstruct(dr.open_scan(path), method, client=client, **options)
        peak = worker_peak(client)
    np.testing.assert_allclose(result.image.ravel(), truth, rtol=0.02)
    label = f"a sinogram that reconstructs (peak {peak / 1e6:.0f} MB a worker), beside both limits"
    yield Row(label, *megabytes(counts.nbytes, 2 * limit), counts.nbytes / (2 * limit), 4)


if __name__ == "__main__":
    report(in_folders(speedups, growth, predictions, beyond_memory, streamed_views))
