"""Each format of list, written here as its makers describe it, gives the events that went in."""

import h5py
import numpy as np
import petsird
import pytest
import scipy.io

import daskrecon as dr
from daskrecon.files.arrays import npz
from daskrecon.files.list_mode import event_arrays
from tests.files.lists import SCANNER, as_arrays, events, write_gate, write_petlink, write_petsird
from tests.twins import assert_close

FORMATS = {
    "siemens": (write_petlink, "list.l.hdr", {"geometry": SCANNER}),
    "gate": (write_gate, "list.root", {"geometry": SCANNER}),
    "petsird": (write_petsird, "list.petsird", {}),
}


@pytest.mark.parametrize("name", FORMATS)
def test_the_events_and_their_times_come_back_and_a_wrong_sign_is_noticed(tmp_path, name):
    write, file, options = FORMATS[name]
    scan = dr.open_scan(write(tmp_path / file), time_range="2:7", **options)
    columns = events()
    if name == "petsird":
        order = np.arange(192).reshape(48, 4).T.ravel()
        np.testing.assert_allclose(
            scan.geometry.crystal_positions()[order], SCANNER.crystal_positions(), atol=1e-3
        )
        columns = columns | {end: order[columns[end]] for end in ("first", "second")}
    expected = dr.open_scan(columns, events=True, geometry=scan.geometry, time_range="2:7")
    # A time of flight in seconds, beside a time of several, is rounded to a femtosecond.
    assert abs(scan.counts - expected.counts).sum() <= 2 * (name == "gate")
    assert rms_of_randoms(scan, expected) < 0.02
    assert "time" not in [each.cause for each in dr.check(scan)]
    flipped = dr.check(write(tmp_path / f"other-{file}", sign=-1), **options)
    assert "time" in [each.cause for each in flipped]


def rms_of_randoms(*scans):
    one, other = (np.asarray(each.correction("randoms").counts) for each in scans)
    return np.linalg.norm(one - other) / np.linalg.norm(other)


def test_petsirds_efficiencies_are_those_of_its_own_package(tmp_path):
    from petsird.helpers import get_detection_efficiency

    rng = np.random.default_rng(0)
    groups = [
        [(one - other) % 3 if 14 < one - other < 34 else -1 for other in range(one + 1)]
        for one in range(48)
    ]
    tables = [
        petsird.ModulePairEfficiencies(values=rng.uniform(0.5, 1, (8, 8)).tolist(), sgid=at)
        for at in range(3)
    ]
    given = petsird.DetectionEfficiencies(
        calibration_factor=3.0,
        detection_bin_efficiencies=[rng.uniform(0.5, 1, 384).tolist()],
        module_pair_sgidlut=[[groups]],
        module_pair_efficiencies_vectors=[[tables]],
    )
    scan = dr.open_scan(path := write_petsird(tmp_path / "list.petsird", efficiencies=given))
    with path.open("rb") as file:
        scanner = petsird.BinaryPETSIRDReader(file).read_header().scanner
    found = np.asarray(scan.correction("normalization").counts)
    for first, second in (100, 3), (190, 101), (77, 2), (60, 5):
        bins = [(2 * first + a, 2 * second + b) for a, b in np.ndindex(2, 2)]
        expected = sum(get_detection_efficiency(scanner, (0, 0), *each) for each in bins)
        place = scan.geometry.locate(np.array(first), np.array(second))
        assert found[place.view, place.row, place.bin] == pytest.approx(expected, rel=1e-5)


def test_siemens_words_can_be_added_up_into_a_coarser_sinogram(tmp_path):
    coarse = SCANNER.without_time().replace(span=3, mashing=2)
    found = dr.open_scan(write_petlink(tmp_path / "list.l.hdr"), geometry=coarse)
    assert_close(found.counts, as_arrays(coarse).counts)


@pytest.mark.parametrize("name", FORMATS)
def test_a_list_that_is_cut_short_says_so(tmp_path, name):
    write, file, options = FORMATS[name]
    whole = dr.open_scan(path := write(tmp_path / file), **options).counts.sum()
    data = path.with_suffix("") if name == "siemens" else path
    data.write_bytes(data.read_bytes()[: data.stat().st_size * 3 // 4 + 1])
    if name == "gate":
        with pytest.raises(dr.InputError, match="damaged or truncated"):
            dr.open_scan(path, **options)
        return
    for _ in "sorted", "from the cache":
        with pytest.warns(dr.DataWarning, match="cut short"):
            assert 0 < dr.open_scan(path, **options).counts.sum() / whole < 0.8


def test_crystals_beyond_the_scanner_are_refused(tmp_path):
    beyond = write_petlink(tmp_path / "list.l.hdr", words=[1 << 30 | 9 * 16 * 24 * 26])
    for path in beyond, write_gate(tmp_path / "list.root", scale=1.5):
        with pytest.raises(dr.InputError, match="crystals beyond its scanner"):
            dr.open_scan(path, geometry=SCANNER)
    with pytest.raises(dr.InputError, match="does not describe its scanner"):
        dr.open_scan(tmp_path / "list.root")


@pytest.mark.slow
def test_arrays_come_from_any_container_and_long_ones_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(npz, "LARGEST_AXIS", 0)
    monkeypatch.setattr(event_arrays, "_AT_ONCE", 1000)
    np.savez(tmp_path / "a.npz", **events())
    np.save(tmp_path / "a.npy", np.column_stack([*events().values()]))
    scipy.io.savemat(tmp_path / "a.mat", events())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(events() | {"delayed": events()["delayed"].astype(np.uint8)})
    columns = np.column_stack([*events().values()])[:, ::-1]
    np.savetxt(
        tmp_path / "a.csv",
        columns,
        delimiter=",",
        header="delayed,time,TOF,second,first",
        comments="",
    )
    expected = as_arrays(SCANNER)
    for suffix in "npz", "npy", "mat", "h5", "csv":
        found = dr.open_scan(tmp_path / f"a.{suffix}", events=True, geometry=SCANNER)
        np.testing.assert_array_equal(found.counts, expected.counts)
        assert_close(found.layers["background"], expected.layers["background"])
