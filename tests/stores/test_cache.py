"""The cache is private, keeps what is in use, makes room in time, and touches only its own."""

import errno
import fcntl
import os
import pickle
import shutil
import stat
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.files.base import file_identity
from daskrecon.files.list_mode import event_arrays
from daskrecon.files.list_mode.event_arrays import EventArrays
from daskrecon.folders import cache_folder
from daskrecon.service import staging
from daskrecon.stores import caches
from daskrecon.stores.location import Location
from daskrecon.stores.root import write_root
from tests.files.test_lists import SCANNER as TIMED
from tests.files.test_lists import write_petlink

SCANNER = dr.DetectorCylinder(detectors=24, rings=2, radius=120, ring_spacing=8, bins=12, size=8)
EVENTS = 50_000  # 400 kB when sorted
LONG_AGO = 10**9, 10**9
# Holds what it is told to, says so, and waits to be killed.
HOLDER = """
import sys
from pathlib import Path
from daskrecon.stores import caches
from daskrecon.stores import cache_locks as holds
hold = holds.Hold.on(Path(sys.argv[1]))
with caches.drafted(Path(sys.argv[1]).parent) as (draft, own):
    (draft / "0").write_bytes(b"events")
    print(draft, flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty one with room for one list, in which new files would be open to all."""
    import daskrecon.kernels.pet.event_lists  # noqa: F401  (so that its kernel stays in the usual one)

    monkeypatch.setenv("DASKRECON_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("DASKRECON_CACHE_SIZE", "600kB")
    before = os.umask(0o022)
    yield tmp_path / "cache"
    os.umask(before)


def listed(seed=0, **options):
    rng = np.random.default_rng(seed)
    first = rng.integers(24, size=EVENTS)
    events = {"first": first, "second": (first + 12 + rng.integers(-2, 3, EVENTS)) % 24}
    return dr.open_scan(events, events=True, geometry=SCANNER, **options)


def entry_of(scan):
    return cache_folder("events") / os.path.basename(scan.lists[0].location.url)


def is_private(path):
    return stat.S_IMODE(path.stat().st_mode) & 0o077 == 0


def before_each_batch(monkeypatch, action):
    batches = EventArrays.batches

    def watched(self, *args):
        for batch in batches(self, *args):
            action()
            yield batch

    monkeypatch.setattr(event_arrays, "_AT_ONCE", EVENTS // 10)
    monkeypatch.setattr(EventArrays, "batches", watched)


@pytest.mark.parametrize(
    "kept", [lambda scan: scan, lambda scan: scan.counts, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_list_is_evicted_only_once_nothing_can_read_it(kept):
    entry, user = entry_of(listed()), kept(listed())
    listed(1)
    assert np.asarray(getattr(user, "counts", user)).sum() == EVENTS
    del user
    listed(2)
    assert not entry.exists()


def test_a_finished_job_lets_go_of_its_list():
    entry = entry_of(scan := listed())
    result = dr.reconstruct(scan, dr.MLEM(iterations=1), check=False)
    assert caches.is_in_use(entry)
    del scan
    assert not caches.is_in_use(entry)
    assert result.image.any()


def test_another_process_keeps_its_list_and_its_sort_until_it_is_killed():
    entry = entry_of(listed())
    command = [sys.executable, "-c", HOLDER, entry]
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as other:
        draft = entry.parent / other.stdout.readline().strip()
        for each in draft / "0", draft:
            os.utime(each, LONG_AGO)
        listed(1)
        assert (entry.exists(), draft.exists(), is_private(draft)) == (True, True, True)
        other.kill()
    listed(2)
    assert (entry.exists(), draft.exists()) == (False, False)


def test_without_locks_only_what_has_long_been_idle_goes(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    recent, idle, held = entry_of(listed(0)), entry_of(listed(1)), entry_of(scan := listed(2))
    for entry in idle, held:
        for path in entry, *entry.rglob("*"):
            os.utime(path, LONG_AGO)
    listed(3)
    assert [each.exists() for each in (recent, idle, held)] == [True, False, True]
    assert scan.counts.sum() == EVENTS


@pytest.mark.parametrize(("limit", "disk"), [("600kB", 10**9), ("1GB", 600_000)])
def test_room_is_made_while_a_sort_grows_and_not_before_it_is_needed(
    cache, monkeypatch, limit, disk
):
    monkeypatch.setenv("DASKRECON_CACHE_SIZE", limit)
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: SimpleNamespace(free=disk - caches.bytes_in(cache))
    )
    old, seen = entry_of(listed()), []
    before_each_batch(monkeypatch, lambda: seen.append((old.exists(), caches.bytes_in(cache))))
    listed(1)
    assert (seen[0][0], seen[-1][0]) == (True, False)
    assert max(size for _, size in seen) <= 600_000


def test_a_list_that_two_jobs_sort_at_once_is_kept_for_both(cache, monkeypatch):
    others = []

    def sort_it_too():
        if not others:
            others.append(None)
            others.append(listed())

    before_each_batch(monkeypatch, sort_it_too)
    scan = listed()
    assert [*(cache / "events").iterdir()] == [entry_of(scan)]
    others.clear()
    assert not caches.remove_unused(entry_of(scan))


def test_what_derives_from_a_patient_is_private_even_from_an_earlier_release(cache):
    old_list, old_map = cache / f"events/{'a' * 24}.zarr", cache / f"sensitivities/{'b' * 24}.npz"
    write_root(Location.of(old_list), "list of events", {})
    Location.of(old_map).write_arrays({"values": np.ones(3)})
    assert (is_private(old_list), is_private(old_map)) == (False, False)
    dr.reconstruct(listed(mu_map=np.full((3, 8, 8), 0.096)), dr.MLEM(iterations=1), check=False)
    for kind in "events", "sensitivities":
        assert [*map(is_private, (cache / kind).iterdir())] == [True, True]


def test_a_folder_to_sort_into_stays_the_users_own(tmp_path):
    folder = tmp_path / "shared"
    (killed := folder / ".k1lled_0.partial").mkdir(parents=True)
    (running := folder / ".runn1ng0.partial").mkdir()
    (notes := folder / ".my_notes.partial").mkdir()
    for file in killed / "3", running / "3", notes / "3.txt":
        file.write_text("text")
    for path in killed / "3", killed, notes / "3.txt", notes:
        os.utime(path, LONG_AGO)
    write_root(Location.of(result := folder / f"{'c' * 24}.zarr"), "result", {})
    entries = [folder / entry_of(listed(seed, sort_into=folder)).name for seed in (0, 1)]
    assert {*folder.iterdir()} == {running, notes, result, *entries}
    assert [*map(is_private, (folder, notes, result, *entries))] == [False] * 3 + [True] * 2


def test_users_who_share_a_folder_have_their_own_entries_of_the_same_job(monkeypatch):
    own = listed().lists[0]
    monkeypatch.setattr(os, "getuid", lambda: 54321)
    other = listed().lists[0]
    assert other.location != own.location
    assert other.digest == own.digest


@pytest.mark.parametrize("is_same_user", [True, False])
def test_a_staged_copy_is_private_unless_the_workers_are_another_user(tmp_path, is_same_user):
    place = tmp_path / "out.input.zarr"

    def everywhere(probe):
        return [probe() if is_same_user or not is_private(place) else "node"]

    scan = dr.Scan(np.ones((4, 4)), dr.ParallelBeam(angles=[0, 45, 90, 135], bins=4))
    staging.stage(SimpleNamespace(everywhere=everywhere), scan, None, Location.of(place))
    assert is_private(place) == is_same_user


def test_a_file_is_known_by_all_of_its_content_alone(tmp_path):
    (first := tmp_path / "a").write_bytes(content := bytes(1 << 20))
    (second := tmp_path / "b").write_bytes(content)
    os.utime(second, LONG_AGO)
    assert (known := file_identity(second)) == file_identity(first)
    second.write_bytes(content[:700_000] + b"1" + content[700_001:])
    os.utime(second, LONG_AGO)
    assert file_identity(second) != known


def test_a_list_under_another_name_is_the_same_job_and_a_mended_one_is_not(tmp_path):
    def opened(name, prompts):
        words = [4 << 29, *[1 << 30 | 13] * prompts, *[0xA0000007] * (40_000 - prompts)]
        write_petlink(tmp_path / f"{name}.l.hdr", words=words)
        os.utime(tmp_path / f"{name}.l", LONG_AGO if name == "a" else None)
        return dr.open_scan(tmp_path / f"{name}.l.hdr", geometry=TIMED).lists[0]

    first, copy, mended = opened("a", 40_000), opened("b", 40_000), opened("a", 30_000)
    assert (copy.location, copy.digest) == (first.location, first.digest)
    assert (first.total(), mended.total()) == (40_000, 30_000)


def test_the_command_shows_the_cache_and_clears_only_our_unused_entries(run, cache, monkeypatch):
    monkeypatch.setenv("DASKRECON_CACHE_SIZE", "2MB")
    unused, used = entry_of(listed(0)), entry_of(scan := listed(1))
    caches.cached_array("sensitivities", "key", lambda: np.ones(3))
    write_root(Location.of(cache / f"matrices/{'d' * 24}.zarr"), "matrix", {"disk_bytes": 1})
    write_root(Location.of(cache / f"matrices/{'e' * 24}.zarr"), "matrix", {})
    own = "events/mine.zarr/views", f"events/{'f' * 24}.zarr/notes", "curves/a.npz", "notes"
    for name in *own, f"kernels/{'0' * 16}/a.nbc", f"kernels/{'1' * 16}/a.py":
        Location.of(cache / name).write(b"text")

    def counts(*flags):
        status, printed, _ = run("cache", *flags)
        assert (status, str(cache) in printed, "2 MB" in printed) == (0, True, True)
        rows = {line.split()[0]: line.split() for line in printed.splitlines() if line}
        assert rows["events"][4] == "1"  # in use
        return [int(rows[kind][1]) for kind in caches.KINDS]

    assert counts() == [2, 1, 0, 1, 1]
    assert counts("--clear") == [1, 0, 0, 0, 0]
    assert (unused.exists(), used.exists(), scan.counts.sum()) == (False, True, EVENTS)
    for name in *own, f"matrices/{'e' * 24}.zarr", f"kernels/{'1' * 16}":
        assert (cache / name).exists()


def test_a_worker_of_another_user_says_why_it_cannot_read_and_harms_nothing(monkeypatch):
    def denied(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    scan = listed()
    monkeypatch.setattr(Location, "read_arrays", denied)
    with pytest.raises(dr.InputError, match="private to the user"):
        scan.lists[0].counted(0)
    assert (entry_of(scan) / "zarr.json").exists()
