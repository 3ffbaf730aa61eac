"""Jobs that are interrupted, killed, short of disk, or in each other's way."""

import contextlib
import errno
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from distributed import Client

import daskrecon as dr
from daskrecon.cluster.site import local_cluster
from daskrecon.stores import lease
from daskrecon.stores.arrays import StoredArray
from daskrecon.stores.location import Location
from tests.twins import assert_close, small_scan


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def has_checkpoint(out):
    return any((out / "work" / "state").glob("*.npz"))


@pytest.mark.parametrize(
    ("method", "options", "total"),
    [
        (dr.MLEM(iterations=10, post_filter=20), {"slab": 2}, 30),
        (dr.OSEM(iterations=30), {"plan": "blockwise", "slab": 3}, 30),
        (dr.SVRG(iterations=30, tolerance=0), {"plan": "blockwise", "slab": 2}, 30),
        (dr.CGLS(iterations=30), {}, 30),
    ],
    ids=["slabs", "blockwise", "halos", "cgls"],
)
def test_an_interrupted_job_goes_on_to_the_same_bits(tmp_path, steps, method, options, total):
    scan, out = small_scan(6), tmp_path / "volume.zarr"
    expected = dr.reconstruct(scan, method, **options)
    steps.clear()
    steps.limit = 25
    with pytest.raises(RuntimeError, match="power cut"):
        dr.reconstruct(scan, method, out=out, checkpoint_seconds=0, **options)
    with pytest.raises(dr.InputError, match="unfinished"):
        dr.open_result(out)
    steps.clear()
    result = dr.reconstruct(scan, method, out=out, **options)
    assert total - 25 <= len(steps) <= total - 23
    np.testing.assert_array_equal(result.image, expected.image)
    for name, values in expected.slice_history.items():
        np.testing.assert_array_equal(result.slice_history[name], values)
    assert not (out / "work").exists()


def test_damage_to_an_unfinished_job_is_made_good(tmp_path, steps):
    scan, out, method = small_scan(6), tmp_path / "volume.zarr", dr.MLEM(iterations=10)
    steps.limit = 27
    with pytest.raises(RuntimeError):
        dr.reconstruct(scan, method, out=out, slab=2, checkpoint_seconds=0)
    time.sleep(0.2)
    chunks = list(out.glob("work/job-*/image/c/*/0/0"))
    assert chunks
    for path in [*chunks, *(out / "work/state").glob("*.npz")]:
        if path.is_file():
            path.write_bytes(path.read_bytes()[:100])
    steps.limit = None
    assert_close(
        dr.reconstruct(scan, method, out=out, slab=5).image, dr.reconstruct(scan, method).image
    )


def test_a_changed_job_is_refused_and_the_same_one_is_not_repeated(tmp_path, steps):
    scan, out = small_scan(), tmp_path / "volume.zarr"
    first = dr.reconstruct(scan, out=out).image
    steps.clear()
    np.testing.assert_array_equal(dr.reconstruct(scan, out=out, slab=2).image, first)
    assert not steps
    changed = small_scan()
    changed.counts[5, 4, 12] += 1
    with pytest.raises(dr.InputError, match="input data differ"):
        dr.reconstruct(changed, out=out)
    with pytest.raises(dr.InputError, match="iterations was 4, and is now 5"):
        dr.reconstruct(scan, dr.OSEM(iterations=5), out=out)
    dr.reconstruct(scan, out=out, overwrite=True)
    assert steps


def test_a_writer_on_another_machine_counts_while_it_beats(tmp_path, monkeypatch):
    out = tmp_path / "volume.zarr"
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 2.0)
    holder = lease.Lease(Location.of(out))
    holder._status["machine"] = "elsewhere"
    wait_for(lambda: lease.latest(Location.of(out))[1]["machine"] == "elsewhere")
    with pytest.raises(dr.InputError, match="being written by .* on elsewhere"):
        dr.reconstruct(small_scan(), out=out, overwrite=True)
    holder._stop.set()  # as if it had died
    assert dr.reconstruct(small_scan(), out=out).image.any()
    with pytest.raises(dr.JobError):
        holder.proof.check()


def test_a_full_disk_is_a_clear_error_and_the_job_goes_on_later(tmp_path, monkeypatch, run):
    small_scan().save(tmp_path / "scan.zarr")
    command = (
        "reconstruct",
        tmp_path / "scan.zarr",
        "-o",
        tmp_path / "volume.zarr",
        "--slab",
        2,
        "-q",
    )
    write = StoredArray.__setitem__

    def nearly_full(array, where, values):
        if values.ndim == 3 and where[1].start == 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(array, where, values)

    with monkeypatch.context() as patch:
        patch.setattr(StoredArray, "__setitem__", nearly_full)
        status, _, errors = run(*command)
    assert (status, "No space left on device" in errors) == (1, True)
    assert json.loads(run("info", tmp_path / "volume.zarr", "--json")[1])["complete"] is False
    assert run(*command)[0] == 0
    assert_close(dr.open_result(tmp_path / "volume.zarr").image, dr.reconstruct(small_scan()).image)


@contextlib.contextmanager
def _started(*args):
    # A test run in the background inherits an ignored Ctrl-C, which a terminal would not give.
    code = (
        "import signal; from daskrecon.cli import main\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); main()"
    )
    command = [sys.executable, "-c", code, *map(str, args)]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "flags"),
    [(signal.SIGKILL, ["--workers", 2]), (signal.SIGINT, ["--workers", 2]), (signal.SIGINT, [])],
    ids=["kill -9", "ctrl-c on workers", "ctrl-c on threads"],
)
def test_a_command_that_is_stopped_can_be_run_again(tmp_path, run, stop, flags):
    scan, out = small_scan(4, size=48), tmp_path / "volume.zarr"
    scan.save(tmp_path / "scan.zarr")
    command = [
        "reconstruct",
        tmp_path / "scan.zarr",
        "-o",
        out,
        "--method",
        "mlem",
        "--iterations",
        1000,
    ]
    with _started(*command, *flags, "--slab", 2, "--checkpoint-seconds", 0, "--quiet") as process:
        wait_for(lambda: has_checkpoint(out))
        status, _, errors = run(*command, "--overwrite")
        assert (status, f"being written by process {process.pid}" in errors) == (2, True)
        children = psutil.Process(process.pid).children()
        os.killpg(process.pid, stop)
        _, errors = process.communicate(timeout=30)
        if stop == signal.SIGINT:
            assert (process.returncode, errors.count("\n")) == (130, 1), errors
            assert "run the same command again" in errors
        wait_for(lambda: not any(map(_is_alive, children)), 30)
    assert run(*command)[0] == 0
    expected = dr.reconstruct(scan, dr.MLEM(iterations=1000), slab=2)
    np.testing.assert_array_equal(dr.open_result(out).image, expected.image)


def _is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
def test_workers_may_die_and_join_in_mid_job(tmp_path):
    scan = small_scan(6, size=32)
    jobs = [(dr.MLEM(iterations=100), {"slab": 2}), (dr.MLEM(iterations=15), {"plan": "blockwise"})]
    with (
        local_cluster(2, 2e9) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor() as pool,
    ):
        for index, (method, options) in enumerate(jobs):
            out = tmp_path / f"{index}.zarr"
            client.wait_for_workers(2)
            victim = next(iter(client.run(os.getpid).values()))
            job = pool.submit(
                dr.reconstruct,
                scan,
                method,
                out=out,
                client=client,
                checkpoint_seconds=0,
                **options,
            )
            wait_for(lambda out=out: has_checkpoint(out))
            os.kill(victim, signal.SIGKILL)
            cluster.scale(3)
            assert not job.done()
            assert_close(job.result().image, dr.reconstruct(scan, method).image)
