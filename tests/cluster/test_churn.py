"""Workers that die one after another, and workers that freeze."""

import contextlib
import math
import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.cluster import roster
from daskrecon.cluster.remote import ClusterRunner
from daskrecon.cluster.runner import Piece
from tests.cluster.workers import STEP_SECONDS, Logged, kill, living, mortal_cluster
from tests.plans.test_recovery import wait_for
from tests.twins import small_scan

pytestmark = pytest.mark.slow

KILLS, INTERVAL = 20, 0.1
# The steps that fit between two checkpoints, and the one that is under way.
STEPS_AT_RISK = math.ceil(INTERVAL / STEP_SECONDS) + 1


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    log = tmp_path_factory.mktemp("churn") / "steps"
    with mortal_cluster(2, STEP_LOG=str(log)) as client:
        yield client, log


def slabs(method, **options):
    return dr.reconstruct(small_scan(8), method(iterations=100), slab=2, **options).image


def coupled(method, **options):
    scan = small_scan(4, preset="spect")
    assert scan.geometry.couples_slices
    return dr.reconstruct(scan, method(iterations=110), plan="blockwise", **options).image


def study(method, **options):
    scan = small_scan(1, noise=False)
    return dr.replicate(scan, method(iterations=20), replicates=640, **options).std


def large_study(method, **options):
    """Its scan is too large to travel with each task."""
    scan = small_scan(16, size=48, views=48, noise=False)
    return dr.replicate(scan, method(iterations=10, axial_filter=20), replicates=16, **options).std


# Each with its steps in all, and those that a death may cost: a coupled job runs two ahead.
JOBS = {slabs: (400, STEPS_AT_RISK), coupled: (110, STEPS_AT_RISK + 2), study: (400, STEPS_AT_RISK)}
STEPS = {job: steps for job, (steps, _) in JOBS.items()} | {large_study: 160}


def disturbed(cluster, job, times, disturb, **options):
    """The job's result, and the steps that it took again; `disturb` is called as it gets on."""
    client, log = cluster
    client.wait_for_workers(2)
    log.write_text("")
    steps = STEPS[job]
    with contextlib.ExitStack() as stack:
        # Not waited for, so that a job that hangs fails the test.
        stack.callback((pool := ThreadPoolExecutor()).shutdown, wait=False)
        running = pool.submit(job, Logged, client=client, check=False, **options)
        for turn in range(1, times + 1):
            due = steps * turn // (times + 2)
            wait_for(lambda due=due: len(set(log.read_text().split())) >= due or running.done(), 60)
            assert not running.done(), running.result()
            disturb()
        result = running.result(60)
    taken = log.read_text().split()
    assert len(set(taken)) == steps
    return result, len(taken) - steps


def killer(client):
    chance = random.Random(0)

    def kill_one():
        while not ((pids := living(client)) and kill(client, chance.choice(pids))):
            time.sleep(0.01)

    return kill_one


@pytest.mark.parametrize("job", JOBS)
def test_twenty_deaths_change_no_bit_and_cost_an_interval_each(cluster, tmp_path, job):
    client = cluster[0]
    client.wait_for_workers(2)
    expected = job(dr.MLEM, client=client, check=False)
    options = {"out": tmp_path / "out.zarr", "checkpoint_seconds": INTERVAL}
    result, again = disturbed(cluster, job, KILLS, killer(client), **options)
    np.testing.assert_array_equal(result, expected)
    assert again <= KILLS * JOBS[job][1]
    assert not (tmp_path / "out.zarr" / "work").exists()


def test_without_checkpoints_a_death_costs_more(cluster, tmp_path):
    _, again = disturbed(cluster, slabs, 3, killer(cluster[0]), out=tmp_path / "out.zarr")
    assert again > 3 * STEPS_AT_RISK


@pytest.mark.parametrize("job", [coupled, study])
def test_a_job_in_memory_outlives_its_workers_too(cluster, job):
    cluster[0].wait_for_workers(2)
    expected = job(dr.MLEM, client=cluster[0], check=False)
    result, _ = disturbed(cluster, job, 5, killer(cluster[0]), checkpoint_seconds=INTERVAL)
    np.testing.assert_array_equal(result, expected)


@pytest.mark.parametrize("job", [slabs, coupled, large_study])
def test_a_job_ends_while_a_worker_stays_frozen(cluster, tmp_path, monkeypatch, job):
    client, frozen = cluster[0], []
    client.wait_for_workers(2)
    monkeypatch.setattr(roster, "SILENCE_SECONDS", 2.0)
    expected = job(dr.MLEM, client=client, check=False)

    def freeze():
        frozen.append(living(client)[0])
        os.kill(frozen[0], signal.SIGSTOP)

    options = {"out": tmp_path / "out.zarr", "checkpoint_seconds": INTERVAL}
    try:
        result, _ = disturbed(cluster, job, 1, freeze, **options)
        assert dr.reconstruct(small_scan(), client=client).image.any()
    finally:
        for pid in frozen:
            os.kill(pid, signal.SIGCONT)
    np.testing.assert_array_equal(result, expected)
    # It wakes up in the middle of a task, and must leave the finished store alone.
    time.sleep(1.5)
    np.testing.assert_array_equal(job(dr.MLEM, client=client, check=False, **options), expected)


def test_only_work_that_keeps_killing_and_gets_nowhere_fails(cluster, tmp_path):
    client, tries = cluster[0], tmp_path / "tries"
    tries.touch()

    def dies(times):
        with tries.open("a") as file:
            file.write("x")
        if len(tries.read_text()) <= times:
            os._exit(1)
        return "done"

    runner = ClusterRunner(client)
    assert [value for _, value in runner.each([Piece("a", dies, (9,), saved=tries.read_text)])] == [
        "done"
    ]
    with pytest.raises(dr.JobError, match="one task, greedy, ended several workers"):
        runner.run("greedy", dies, 100)
    # Four deaths make it a suspect, and eight more prove it.
    assert len(tries.read_text()) == 10 + 4 + 8


@pytest.mark.parametrize("job", [coupled, large_study])
def test_a_job_outlives_the_loss_of_all_workers_at_once(cluster, tmp_path, job):
    client = cluster[0]

    def kill_all():
        wait_for(lambda: len(living(client)) == 2)
        before = set(client.cluster.scheduler.workers)
        for pid in living(client):
            os.kill(pid, signal.SIGKILL)
        wait_for(lambda: before.isdisjoint(client.cluster.scheduler.workers))

    client.wait_for_workers(2)
    expected = job(dr.MLEM, client=client, check=False)
    options = {"out": tmp_path / "out.zarr", "checkpoint_seconds": INTERVAL}
    np.testing.assert_array_equal(disturbed(cluster, job, 2, kill_all, **options)[0], expected)
