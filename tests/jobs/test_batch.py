"""Each input as a job of its own."""

import os

import nibabel
import numpy as np
import pytest

import daskrecon as dr
from tests.cluster.workers import mortal_cluster
from tests.twins import assert_close


def patients(folder, count=4):
    scans = [dr.simulate_scan("torso", size=16, slices=2, seed=at) for at in range(count)]
    for at, scan in enumerate(scans):
        scan.save(folder / f"p{at}/scan.zarr")
    return scans, [folder / f"p{at}/scan.zarr" for at in range(count)]


@pytest.mark.parametrize("suffix", [".zarr", ".nii"])
@pytest.mark.parametrize("remote", [False, True])
def test_a_bad_input_fails_alone_and_only_it_is_done_again(tmp_path, request, suffix, remote):
    (scans, paths), out = patients(tmp_path), str(tmp_path / f"out/{{name}}{suffix}")
    options = {"client": request.getfixturevalue("client")} if remote else {}
    paths[1].rename(tmp_path / "away")
    first = dr.reconstruct_batch(paths, "mlem", out=out, **options)
    assert [row["status"] for row in first] == ["done", "failed", "done", "done"]
    assert "p1/scan.zarr" in first[1]["message"]
    (tmp_path / "away").rename(paths[1])
    stamp = os.stat(first[0]["output"] + "/image" * (suffix == ".zarr")).st_mtime_ns
    again = dr.reconstruct_batch(paths, "mlem", out=out, **options)
    assert [row["status"] for row in again] == ["kept", "done", "kept", "kept"]
    assert os.stat(first[0]["output"] + "/image" * (suffix == ".zarr")).st_mtime_ns == stamp
    for at, scan in enumerate(scans):
        path = out.format(name=f"p{at}_scan")
        found = (
            dr.open_result(path).image if suffix == ".zarr" else nibabel.load(path).get_fdata().T
        )
        assert_close(found, dr.reconstruct(scan, "mlem").image)


def test_the_command_ends_with_a_table_and_gives_each_its_own_files(tmp_path, run, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = dr.simulate_scan("torso", size=16, slices=2)
    for name, level in ("a", 1), ("b", -1), ("c", np.nan):
        np.save(f"{name}.npy", scan.counts)
        np.save(f"{name}_scatter.npy", np.full(scan.counts.shape, level))
    flags = (
        "--angles",
        "0:360",
        "--bin-size",
        4,
        "--background",
        "{name}_scatter.npy",
        "--iterations",
        1,
    )
    status, printed, errors = run(
        "reconstruct", "a.npy", "b.npy", "c.npy", *flags, "-o", "{name}.nii"
    )
    rows = printed.splitlines()
    assert (status, rows[0].split()) == (1, ["input", "output", "status", "seconds", "message"])
    assert [row.split()[:3] for row in rows[1:]] == [
        [f"{name}.npy", f"{name}.nii", "failed" if name == "c" else "done"] for name in "abc"
    ]
    assert ["clipped to zero" in row for row in rows[1:]] == [False, True, False]
    assert "1 of 3 failed" in errors


@pytest.mark.parametrize(
    ("inputs", "out", "options", "message"),
    [
        (["a.hs", "a.dcm"], "{name}.nii", {}, "would share an output"),
        (["a.hs"], "a.nii", {}, "should have {name}"),
        ("a.hs", "{name}.nii", {}, "a list of paths"),
        (["a.hs"], "{name}.doc", {}, "should end in"),
        (["a.hs"], "{name}.nii", {"sise": 3}, "no option sise"),
    ],
)
def test_what_would_fail_them_all_is_refused_at_once(inputs, out, options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.reconstruct_batch(inputs, out=out, **options)


def _die_on_p1():
    from daskrecon.jobs import batch

    opened = batch.open_scan
    batch.open_scan = lambda path, **o: os._exit(1) if "/p1/" in path else opened(path, **o)


@pytest.mark.slow
def test_an_input_that_kills_its_workers_fails_alone(tmp_path):
    from distributed import WorkerPlugin

    class Poison(WorkerPlugin):
        def setup(self, worker):
            _die_on_p1()

    paths = patients(tmp_path, 6)[1]
    with mortal_cluster(2) as client:
        client.register_plugin(Poison())
        table = dr.reconstruct_batch(paths, out=tmp_path / "{name}.zarr", client=client)
    assert [row["status"] == "failed" for row in table] == [at == 1 for at in range(6)]
