"""One answer, however the work is cut up."""

import dask
import numpy as np
import pytest
import scipy.sparse
from distributed.diagnostics.plugin import SchedulerPlugin
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.operators.entries import to_csr
from daskrecon.operators.strips import StripBlocks
from daskrecon.plans import blockwise
from daskrecon.plans.held_blocks import HeldBlocks, drop_held, held_bytes
from tests.twins import assert_close, small_scan, turn

# Loose tolerances make slices stop at different iterations, and soon.
pytestmark = pytest.mark.filterwarnings("ignore:.*from its optimum; lower --tolerance")
PENALIZED = {"iterations": 4, "tolerance": 0, "beta": 0.3}
JOBS = {
    "fbp": ("torso", dr.FBP()),
    "mlem": ("torso", dr.MLEM(iterations=24, tolerance=2000)),
    "osem": ("torso", dr.OSEM(subsets=4, post_filter=20)),
    "osem with blur": ("spect", dr.OSEM(subsets=3)),
    "ring": ("head", dr.OSEM(subsets=3, sieve=20, initial="fbp")),
    "time of flight": ("time-of-flight", dr.OSEM(subsets=3, iterations=2)),
    "ossps": ("transmission", dr.OSSPS(subsets=4, iterations=8, tolerance=0)),
    "line sources": ("thorax", dr.OSSPS(subsets=2, dimensions=2, tolerance=0.01)),
    "cgls": ("torso", dr.CGLS(iterations=4)),
    "2-d prior": ("torso", dr.SVRG(dimensions=2, tolerance=0.02)),
    "3-d prior": ("torso", dr.SVRG(**PENALIZED)),
    "bowsher": ("torso", dr.SVRG(bowsher=5, **PENALIZED)),
}


def _job(name):
    preset, method = JOBS[name]
    scan = small_scan(7, preset=preset, background=0.1)
    return (dr.open_scan(scan, anatomy=scan.truth) if name == "bowsher" else scan), method


def _assert_same(result, expected):
    assert_close(result.image, expected.image)
    assert result.history.keys() == expected.history.keys()
    for name in {"log_likelihood", "objective"} & expected.history.keys():
        np.testing.assert_allclose(
            result.slice_history[name], expected.slice_history[name], rtol=1e-6
        )


@pytest.mark.filterwarnings("ignore:the slices are coupled")
@given(
    st.sampled_from(list(JOBS)),
    st.integers(1, 7),
    st.sampled_from(["auto", "slabs", "blockwise"]),
    st.integers(1, 9),
)
def test_slabs_plans_and_threads_do_not_move_the_answer(name, slab, plan, threads):
    expected = dr.reconstruct(*_job(name), plan="slabs")
    with dask.config.set(num_workers=threads):
        _assert_same(dr.reconstruct(*_job(name), slab=slab, plan=plan), expected)


@pytest.mark.filterwarnings("ignore:the slices are coupled")
@pytest.mark.parametrize(
    ("name", "plan", "slab"),
    [(name, *cut) for name in JOBS for cut in (("slabs", 2), ("blockwise", 7))]
    + [(name, "blockwise", 4) for name in ("osem", "cgls", "bowsher")],
)
def test_a_cluster_gives_the_same_answer(client, tmp_path, name, plan, slab):
    scan, method = _job(name)
    scan.save(tmp_path / "scan.zarr")
    stored, options = (
        dr.open_scan(tmp_path / "scan.zarr"),
        {"client": client, "plan": plan, "slab": slab},
    )
    result = dr.reconstruct(stored, method, out=tmp_path / "volume.zarr", **options)
    _assert_same(result, dr.reconstruct(scan, method))
    if slab == 7 and name in ("osem", "cgls"):
        np.testing.assert_array_equal(dr.reconstruct(scan, method, **options).image, result.image)


def test_workers_a_scheduler_and_an_active_client(client, run, tmp_path):
    scan = small_scan()
    scan.save(tmp_path / "scan.zarr")
    for name, flags in {
        "a": ["--workers", 1],
        "b": ["--scheduler", client.scheduler.address],
    }.items():
        assert (
            run("reconstruct", tmp_path / "scan.zarr", "-o", tmp_path / f"{name}.npy", *flags)[0]
            == 0
        )
        assert_close(np.load(tmp_path / f"{name}.npy"), dr.reconstruct(scan).image)
    with client.as_current():
        assert "2 workers" in repr(dr.plan(scan))
    assert client.status == "running"


def test_an_array_that_lives_on_the_cluster(client):
    scan = small_scan()
    counts = client.persist(dask.array.from_array(scan.counts, (6, 2, 24)))
    result = dr.reconstruct(dr.Scan(counts, scan.geometry), client=client, slab=3)
    assert_close(result.image, dr.reconstruct(scan).image)


def test_a_store_that_the_workers_cannot_see_is_refused(client):
    with pytest.raises(dr.InputError, match="storage that all workers share"):
        dr.reconstruct(small_scan(), client=client, out="memory://volume.zarr")


class TaskCounter(SchedulerPlugin):
    name = "task-counter"

    def start(self, scheduler):
        self.scheduler, self.counts = scheduler, []

    def transition(self, key, start, finish, *args, **kwargs):
        if finish == "memory":
            self.counts.append(len(self.scheduler.tasks))


@pytest.mark.slow
@pytest.mark.parametrize(("stored", "iterations"), [(False, 60), (True, 200)])
def test_the_schedulers_task_count_stays_flat(client, tmp_path, monkeypatch, stored, iterations):
    monkeypatch.setattr(blockwise, "LONGEST_CHAIN", 100)
    scan, method, counter = small_scan(2), dr.MLEM(iterations=iterations), TaskCounter()
    counter.start(client.cluster.scheduler)
    client.cluster.scheduler.add_plugin(counter)
    try:
        out = tmp_path / "volume.zarr" if stored else None
        result = dr.reconstruct(scan, method, client=client, plan="blockwise", out=out)
    finally:
        client.cluster.scheduler.remove_plugin(counter.name)
    assert len(counter.counts) > 7.5 * iterations
    assert max(counter.counts) < 300
    _assert_same(result, dr.reconstruct(scan, method))


def test_the_planner_fits_the_slab_and_the_projector_to_the_memory():
    def plan(size, views, slices=4096, method=None, **options):
        geometry = dr.ParallelBeam(angles=turn(views), bins=size)
        scan = dr.Scan(dask.array.zeros((views, slices, size), chunks=-1), geometry)
        return dr.plan(scan, method, **{"workers": 4, "memory_limit": "4GB"} | options)

    usual = plan(128, 120)
    assert (usual.name, usual.slab, usual.projector) == ("slabs", 32, "stored")
    assert plan(128, 120, slices=64).slab == 16
    huge = plan(2048, 1500, memory_limit="3GB")
    assert (huge.name, huge.projector, huge.slab < 32) == ("slabs", "on the fly", True)
    lone = plan(2048, 1500, slices=1)
    assert (lone.name, lone.view_blocks) == ("blockwise", 4)
    assert (
        plan(256, 240, 256, dr.SVRG(), memory_limit="2GB").slab
        < 256
        == plan(256, 240, 256, dr.SVRG(), memory_limit="16GB").slab
    )
    with pytest.raises(dr.InputError, match="--dimensions 2"):
        plan(512, 400, method=dr.SVRG())


def test_blocks_are_held_within_their_budget():
    drop_held()
    source = StripBlocks(dr.ParallelBeam(angles=turn(250), bins=30))
    held = HeldBlocks(source, budget=int(0.6 * source.nbytes))
    assert (to_csr(held) != to_csr(source)).nnz == 0
    assert 0.4 * source.nbytes < held_bytes() <= 0.6 * source.nbytes
    assert held.block(0, 0) is held.block(0, 0)


@pytest.mark.parametrize(
    "method",
    [dr.MLEM(), dr.OSEM(), dr.CGLS(iterations=4), dr.SVRG(**PENALIZED)],
    ids=lambda m: m.name,
)
@pytest.mark.parametrize("plan", ["slabs", "blockwise"])
def test_every_solver_takes_a_users_matrix(client, tmp_path, method, plan):
    scan = small_scan()
    geometry = dr.CustomGeometry(views=18, bins=24, size=24, pixel_size=16, circle=True)
    weights = scipy.sparse.coo_array(dr.system_matrix(scan.geometry).to_csr())
    store = tmp_path / "matrix.zarr" if plan == "slabs" else None
    matrix = dr.system_matrix(geometry, weights=weights, store=store)
    result = dr.reconstruct(
        dr.Scan(scan.counts, geometry), method, matrix=matrix, plan=plan, client=client
    )
    assert_close(result.image, dr.reconstruct(scan, method).image)


def test_slabs_get_thinner_rather_than_leave_workers_idle():
    geometry = dr.ParallelBeam(angles=turn(120), bins=128)
    scan = dr.Scan(dask.array.zeros((120, 256, 128)), geometry)

    def slab(workers, method):
        return dr.plan(scan, method, workers=workers, memory_limit="4GB").slab

    assert [slab(count, dr.MLEM(iterations=200)) for count in (2, 16, 64, 256)] == [32, 16, 4, 1]
    # A task this short would mostly wait for the scheduler.
    assert slab(256, dr.FBP()) == 16


def test_an_earlier_jobs_matrix_goes_where_the_next_has_no_room_for_it():
    large = dr.Scan(np.ones((360, 16, 160)), dr.ParallelBeam(angles=turn(360, 0.1, 179), bins=160))
    for limit, kept in ("16GB", True), ("500MB", False):
        drop_held()
        dr.reconstruct(large, dr.MLEM(iterations=1), check=False)
        assert held_bytes() > 50e6
        dr.reconstruct(small_scan(), "fbp", memory_limit=limit)
        assert (held_bytes() > 0) == kept
