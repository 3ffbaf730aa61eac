import json
import re
import subprocess
import sys

import numpy as np
import pytest
import typer

import daskrecon as dr
from daskrecon.cli import app
from tests.twins import assert_close, small_scan


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("counts.npy", small_scan().counts)
    return tmp_path


def _files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_help_loads_nothing_heavy():
    code = (
        "import sys\nfrom daskrecon.cli import app\n"
        "for args in ['--help'], ['reconstruct', '--help']: app(args, standalone_mode=False)\n"
        "print('loaded:', {'numba', 'dask', 'numpy', 'zarr'} & set(sys.modules))"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "--subsets" in printed.stdout
    assert printed.stdout.endswith("loaded: set()\n")


def test_from_simulation_to_nifti(run, folder):
    assert (
        run(
            "simulate",
            "torso",
            "-o",
            "scan.zarr",
            "--size",
            24,
            "--views",
            18,
            "--slices",
            5,
            "--counts",
            2e4,
        )[0]
        == 0
    )
    status, printed, _ = run("info", "scan.zarr", "--json")
    assert (status, json.loads(printed)["total"]) == (0, small_scan().counts.sum())
    status, _, progress = run("reconstruct", "scan.zarr", "-o", "v.zarr", "--preview", "v.png")
    assert (status, "100%" in progress) == (0, True)
    assert run("convert", "v.zarr", "-o", "v.npy")[0] == 0
    np.testing.assert_array_equal(np.load("v.npy"), dr.reconstruct(small_scan()).image)
    assert "osem" in run("info", "v.zarr")[1]
    assert run("reconstruct", "scan.zarr", "-o", "v.zarr", "--preview", "v.png", "--quiet") == (
        0,
        "",
        "",
    )


def test_flags_describe_a_bare_array(run, folder):
    scan = small_scan(background=0.2)
    np.save("turned.npy", scan.counts.transpose(2, 1, 0))
    np.save("background.npy", np.broadcast_to(scan.layers["background"], scan.counts.shape).T)
    np.savetxt("angles.txt", scan.geometry.angles)
    flags = [
        "--axes",
        "bin,slice,view",
        "--angles",
        "angles.txt",
        "--bin-size",
        16,
        "--slices",
        "1:3",
    ]
    flags += ["--background", "background.npy", "--method", "mlem", "--iterations", 3, "--size", 20]
    assert run("reconstruct", "turned.npy", "-o", "v.npy", *flags)[0] == 0
    expected = dr.reconstruct(
        dr.open_scan(
            scan.counts, geometry=scan.geometry, size=20, background=scan.layers["background"]
        ),
        dr.MLEM(iterations=3),
    )
    assert_close(np.load("v.npy"), expected.image[1:3])


def test_a_dry_run_prints_the_plan_and_writes_nothing(run, folder):
    before = _files(folder)
    flags = "--angles", "0:360", "--dry-run", "--workers", 7, "--memory-limit", "1GB"
    status, printed, _ = run("reconstruct", "counts.npy", "-o", "v.zarr", *flags)
    assert (status, _files(folder)) == (0, before)
    assert all(word in printed for word in ("plan", "tasks", "peak memory", "disk", "7 workers"))


def _spoil(folder):
    counts = np.load("counts.npy")
    counts[3, 4, 5] = np.nan
    np.save("nan.npy", counts)
    np.save("pickled.npy", np.array([{}]), allow_pickle=True)
    (folder / "short.npy").write_bytes((folder / "counts.npy").read_bytes()[:-10])
    np.savetxt("few.txt", np.arange(17) * 20)
    (folder / "thesis.zarr").mkdir()
    for name in "thesis.zarr/draft.txt", "taken.npy", "photo.png":
        (folder / name).write_text("precious")
    dr.reconstruct(small_scan(seed=1), out="earlier.zarr")


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        ("absent.npy", "", "does not exist"),
        ("short.npy", "", "truncated"),
        ("pickled.npy", "", "real numbers"),
        ("earlier.zarr", "", "expected a scan"),
        ("nan.npy", "", "slice 4 has 1 NaN"),
        ("nan.npy", "-o earlier.zarr --overwrite", "NaN"),
        ("counts.npy", "--angles 0:3.1416", "radians"),
        ("counts.npy", "--angles few.txt", "18 views but 17 angles"),
        ("counts.npy", "--angles 0:a", "START:STOP"),
        ("counts.npy", "--slices 3:9", "within 0:5"),
        ("counts.npy", "--method art", "should be one of"),
        ("counts.npy", "--method fbp --subsets 3", "FBP has no option subsets"),
        ("counts.npy", "--iterations 0", "iterations should be"),
        ("counts.npy", "--efficiency -1", "should not be negative"),
        ("counts.npy", "--memory-limit lots", "size like 4GB"),
        ("counts.npy", "--memory-limit 50MB", "raise --memory-limit to"),
        ("counts.npy", "-o thesis.zarr --overwrite", "never overwritten"),
        ("counts.npy", "-o taken.npy", "--overwrite"),
        ("counts.npy", "-o counts.npy --overwrite", "is the input"),
        ("counts.npy", "-o earlier.zarr", "another job"),
        ("counts.npy", "-o volume.xyz", "should end in"),
        ("counts.npy", "-o taken.npy/volume.zarr", "cannot write"),
        ("counts.npy", "--preview photo.png", "--overwrite"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(run, folder, source, flags, message):
    _spoil(folder)
    before = _files(folder)
    usual = "-o", "volume.zarr", "--angles", "0:360", "--bin-size", 16, "--quiet"
    status, _, errors = run("reconstruct", source, *usual, *flags.split())
    assert (status, errors.count("\n"), _files(folder)) == (2, 1, before)
    assert errors.startswith("error: ")
    assert message in errors


def test_quiet_keeps_the_warnings(run, folder):
    np.save("negative.npy", np.load("counts.npy") - 0.5)
    flags = "--angles", "0:360", "--bin-size", 16, "--quiet"
    status, _, errors = run("reconstruct", "negative.npy", "-o", "v.zarr", *flags)
    zeros = np.count_nonzero(np.load("counts.npy") == 0)
    assert (status, errors) == (0, f"warning: {zeros} negative counts were clipped to zero\n")


def test_replicate_with_a_sweep(run, folder):
    scan = small_scan(noise=False)
    scan.save("scan.zarr")
    np.save("labels.npy", (scan.truth > 2) * 7)
    flags = "--replicates", 6, "--seed", 3, "--sweep", "iterations=1,3", "--rois", "labels.npy"
    status, printed, _ = run(
        "replicate", "scan.zarr", "-o", "study.zarr", *flags, "--preview", "std.png"
    )
    assert (status, "region 7" in printed) == (0, True)
    expected = dr.replicate(scan, dr.OSEM(iterations=3), replicates=6, seed=3)
    assert_close(dr.open_result("study.zarr").std[1], expected.std)


def test_the_demo_improves_on_fbp(run, folder):
    status, printed, _ = run("demo")
    errors = [
        float(line.split("error ")[1].split("%")[0])
        for line in printed.splitlines()
        if "error " in line
    ]
    assert (status, (folder / "demo.png").read_bytes()[:4]) == (0, b"\x89PNG")
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_fits_a_screen_and_the_rest_comes_on_request(name, run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    flags = {f for each in typer.main.get_command(app).commands[name].params for f in each.opts}
    short = run(name, "--help")[1]
    whole = run(name, "--help-all")[1] if "--help-all" in flags else short
    assert len(short.splitlines()) <= 24
    assert max(map(len, (short + whole).splitlines())) <= 80
    assert "<bool>" not in short + whole
    listed = re.findall(r"^  (?:-\w, )?(--[\w-]+)", whole.replace("[no-]", ""), re.MULTILINE)
    assert set(listed) == {flag for flag in flags if flag.startswith("--")} - {"--help-all"}


def test_the_list_of_commands_fits_a_screen(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert 15 < len(run("--help")[1].splitlines()) <= 24


def test_the_closing_line_and_info_leave_out_what_is_usual(run, folder):
    flags = "--angles", "0:360", "--iterations", 3, "--post-filter", 2, "--no-check"
    line = run("reconstruct", "counts.npy", "-o", "a.zarr", "--subsets", 2, *flags)[1]
    assert ", by 3 iterations of osem with 2 subsets and a filter of FWHM 2, in " in line
    assert " osem (subsets=2, post_filter=2, iterations=3)\n" in run("info", "a.zarr")[1]
