"""No output, and no file beside one, replaces a file that went into it."""

import json
import os
import pickle
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile

import daskrecon as dr
from daskrecon.jobs import reconstruct
from daskrecon.plans.loading import slab_of
from daskrecon.service import submitting
from tests.files import writers as w

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.errors.DataWarning")
GEOMETRY = dr.ParallelBeam(angles=np.arange(0, 360, 30), bins=8, bin_size=4)
COUNTS = np.ones((12, 2, 8), np.float32)
QUICK = {"method": "fbp", "check": False, "overwrite": True}
BARE = "--geometry g.json --overwrite"
FRAMES = "frames.npy --frame-durations 2x60"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("g.json").write_text(json.dumps(GEOMETRY.to_json()))
    np.save("counts.npy", COUNTS)
    np.save("frames.npy", [COUNTS, COUNTS])
    np.savetxt("angles.csv", GEOMETRY.angles)
    for name in "map", "v_std":
        np.save(f"{name}.npy", np.full((2, 8, 8), 0.15))
    return tmp_path


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refuses(action):
    before = contents()
    with pytest.raises(dr.InputError, match="is the input"):
        action()
    return contents() == before


def image(**options):
    return dr.reconstruct(dr.Scan(COUNTS, GEOMETRY), **QUICK | options)


def header():
    path = w.interfile(Path("scan.hs"), np.ones((12, w.ROWS, w.BINS)), w.spect_head(12, 360, 0))
    path.write_text(path.read_text().replace("scan.raw", "v.v"))
    os.rename("scan.raw", "v.v")


def tiffs():
    os.mkdir("views")
    for at, view in enumerate(COUNTS):
        tifffile.imwrite(f"views/p{at:02}.tif", view)


def drawing_on_a_file():
    COUNTS.tofile("raw.v")
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("counts", COUNTS.shape, "f4", external=[("raw.v", 0, COUNTS.nbytes)])


def ct():
    w.ct_series(Path("ct"), np.zeros((4, 8, 8)), (-14, -14, -8), (4, 4, 4))
    sorted(Path("ct").iterdir())[2].rename("ct/slice.dcm")


CASES = [
    (None, f"reconstruct {FRAMES} {BARE} -o g.nii.gz"),
    (None, f"reconstruct {FRAMES} --geometry g.json -o g.nii"),
    (None, f"reconstruct counts.npy {BARE} --mu-map map.npy -o map.npy"),
    (None, f"reconstruct counts.npy {BARE} --start map.npy -o map.npy"),
    (None, f"reconstruct counts.npy {BARE} --support v_std.npy --method mmse -o v.npy"),
    (None, f"convert counts.npy {BARE} -o counts.npy"),
    (None, "intensity counts.npy -o counts.npy --overwrite"),
    (
        lambda: image(out="v_frame001.tif"),
        f"reconstruct {FRAMES} {BARE} --support v_frame001.tif -o v.tif",
    ),
    (header, "reconstruct scan.hs --overwrite -o v.hv"),
    (tiffs, f"reconstruct views {BARE} -o views/p03.tif"),
    (drawing_on_a_file, f"reconstruct scan.h5 {BARE} -o raw.hv"),
    (ct, f"reconstruct counts.npy {BARE} --mu-map ct --energy 140 -o ct/slice.dcm"),
    (lambda: (ct(), image(out="v.zarr")), "convert v.zarr --study ct/slice.dcm -o ct/slice.dcm"),
    (lambda: os.symlink("counts.npy", "link.npy"), f"reconstruct link.npy {BARE} -o counts.npy"),
    (lambda: os.symlink(".", "here"), f"reconstruct counts.npy {BARE} -o here/counts.npy"),
    (lambda: os.link("g.json", "p.png"), f"check counts.npy {BARE} --preview p.png"),
    (
        lambda: os.link("g.json", "p.png"),
        f"predict counts.npy {BARE} --sweep beta=1,2 --preview p.png",
    ),
    (lambda: image(out="v.zarr"), f"reconstruct counts.npy {BARE} --support v.zarr -o v.zarr"),
    (
        lambda: image(out="v.zarr"),
        f"replicate counts.npy {BARE} --truth v.zarr --replicates 2 -o v.zarr",
    ),
    (lambda: dr.Scan(COUNTS, GEOMETRY).save("s.zarr"), "convert s.zarr --overwrite -o s.zarr"),
    (
        lambda: image(out="v.zarr"),
        "regions v.zarr --rois map.npy --scan counts.npy --angles angles.csv --overwrite "
        "-o angles.csv",
    ),
]


@pytest.mark.parametrize(("prepare", "command"), CASES, ids=[each[1] for each in CASES])
def test_a_command_is_refused_before_it_starts(run, monkeypatch, prepare, command):
    if prepare:
        prepare()
    monkeypatch.setattr(reconstruct, "started", None)
    before = contents()
    status, _, errors = run(*command.split())
    assert (status, contents()) == (2, before)
    assert "is the input" in errors


@pytest.mark.parametrize(
    ("prepare", "words"),
    [
        (None, "counts.npy -o g.nii.gz"),  # without frames there is no g.json
        (None, f"{FRAMES} -o v.nii.gz"),
        (None, f"{FRAMES} -o v.hv"),
        (tiffs, "views -o views/v.npy"),
        (ct, "counts.npy --mu-map ct/slice.dcm --energy 140 -o ct/v.dcm"),
    ],
)
def test_an_earlier_output_is_still_replaced(run, prepare, words):
    if prepare:
        prepare()
    before = contents()
    for _ in range(2):
        status, _, errors = run(*f"reconstruct {words} {BARE} --iterations 1 --no-check".split())
        assert (status, "is from before" in errors) == (0, False), errors
    assert before.items() < contents().items()


def test_what_is_made_from_a_scan_remembers_its_files():
    scan = dr.open_scan("counts.npy", angles="angles.csv", bin_size=4)
    result = dr.reconstruct(scan, **QUICK)
    study = dr.replicate(scan, replicates=2, truth="map.npy", **QUICK)
    made = scan.select(0, 1), dr.open_scan(scan), pickle.loads(pickle.dumps(scan)), result, study
    for each in made:
        assert refuses(lambda each=each: each.save("counts.npy", overwrite=True))
    assert refuses(lambda: study.save("map.npy", overwrite=True))
    table = dr.measure_regions(result, np.ones((2, 8, 8), int))
    assert refuses(lambda: table.save("angles.csv", overwrite=True))
    image().save("counts.npy", overwrite=True)
    assert np.load("counts.npy").shape == (2, 8, 8)


def test_a_scan_knows_the_files_behind_its_arrays():
    stored = image(out="v.zarr")
    stored.save("v.nii")
    for out, counts, support in (
        ("v.zarr", COUNTS, stored),
        ("v.nii", COUNTS, nibabel.load("v.nii")),
        ("counts.npy", np.load("counts.npy", mmap_mode="r"), None),
    ):
        scan = dr.Scan(counts, GEOMETRY, support=support)
        assert refuses(lambda scan=scan, out=out: dr.reconstruct(scan, out=out, overwrite=True))


def test_a_store_is_not_replaced_by_a_part_or_by_another_scan():
    frames = dr.reconstruct(
        dr.open_scan("frames.npy", geometry=GEOMETRY, frame_durations="2x60"), out="v.zarr", **QUICK
    )
    assert refuses(lambda: frames.frame(0).save("v.zarr", overwrite=True))
    dr.Scan(COUNTS, GEOMETRY).save("randoms.zarr")
    scan = dr.open_scan("counts.npy", geometry=GEOMETRY, background="randoms.zarr")
    assert refuses(lambda: scan.save("randoms.zarr", overwrite=True))


def test_a_detached_job_is_refused_before_it_connects(monkeypatch):
    monkeypatch.setattr(submitting, "Access", None)
    scan = dr.open_scan("frames.npy", geometry="g.json", frame_durations="2x60")
    assert refuses(lambda: dr.submit(scan, out="g.nii.gz", **QUICK))


def test_a_batch_keeps_the_inputs_of_all_its_jobs():
    np.save("counts_r.npy", COUNTS)
    inputs, before = ["counts.npy", "counts_r.npy"], contents()
    table = dr.reconstruct_batch(inputs, out="{name}_r.npy", angles="angles.csv", **QUICK)
    assert [row["status"] for row in table] == ["failed", "done"]
    assert "is the input" in table[0]["message"]
    assert before.items() < contents().items()
    assert refuses(lambda: table.save("angles.csv", overwrite=True))
    (row,) = dr.reconstruct_batch(inputs[:1], out="{name}_r.npy", background="{name}_r.npy")
    assert "is the input" in row["message"]


def test_the_names_go_into_no_store_and_no_task():
    Path("g.json").rename("doe_jane.json")
    scan = dr.open_scan("counts.npy", geometry="doe_jane.json")
    scan.save("scan.zarr")
    dr.reconstruct(scan, out="v.zarr", **QUICK)
    assert b"doe_jane" in pickle.dumps(scan)
    assert b"doe_jane" not in pickle.dumps(slab_of(None, scan, range(1)))
    assert not any(b"doe_jane" in each for each in contents().values())
