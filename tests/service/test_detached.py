"""Detached jobs, on a `daskrecon serve` with its default security."""

import gc
import json
import re
import shutil
import signal
import subprocess
import urllib.request
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pydicom
import pytest
from distributed import Client

import daskrecon as dr
from daskrecon.cluster import versions
from daskrecon.service import staging
from tests.files import writers
from tests.files import writers as w
from tests.files.clinics import gated, water
from tests.jobs.test_frames import beating
from tests.jobs.test_joined import bed
from tests.jobs.test_lists import events, listed
from tests.plans.test_recovery import has_checkpoint, wait_for
from tests.service.processes import ANY_PORTS, COMMAND, listening, served
from tests.stores.make import corrected_scans
from tests.twins import assert_close, small_scan

pytestmark = pytest.mark.slow
ENDLESS = dr.MLEM(iterations=10**7)


@pytest.fixture(scope="module")
def service():
    with served("--workers", 2, *ANY_PORTS) as service:
        yield service


@pytest.fixture
def on(service):
    with Client(service.address, set_as_default=False) as client:
        yield client


def test_the_default_set_ups_listen_on_loopback_alone(service, client):
    own = psutil.Process()
    for family, least in (service.family, 8), ([own, *own.children(recursive=True)], 6):
        found = listening(family)
        assert len(found) >= least
        assert {address.ip for address in found} == {"127.0.0.1"}


def test_the_workers_are_warm_and_the_dashboard_is_up(service, on):
    def compiled():
        from daskrecon.kernels.projection import camera, runs

        return [
            any(getattr(each, "signatures", None) for each in vars(module).values())
            for module in (camera, runs)
        ]

    assert list(on.run(compiled).values()) == [[True, True]] * 2
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(re.search(r"http://\S+", service.printed)[0]) as page:
        assert b"Bokeh" in page.read()


def test_a_job_outlives_its_command_and_its_input(service, tmp_path, run):
    source = writers.save(writers.nm(), tmp_path / "scan.dcm")
    expected = dr.reconstruct(dr.open_scan(source), dr.MLEM(iterations=1000)).image
    flags = ["--method", "mlem", "--iterations", "1000", "--scheduler", service.address]
    command = [*COMMAND, "reconstruct", "scan.dcm", "-o", "volume.dcm", "--detach", *flags]
    name = subprocess.check_output(command, cwd=tmp_path, text=True).strip()
    source.unlink()
    assert run("jobs", name, "--wait", "--scheduler", service.address)[0] == 0
    assert_close(dr.get_job(name, scheduler=service.address).result().image, expected)
    assert pydicom.dcmread(tmp_path / "volume.dcm").PatientID == "CANARY7"
    assert {path.name for path in tmp_path.iterdir()} == {"volume.dcm", "volume.dcm.zarr"}
    listed = run("jobs", "--scheduler", service.address)[1]
    assert re.search(rf"{name} +finished +100% +mlem .* {tmp_path}/volume.dcm", listed)


def test_three_clients_at_once_and_a_fourth_that_fails(service, tmp_path):
    scan, clean = small_scan(6), small_scan(2, noise=False)
    small_scan(6, preset="transmission").save(tmp_path / "damaged.zarr")
    next(p for p in (tmp_path / "damaged.zarr/counts/c").rglob("*") if p.is_file()).write_text("x")
    svrg, study = dr.SVRG(iterations=4, tolerance=0), {"replicates": 70, "seed": 3}
    work = {
        "slabs": (scan, dr.MLEM(iterations=300), {"slab": 2, "start": scan.truth + 1}),
        "blockwise": (scan, svrg, {"plan": "blockwise", "slab": 3}),
        "study": (clean, dr.OSEM(), study | {"rois": clean.truth > 0}),
        "damaged": (dr.open_scan(tmp_path / "damaged.zarr"), None, {}),
    }

    def submit(name):
        source, method, options = work[name]
        out = tmp_path / f"{name}-out.zarr"
        dr.submit(source, method, out=out, name=name, scheduler=service.address, **options)
        return dr.get_job(name, scheduler=service.address)

    with ThreadPoolExecutor(4) as pool:
        jobs = dict(zip(work, pool.map(submit, work), strict=True))
    with pytest.raises(dr.InputError, match="job damaged: .* is damaged"):
        jobs["damaged"].result()
    assert (jobs["damaged"].status, "corrupt" in jobs["damaged"].error) == ("failed", True)
    for name in "slabs", "blockwise":
        source, method, options = work[name]
        assert_close(jobs[name].result().image, dr.reconstruct(source, method, **options).image)
    found, expected = jobs["study"].result(), dr.replicate(*work["study"][:2], **work["study"][2])
    assert_close(found.std, expected.std)
    assert_close(found.roi_values["1"], expected.roi_values["1"])


def test_cancelling_a_study_harms_no_other_job(on, tmp_path):
    other = dr.submit(small_scan(), ENDLESS, out=tmp_path / "other.zarr", client=on)
    for at in range(3):
        study = dr.submit(small_scan(1), replicates=10**6, out=tmp_path / f"{at}.zarr", client=on)
        wait_for(lambda study=study: study.progress > 0)
        study.cancel()
        assert study.status == "cancelled"
    before = other.progress
    wait_for(lambda: other.progress > before, 20)
    other.cancel()
    assert "AssertionError" not in str(on.get_scheduler_logs())


@pytest.mark.parametrize("plan", ["slabs", "blockwise"])
def test_cancelling_frees_the_workers_and_keeps_the_checkpoints(on, tmp_path, run, plan):
    out, flags = tmp_path / "volume.zarr", ("--scheduler", on.scheduler.address)
    job = dr.submit(small_scan(), ENDLESS, out=out, client=on, plan=plan, checkpoint_seconds=0.2)
    wait_for(lambda: has_checkpoint(out) and job.progress > 0)
    assert json.loads(run("jobs", out, "--json", *flags)[1])["status"] == "running"
    assert "running" in job._repr_html_()
    with pytest.raises(TimeoutError):
        job.result(timeout=0.1)
    with pytest.raises(dr.InputError, match=f"{job.name} is running"):
        dr.submit(small_scan(), ENDLESS, out=out, client=on)
    assert run("cancel", job.name, *flags)[:2] == (0, f"job {job.name} is cancelled\n")
    with pytest.raises(dr.JobError, match="submit it again"):
        job.result()
    wait_for(lambda: not any(on.run(lambda dask_worker: len(dask_worker.state.tasks)).values()), 20)
    assert has_checkpoint(out)


def test_warnings_wait_for_whoever_collects_the_result(on, tmp_path):
    scan = small_scan()
    scan.counts[0, 0, :3] = -1
    job = dr.submit(scan, out=tmp_path / "volume.zarr", client=on)
    with pytest.warns(dr.DataWarning, match="3 negative counts"):
        job.result()


def test_a_3d_pet_scan_is_staged_by_views_and_reconstructed(on, tmp_path):
    scan = dr.simulate_scan("pet-3d", size=24)
    job = dr.submit(scan, out=tmp_path / "pet.zarr", plan="blockwise", client=on)
    assert_close(job.result().image, dr.reconstruct(scan).image)


def test_a_list_is_staged_with_its_corrections(on, tmp_path):
    columns = events() | {"delayed": np.arange(len(events()["tof"])) % 20 == 0}
    scan = listed(columns=columns, sort_into=tmp_path / "sorted", scatter="sss")
    with warnings.catch_warnings(action="ignore"):
        expected = dr.reconstruct(scan).image
        job = dr.submit(scan, out=tmp_path / "out.zarr", client=on)
        shutil.rmtree(tmp_path / "sorted")
        assert_close(job.result().image, expected)


def test_gates_and_beds_are_staged(on, tmp_path):
    gates = dr.open_scan(w.save(gated(beating()), tmp_path / "a.dcm"), mu_map=water())
    beds = dr.open_scan([bed(tmp_path / "b.dcm", 0), bed(tmp_path / "c.dcm", -40)])
    for name, scan in ("gates", gates), ("beds", beds):
        job = dr.submit(scan, out=tmp_path / f"{name}.zarr", client=on)
        assert_close(job.result().image, dr.reconstruct(scan).image)


def test_beds_of_lists_with_frames_are_staged(on, tmp_path):
    scan, method = corrected_scans()["whole-body"], dr.MLEM(iterations=2)
    job = dr.submit(scan, method, out=tmp_path / "out.zarr", client=on, check=False)
    assert_close(job.result().image, dr.reconstruct(scan, method, check=False).image)


def test_a_bad_submission_is_refused_before_anything_is_left_behind(on, tmp_path, monkeypatch):
    scan, out = small_scan(), tmp_path / "volume.zarr"
    for options, message in (
        ({"memory_limit": "100MB"}, "--memory-limit"),
        ({"name": "../a b"}, "a job's name"),
        ({"seed": 1}, "go with replicates"),
        ({"client": None, "workers": 2}, "daskrecon serve"),
    ):
        with pytest.raises(dr.InputError, match=message):
            dr.submit(scan, out=out, **{"client": on} | options)
    with monkeypatch.context() as patch:
        patch.setattr(versions, "build", lambda: "9.9 (abc)")
        for start in dr.submit, dr.reconstruct:
            with pytest.raises(
                dr.InputError, match=r"should have daskrecon 9.9 \(abc\), but 2 of 2"
            ):
                start(scan, out=out, client=on)
    with pytest.raises(dr.InputError, match="cannot see or write"):
        dr.submit(scan, out="memory://mine/volume.zarr", client=on)
    with pytest.raises(dr.InputError, match="knows no job"):
        dr.get_job("nobody", client=on)
    assert list(tmp_path.iterdir()) == []


def test_only_what_the_workers_cannot_read_is_copied(on, tmp_path, monkeypatch):
    scan, copied, write = small_scan(40, size=32, preset="spect"), [], staging.write_layer
    monkeypatch.setattr(
        staging, "write_layer", lambda *args: copied.append(args[1]) or write(*args)
    )
    scan.save(tmp_path / "scan.zarr")
    scan.save("memory://mine/scan.zarr")
    expected = dr.reconstruct(scan.select(2, 38)).image
    for source, mu_map, names in (
        (tmp_path / "scan.zarr", None, set()),
        (tmp_path / "scan.zarr", scan.mu_map, {"mu_map"}),
        ("memory://mine/scan.zarr", None, {"counts", "mu_map", "truth"}),
    ):
        copied.clear()
        opened = dr.open_scan(source, mu_map=mu_map, slices="2:38")
        job = dr.submit(opened, out=tmp_path / "volume.zarr", client=on, overwrite=True)
        assert_close(job.result().image, expected)
        assert set(copied) == names


def test_a_hundred_jobs_leave_nothing_in_the_workers_or_the_scheduler(on, tmp_path):
    def held():
        gc.collect()
        return psutil.Process().memory_info().rss, psutil.Process().num_threads()

    def tasks(dask_scheduler):
        return len(dask_scheduler.tasks) + len(dask_scheduler.task_groups)

    scan, marks = small_scan(32, size=48, views=24), []
    for batch in range(20):
        jobs = [
            dr.submit(scan, dr.OSEM(iterations=1), out=tmp_path / f"{batch}-{at}.zarr", client=on)
            for at in range(5)
        ]
        assert all(job.result().image.any() for job in jobs)
        wait_for(lambda: on.run_on_scheduler(tasks) == 0, 10)
        if batch in (3, 19):
            marks.append(np.sum(list(on.run(held).values()), axis=0))
    # Keeping the arrays of the 80 jobs between would take over 35 MB.
    assert marks[1][0] - marks[0][0] < 20e6
    assert marks[1][1] - marks[0][1] < 10


def test_sigterm_stops_it_and_a_new_scheduler_continues_the_job(tmp_path):
    scan, method, out = small_scan(), dr.MLEM(iterations=7000), tmp_path / "volume.zarr"
    with served("--workers", 1, *ANY_PORTS) as first:
        job = dr.submit(scan, method, out=out, scheduler=first.address, checkpoint_seconds=0.2)
        wait_for(lambda: has_checkpoint(out))
        family = first.family
        first.process.send_signal(signal.SIGTERM)
        assert first.process.wait(30) == 0
        wait_for(lambda: not any(p.is_running() and p.status() != "zombie" for p in family), 10)
    # Marked, to tell continuing from starting afresh.
    state = max((out / "work" / "state").glob("*.npz"), key=lambda path: path.stat().st_mtime)
    arrays = dict(np.load(state))
    arrays["history.gap"][0] = 7
    np.savez(state, **arrays)
    port = first.address.rpartition(":")[2]
    with (
        served("--workers", 0, "--port", port, "--dashboard-port", 0) as second,
        served("--workers", 1, "--join", second.address) as joined,
    ):
        assert {address.ip for address in listening(joined.family)} == {"127.0.0.1"}
        assert job.status == dr.get_job(out, scheduler=second.address).status == "interrupted"
        again = dr.submit(scan, method, out=out, scheduler=second.address)
        assert again.name == job.name
        expected, result = dr.reconstruct(scan, method), again.result()
    np.testing.assert_array_equal(result.image, expected.image)
    assert result.history["gap"][0] == 7 * scan.slices


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--host", "0.0.0.0"], "--tls .* or --insecure"),
        (["--host", ""], "no known host"),
        (["--tls", "nowhere"], "cannot be read"),
        (["--tls", "nowhere", "--insecure"], "contradict"),
    ],
)
def test_serving_beyond_loopback_needs_tls(run, flags, message):
    status, _, errors = run("serve", "--workers", 0, *ANY_PORTS, *flags)
    assert status == 2
    assert re.search(message, errors)


def test_a_port_in_use_is_named(service, run):
    status, _, errors = run("serve", "--port", service.address.rpartition(":")[2])
    assert (status, "already in use" in errors) == (2, True)
