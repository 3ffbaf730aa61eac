"""Lists of events in each container, longer than an axis of a scan may be."""

import dask.array
import h5py
import numpy as np
import pytest
import scipy.io

import daskrecon as dr
from daskrecon.files.list_mode.event_arrays import EventArrays
from daskrecon.opening import inputs
from daskrecon.opening.options import ScanOptions
from daskrecon.scanners.pairs.events import Remarks
from tests.files import writers as w
from tests.files.test_limits import LITTLE, within

NAMES = "first", "second", "tof", "time", "delayed"
SCANNER = dr.DetectorCylinder(detectors=16, rings=1, radius=50, ring_spacing=4, bins=8)
LONG = (1 << 20) + 7


def table_of(count):
    at = np.arange(count)
    return np.column_stack([at % 8, at % 8 + 8, 0 * at, at / 1024, at % 5 == 0]).astype("f4")


def records(table):
    types = "u2", ">i4", "f4", "f8", "?"
    return np.rec.fromarrays(table.T, list(zip(NAMES, types, strict=True)))


def named(table):
    return dict(zip(NAMES, table.T, strict=True))


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "table.npy": np.save,
    "columns.npy": lambda path, table: np.save(path, np.asfortranarray(table)),
    "records.npy": lambda path, table: np.save(path, records(table)),
    "table.npz": np.savez,
    "named.npz": lambda path, table: np.savez(path, **named(table)),
    "records.npz": lambda path, table: np.savez(path, events=records(table)),
    "table.h5": lambda path, table: hdf5(path, events=table),
    "records.h5": lambda path, table: hdf5(path, events=records(table)),
    "group.h5": lambda path, table: hdf5(path, **{f"a/{n}": v for n, v in named(table).items()}),
    "table.mat": lambda path, table: scipy.io.savemat(path, {"events": table}),
    "structure.mat": lambda path, table: scipy.io.savemat(path, {"events": named(table)}),
    "table-7.3.mat": lambda path, table: w.matlab_73(path, events=table),
    "named-7.3.mat": lambda path, table: w.matlab_73(path, **named(table)),
}


def batches_in(path, **options):
    reading = inputs.read(path, ScanOptions(events=True, geometry=SCANNER, **options))
    events = reading.events[0] if reading.events else EventArrays(reading.counts)
    return list(events.batches(SCANNER, Remarks()))


def check(batches, table):
    prompts = table[table[:, 4] == 0]
    assert np.array_equal(np.concatenate([each.view for each in batches]), prompts[:, 0])
    times = np.concatenate([each.time for each in batches])
    assert np.abs(times - 1000.0 * prompts[:, 3].astype(float)).max() <= 1
    assert sum(each.delayed.shape[1] for each in batches) == len(table) - len(prompts)


@pytest.mark.parametrize("name", WRITERS)
def test_a_long_list_comes_back_from_each_container(tmp_path, name):
    WRITERS[name](tmp_path / name, table := table_of(LONG))
    check(batches_in(tmp_path / name), table)


@pytest.mark.parametrize("name", ["table.npy", "table.npz", "table.h5", "table-7.3.mat"])
def test_a_long_table_stays_in_its_file(tmp_path, name):
    WRITERS[name](tmp_path / name, table_of(LONG))

    with within(LITTLE):
        counts = inputs.read(tmp_path / name, ScanOptions(events=True)).counts
    assert isinstance(counts, dask.array.Array)
    assert counts.shape == (LONG, 5)


def test_one_of_several_lists_is_picked_by_name(tmp_path):
    lists = {"early": records(table_of(9)), "late": records(table_of(20))}
    np.savez_compressed(path := tmp_path / "a.npz", **lists)
    with pytest.raises(dr.InputError, match="lists early, late; name one with --dataset"):
        batches_in(path)
    check(batches_in(path, dataset="late"), table_of(20))


@pytest.mark.parametrize(
    ("third", "message"), [(("energy", "f4"), "energy"), (("time", object), "real numbers")]
)
def test_no_field_is_passed_over_or_unpickled(tmp_path, third, message):
    np.save(tmp_path / "a.npy", np.zeros(3, [("first", "i4"), ("second", "i4"), third]))
    with pytest.raises(dr.InputError, match=message):
        batches_in(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("first,second,tof,time", "1,9,-250,1.5"),
        (",first,second,tof,time", "0,1,9,-250,1.5"),
        ("Time [ms],First,Second,TOF_ns", "1500,1,9,-0.25"),
        ("first,second,tof,time\n-,-,ps,us", "1,9,-250,1500000"),
    ],
)
def test_a_heading_may_state_units(tmp_path, heading, row):
    (path := tmp_path / "a.csv").write_text(f"{heading}\n{row}\n")
    options = ScanOptions(events=True, geometry=SCANNER)
    (columns,) = inputs.read(path, options).events[0]._chunks()
    assert columns == pytest.approx({"first": 1, "second": 9, "tof": -250, "time": 1.5})
    path.write_text("first,second,tof (mm)\n1,9,30\n")
    with pytest.raises(dr.InputError, match=r"tof \(mm\)"):
        inputs.read(path, options)
