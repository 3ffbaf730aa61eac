"""Nothing finished is lost before its replacement is whole, and nothing of the user's ever."""

import errno
import functools
import itertools
import os
import shutil
import threading

import dask
import numpy as np
import pytest
import scipy.sparse

import daskrecon as dr
from daskrecon.plans.replicates import batches
from daskrecon.stores.arrays import StoredArray
from daskrecon.stores.location import Location
from tests.twins import assert_close, small_scan

SCAN, OTHER = small_scan(4, noise=False), small_scan(4)
OWN = dr.CustomGeometry(views=3, bins=4, size=4)
WEIGHTS = [scipy.sparse.random(12, 16, 0.5, rng=seed, dtype=np.float32) for seed in (0, 1)]


def _result(out, new):
    method = dr.MLEM(iterations=1 + new)
    return dr.reconstruct(SCAN, method, out=out, slab=2, overwrite=new, check=False).image


def _study(out, new):
    return dr.replicate(SCAN, "fbp", replicates=4 + 4 * new, out=out, slab=2, check=False).std


def _copy(out, new):
    dr.reconstruct([SCAN, OTHER][new], "fbp", check=False).save(out, overwrite=new)


def _scan(out, new):
    dr.Scan([SCAN, OTHER][new].counts, SCAN.geometry).save(out, overwrite=new)


def _matrix(out, new):
    dr.system_matrix(OWN, weights=WEIGHTS[new], store=out, overwrite=new)


# What writes the old store or the new one, and what reads either.
KINDS = {
    _result: lambda out: dr.open_result(out).image,
    _study: lambda out: dr.open_result(out).std,
    _copy: lambda out: dr.open_result(out).image,
    _scan: lambda out: np.asarray(dr.open_scan(out).counts),
    _matrix: lambda out: dr.system_matrix(store=out).to_csr().toarray(),
}
WRITES = [(Location, "write"), (Location, "write_arrays"), (Location, "move_onto")]


def fail_from(patch, first):
    """The disk is full from that write on. Gives the list of those that were tried."""
    tried = []
    for owner, name in *WRITES, (StoredArray, "__setitem__"):

        def write(*args, real=getattr(owner, name), **options):  # noqa: B008
            tried.append(args[0])
            if len(tried) > first:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return real(*args, **options)

        patch.setattr(owner, name, write)
    return tried


@pytest.mark.parametrize("write", KINDS)
def test_a_failure_at_any_write_leaves_the_old_store_or_a_whole_new_one(
    tmp_path, monkeypatch, write
):
    read, first, out = KINDS[write], tmp_path / "old.zarr", tmp_path / "out.zarr"
    write(first, False)
    (first / "notes.txt").write_text("mine")
    write(shutil.copytree(first, out), True)
    old, new, moving = read(first), read(out), 0
    assert not np.array_equal(old, new)
    for count in itertools.count():
        shutil.rmtree(out)
        shutil.copytree(first, out)
        with monkeypatch.context() as patch:
            fail_from(patch, count)
            try:
                write(out, True)
                break
            except (dr.JobError, dr.InputError) as error:
                assert "No space left" in str(error)  # noqa: PT017
        if '"moving"' in (out / "zarr.json").read_text():
            moving += 1
            with pytest.raises(dr.InputError, match="unfinished"):
                read(out)
        else:
            np.testing.assert_array_equal(read(out), old)
        write(out, True)
        np.testing.assert_array_equal(read(out), new)
        assert (out / "notes.txt").read_text() == "mine"
        assert not (out / "work").exists()
    assert count - 3 > moving > 0


@pytest.mark.parametrize("overwrite", [True, False])
def test_an_interrupted_overwrite_goes_on(tmp_path, steps, overwrite):
    out, method, options = tmp_path / "out.zarr", dr.MLEM(iterations=10), {"checkpoint_seconds": 0}
    old = dr.reconstruct(SCAN, out=out).image
    steps.clear()
    steps.limit = 7
    with pytest.raises(RuntimeError, match="power cut"):
        dr.reconstruct(SCAN, method, out=out, overwrite=True, **options)
    steps.clear()
    steps.limit = None
    np.testing.assert_array_equal(dr.reconstruct(SCAN, out=out).image, old)
    new = dr.reconstruct(SCAN, method, out=out, overwrite=overwrite, **options)
    assert len(steps) == 3
    np.testing.assert_array_equal(new.image, dr.reconstruct(SCAN, method).image)


def test_a_study_that_was_asked_too_much_gives_what_it_has(tmp_path, monkeypatch):
    scan, out, drawn, run = (
        small_scan(1, noise=False),
        tmp_path / "out.zarr",
        [],
        batches.Batches.run,
    )

    def until_tired(self, slab, replicates, trail):
        if replicates.start >= 64 + 320:
            raise RuntimeError("power cut")
        drawn.extend(replicates)
        return run(self, slab, replicates, trail)

    before = dr.replicate(scan, "fbp", replicates=64, out=out)
    expected = dr.replicate(scan, "fbp", replicates=384).std
    monkeypatch.setattr(batches.Batches, "run", until_tired)
    # On one thread, so that no batch is under way when the power goes.
    with pytest.raises(RuntimeError, match="power cut"), dask.config.set(num_workers=1):
        dr.replicate(scan, "fbp", replicates=6_400_000, out=out, checkpoint_seconds=0)
    assert before.std.any()
    assert dr.open_result(out).replicates == 64
    assert len(drawn) >= 256
    assert_close(dr.replicate(scan, "fbp", replicates=384, out=out).std, expected)
    assert sorted(drawn) == list(range(64, 384))


def test_what_is_open_gives_its_own_values_or_an_error(tmp_path):
    outs = {write: tmp_path / f"{write.__name__}.zarr" for write in KINDS}
    for write, out in outs.items():
        write(out, False)
    result, study = dr.open_result(outs[_result]), dr.open_result(outs[_study])
    scan, matrix = dr.open_scan(outs[_scan]), dr.system_matrix(store=outs[_matrix])
    loaded = dr.open_result(outs[_result])
    image = loaded.image.copy()
    for write, out in outs.items():
        write(out, True)
    for use in (
        lambda: result.image,
        lambda: result.lazy().sum().compute(),
        lambda: result.save(tmp_path / "copy.npy"),
        lambda: study.std,
        lambda: dr.reconstruct(scan),
        lambda: matrix._given.block(0, 0),
    ):
        with pytest.raises(dr.InputError, match="replaced or removed since it was opened"):
            use()
    np.testing.assert_array_equal(loaded.image, image)


def test_a_store_may_be_replaced_by_what_is_made_from_it(tmp_path):
    out = tmp_path / "out.zarr"
    first = dr.reconstruct(SCAN, dr.MLEM(iterations=2), out=out)
    more = dr.reconstruct(SCAN, dr.MLEM(iterations=3), start=first, out=out, overwrite=True)
    assert_close(more.image, dr.reconstruct(SCAN, dr.MLEM(iterations=5)).image, 1e-3)
    SCAN.save(path := tmp_path / "scan.zarr")
    dr.open_scan(path, slices="1:3").save(path, overwrite=True)
    np.testing.assert_array_equal(dr.open_scan(path).counts, SCAN.counts[:, 1:3])


def test_the_users_own_files_stay(tmp_path, monkeypatch):
    out = tmp_path / "out.zarr"
    dr.reconstruct(SCAN, out=out)
    (out / "std").mkdir()
    with pytest.raises(dr.InputError, match="holds std, which daskrecon did not write"):
        dr.reconstruct(SCAN, dr.MMSE(beta=1), out=out, overwrite=True)
    monkeypatch.setenv("DASKRECON_CACHE", str(tmp_path))
    monkeypatch.setenv("DASKRECON_CACHE_SIZE", "100kB")
    mine = tmp_path / "matrices" / "mine.zarr"
    dr.system_matrix(small_scan(size=40).geometry, store=mine)
    for size in 9, 10, 11:
        dr.reconstruct(small_scan(size=size), check=False)
    assert len(list(mine.parent.iterdir())) > 1
    assert dr.system_matrix(store=mine).geometry.bins == 40


def test_odd_paths(tmp_path):
    expected = dr.reconstruct(SCAN).image
    (tmp_path / "scratch").mkdir()
    (tmp_path / "link.zarr").symlink_to(tmp_path / "scratch")
    for out in tmp_path / "a::b" / "[1].zarr", tmp_path / "link.zarr":
        for _ in range(2):
            dr.reconstruct(SCAN, out=out, overwrite=True)
        np.testing.assert_array_equal(dr.open_result(out).image, expected)
    assert (tmp_path / "link.zarr").is_symlink()
    (tmp_path / "dangling.zarr").symlink_to(tmp_path / "unmounted")
    with pytest.raises(dr.InputError, match="a link to .*unmounted, which does not exist"):
        dr.reconstruct(SCAN, out=tmp_path / "dangling.zarr")


@pytest.mark.parametrize("write", [_result, _study])
def test_a_write_that_comes_after_its_job_changes_nothing(tmp_path, monkeypatch, write):
    """As from a worker that froze just after it had looked at the lease."""
    out, late = tmp_path / "out.zarr", []
    with monkeypatch.context() as patch:
        for owner, name in (StoredArray, "__setitem__"), (Location, "write_arrays"):

            def note(*args, real=getattr(owner, name)):  # noqa: B008
                if threading.current_thread() is not threading.main_thread():
                    late.append(functools.partial(real, *args))
                return real(*args)

            patch.setattr(owner, name, note)
        write(out, False)
    new = write(out, True)
    assert len([again() for again in late]) >= 4
    np.testing.assert_array_equal(KINDS[write](out), new)


def test_what_cannot_be_cleared_is_not_taken_for_the_new_jobs_work(tmp_path, steps, monkeypatch):
    out, steps.limit = tmp_path / "out.zarr", 1
    with pytest.raises(RuntimeError), dask.config.set(num_workers=1):
        dr.reconstruct(SCAN, dr.MLEM(iterations=1), out=out, slab=2)
    steps.limit = None
    monkeypatch.setattr(Location, "remove", lambda *args, **options: None)
    found = dr.reconstruct(SCAN, dr.MLEM(iterations=8), out=out, slab=2, overwrite=True)
    assert_close(found.image, dr.reconstruct(SCAN, dr.MLEM(iterations=8)).image)
    assert len(found.history["gap"]) == 8


def test_an_unfinished_study_keeps_its_total_and_its_slabs_unless_overwritten(tmp_path, steps):
    asked, steps.limit = {"out": tmp_path / "out.zarr", "replicates": 40}, 6
    with pytest.raises(RuntimeError):
        dr.replicate(SCAN, slab=4, **asked)
    with pytest.raises(dr.InputError, match="not shrink"):
        dr.replicate(SCAN, **asked | {"replicates": 2})
    with pytest.raises(dr.DataWarning, match="slabs of 4"):
        dr.replicate(SCAN, slab=1, **asked)
    steps.limit = None
    dr.replicate(SCAN, slab=1, overwrite=True, **asked)
    assert len(list((tmp_path / "out.zarr" / "moments").glob("*.npz"))) == 4
