"""Storage that fails for a moment, or for longer."""

import builtins
import errno
import io
import os
import random
import threading

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.lazy import retrying
from daskrecon.stores import lease
from daskrecon.stores.location import Location
from tests.twins import small_scan

SCAN, METHOD = small_scan(6), dr.MLEM(iterations=6)


@pytest.fixture
def storage(tmp_path, monkeypatch):
    """Each use of a file in `tmp_path` gives a stale handle if `storage.fails()` says so."""

    class Storage:
        fails, failures = staticmethod(lambda: False), 0

    def guarded(real):
        def use(path, *args, **options):
            if str(path).startswith(str(tmp_path)) and Storage.fails():
                Storage.failures += 1
                raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
            return real(path, *args, **options)

        return use

    for owner, name in (builtins, "open"), (io, "open"), (os, "listdir"), (os, "replace"):
        monkeypatch.setattr(owner, name, guarded(getattr(owner, name)))
    monkeypatch.setattr(retrying, "_FIRST_PAUSE", 0.001)
    return Storage


def _jobs(scan, folder):
    options = {"slab": 2, "checkpoint_seconds": 0, "overwrite": True}
    return [
        dr.reconstruct(scan, METHOD, out=folder and folder / "a.zarr", **options).image,
        dr.reconstruct(
            scan, METHOD, out=folder and folder / "a.zarr", plan="blockwise", **options
        ).image,
        dr.replicate(scan, METHOD, replicates=40, out=folder and folder / "b.zarr", **options).std,
    ]


@pytest.mark.parametrize("name", ["scan.zarr", "scan.npy"])
def test_one_use_in_five_may_fail(tmp_path, storage, name):
    SCAN.save(tmp_path / name)
    scan, chance = dr.open_scan(tmp_path / name, geometry=SCAN.geometry), random.Random(0)
    expected = _jobs(scan, None)
    storage.fails = lambda: chance.random() < 0.2
    for found, wanted in zip(_jobs(scan, tmp_path), expected, strict=True):
        np.testing.assert_array_equal(found, wanted)
    assert storage.failures > 50


@pytest.mark.parametrize("plan", ["slabs", "blockwise"])
def test_after_an_outage_the_same_call_goes_on(tmp_path, storage, monkeypatch, steps, plan):
    monkeypatch.setattr(retrying, "PATIENCE_SECONDS", 0.05)
    options = {"out": tmp_path / "a.zarr", "plan": plan, "checkpoint_seconds": 0, "slab": 6}
    storage.fails = lambda: len(steps) >= 5
    before = set(threading.enumerate())
    with pytest.raises(dr.JobError, match="cannot be reached: .*Stale file handle") as caught:
        dr.reconstruct(SCAN, METHOD, **options)
    assert caught.type is dr.JobError
    assert not [
        each for each in set(threading.enumerate()) - before if each.name.startswith("daskrecon")
    ]
    storage.fails = lambda: False
    assert not lease.latest(Location.of(options["out"]))[1].get("released")
    steps.clear()
    found = dr.reconstruct(SCAN, METHOD, **options).image
    assert len(steps) == 2
    np.testing.assert_array_equal(found, dr.reconstruct(SCAN, METHOD, slab=6, plan=plan).image)


def test_a_lasting_fault_is_not_tried_again():
    tries = []

    def full():
        tries.append(1)
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        retrying.patiently("here", full)
    assert len(tries) == 1


def test_a_lease_that_a_living_process_could_not_give_up_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.3)
    holder = lease.Lease(store := Location.of(tmp_path / "a.zarr"))
    parent = lease.psutil.Process().parent()
    holder._status |= {"pid": parent.pid, "started": parent.create_time()}
    holder._write()
    assert lease.is_held(store)
    holder._stop.set()
    holder._thread.join()
    assert not lease.is_held(store)
