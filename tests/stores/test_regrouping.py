"""However many slabs there are, a lazy input is read a few times at most."""

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import tifffile

import daskrecon as dr
from daskrecon.jobs.steps import starting
from daskrecon.lazy.regions import LazySource
from daskrecon.stores import regrouping
from tests.twins import small_scan

FEW = small_scan(4, size=16, views=8)
COUNTS = np.tile(FEW.counts, (1, 80, 1)) + np.arange(320, dtype=np.float32)[:, None]
EXPECTED = dr.reconstruct(dr.Scan(COUNTS, FEW.geometry), "fbp", check=False).image


def by_views(log, counts=COUNTS):
    def read(view):
        with log.open("a") as file:
            file.write("x")
        return counts[view]

    frames = [da.from_delayed(dask.delayed(read)(v), counts.shape[1:], "f4") for v in range(8)]
    return da.stack(frames)


FORMS = {
    "as read": lambda counts: counts,
    "rechunked": lambda counts: counts.rechunk((-1, 16, -1)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("remote", [False, True])
def test_a_file_for_each_view_is_read_once(tmp_path, client, form, remote):
    scan = dr.Scan(form(by_views(log := tmp_path / "reads")), FEW.geometry)
    found = dr.reconstruct(scan, "fbp", client=client if remote else None, slab=32)
    np.testing.assert_array_equal(found.image, EXPECTED)
    assert len(log.read_text()) == 8


@pytest.mark.parametrize("remote", [False, True])
def test_a_large_one_goes_by_way_of_the_output(tmp_path, client, monkeypatch, remote):
    monkeypatch.setattr(regrouping, "_HELD", 1000)
    monkeypatch.setattr(regrouping, "_DEALT", 3 * COUNTS[0].nbytes)
    log, out, on = tmp_path / "reads", tmp_path / "a.zarr", client if remote else None
    found = dr.reconstruct(dr.Scan(by_views(log), FEW.geometry), "fbp", out=out, client=on, slab=32)
    np.testing.assert_array_equal(found.image, EXPECTED)
    assert (len(log.read_text()), (out / "work").exists()) == (8, False)
    bad = COUNTS.copy()
    bad[5, 200, 3] = np.nan
    with pytest.raises(dr.InputError, match=r"slice 200 has 1 NaN.*\(5, 3\)"):
        dr.reconstruct(
            dr.Scan(by_views(log, bad), FEW.geometry), out=tmp_path / "b.zarr", client=on
        )
    assert not (tmp_path / "b.zarr").exists()


def test_a_large_one_is_saved_with_one_reading(tmp_path, monkeypatch):
    monkeypatch.setattr(regrouping, "_HELD", 2 * COUNTS[0].nbytes)
    dr.Scan(by_views(log := tmp_path / "reads"), FEW.geometry).save(tmp_path / "a.zarr")
    np.testing.assert_array_equal(dr.open_scan(tmp_path / "a.zarr").counts, COUNTS)
    assert len(log.read_text()) == 8


def test_with_no_room_and_no_output_it_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(starting, "process_limit", lambda: 3 * COUNTS.nbytes)
    scan = dr.Scan(by_views(log := tmp_path / "reads"), FEW.geometry)
    with pytest.warns(dr.DataWarning, match="each slab will read much of it again; pass out="):
        dr.reconstruct(scan, "fbp", slab=32, check=False)
    assert len(log.read_text()) > 80
    monkeypatch.setattr(starting, "process_limit", lambda: COUNTS.nbytes)
    with pytest.raises(dr.InputError, match="write it to a store with out="):
        dr.reconstruct(scan, "fbp")


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("counts", data=COUNTS, chunks=(1, 320, 16), compression="gzip")


def _tiff(path):
    tifffile.imwrite(path, COUNTS, compression="zlib", rowsperstrip=320, photometric="minisblack")


@pytest.mark.parametrize(("name", "write"), [("a.h5", _hdf5), ("a.tif", _tiff)])
def test_compressed_frames_are_decoded_once(tmp_path, monkeypatch, name, write):
    write(tmp_path / name)
    known = {"geometry": FEW.geometry, "kind": "emission", "axes": "view,slice,bin"}
    scan, frames, read = dr.open_scan(tmp_path / name, **known), [], LazySource.__getitem__
    monkeypatch.setattr(
        LazySource, "__getitem__", lambda *args: frames.extend(found := read(*args)) or found
    )
    np.testing.assert_array_equal(dr.reconstruct(scan, "fbp", slab=32).image, EXPECTED)
    assert len(frames) == 8


def test_a_study_runs_a_slabs_graph_once(tmp_path):
    scan = dr.Scan(by_views(log := tmp_path / "reads", COUNTS[:, :1]), FEW.geometry)
    dr.replicate(scan, "fbp", replicates=640, check=False)
    assert len(log.read_text()) == 2 * 8


def test_slabs_that_share_little_stay_lazy_and_a_shared_layer_is_made_once(tmp_path):
    parts = [
        da.from_delayed(dask.delayed(COUNTS[:, at : at + 16].copy)(), (8, 16, 16), "f4")
        for at in range(0, 320, 16)
    ]
    counts = da.concatenate(parts, axis=1) * da.ones(16, dtype=np.float32)
    assert regrouping.regrouped(counts, 1, 16, pytest.fail, None, 1 << 30) is counts
    whole = da.from_delayed(dask.delayed(COUNTS.copy)(), COUNTS.shape, "f4").rechunk((-1, 16, -1))
    assert regrouping.regrouped(whole, 1, 16, lambda _: "read", None, 1 << 30) == "read"
    background = by_views(log := tmp_path / "reads", np.zeros((8, 1, 16), np.float32))
    dr.reconstruct(dr.Scan(counts, FEW.geometry, background=background), "fbp", slab=16)
    assert len(log.read_text()) == 8
