"""Jobs wherever users call them, and on clusters whose workers are yet to come."""

import logging
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_client, get_task_stream

import daskrecon as dr
from daskrecon.cluster import roster
from tests.cluster.workers import Logged
from tests.plans.test_recovery import wait_for
from tests.twins import assert_close, small_scan


@pytest.fixture
def empty():
    """Its workers are threads of this process."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    sizes = {"n_workers": 0, "threads_per_worker": 1, "memory_limit": "8GB", "processes": False}
    with (
        LocalCluster(silence_logs=logging.CRITICAL, **local, **sizes) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_study_waits_for_its_first_worker_and_uses_those_that_follow(
    empty, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(roster, "_EMPTY_SECONDS", 0.2)
    monkeypatch.setenv("STEP_LOG", str(log := tmp_path / "steps"))
    scan, asked = small_scan(1, noise=False), {"replicates": 960}
    with ThreadPoolExecutor() as pool, get_task_stream(empty) as stream:
        job = pool.submit(dr.replicate, scan, Logged(iterations=10), client=empty, **asked)
        wait_for(lambda: "has no workers; waiting" in caplog.text or job.done())
        empty.cluster.scale(1)
        wait_for(lambda: log.exists() or job.done())
        empty.cluster.scale(3)
        assert_close(job.result().std, dr.replicate(scan, dr.MLEM(iterations=10), **asked).std)
    assert len({task["worker"] for task in stream.data if "replicates" in task["key"]}) == 3


def _total(slices, on_the_cluster):
    client = get_client()  # which is the default one in this process from now on
    options = {"client": client} if on_the_cluster else {}
    return dr.reconstruct(small_scan(slices), **options).image.sum()


@pytest.mark.parametrize("on_the_cluster", [False, True])
def test_tasks_that_fill_every_core_may_call_it(client, on_the_cluster):
    futures = client.map(_total, [2, 3, 4, 5], on_the_cluster=on_the_cluster, pure=False)
    expected = [dr.reconstruct(small_scan(slices)).image.sum() for slices in (2, 3, 4, 5)]
    assert_close([future.result(60) for future in futures], expected)


def test_threads_may_call_it_at_once(tmp_path):
    scans = [small_scan(slices) for slices in (2, 3, 4, 5)]
    with ThreadPoolExecutor(4) as pool:
        outs = [tmp_path / f"{at}.zarr" for at in range(4)]
        found = list(
            pool.map(lambda s, out: dr.reconstruct(s, out=out, progress=True), scans, outs)
        )
    for scan, result in zip(scans, found, strict=True):
        np.testing.assert_array_equal(result.image, dr.reconstruct(scan).image)


FORKING = """
import multiprocessing, sys, distributed, daskrecon as dr

def total(at, **options):
    dr.simulate_scan("torso", size=16, slices=40).save(scan := f"{sys.argv[1]}/scan-{at}.zarr")
    out = f"{sys.argv[1]}/{at}.zarr"
    result = dr.reconstruct(dr.open_scan(scan), out=out, plan="blockwise", **options)
    return float(result.image.sum())

def refusal(at):
    try:
        total(at, **({"client": client} if at == 3 else {"workers": 1}))
    except dr.InputError as error:
        return str(error)

first = total(0)
client = distributed.Client(
    processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
)
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(total, [1, 2]).get(40) == [first] * 2
    print(pool.map_async(refusal, [3, 4]).get(40))
"""


@pytest.mark.slow
def test_a_forked_pool_may_call_it_after_its_parent_has(tmp_path):
    done = subprocess.run([sys.executable, "-c", FORKING, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "was forked from" in done.stdout
    assert "cannot start workers" in done.stdout
