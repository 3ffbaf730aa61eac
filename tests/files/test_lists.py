"""Each format of list, written here as its makers describe it, gives the events that went in."""

import functools

import h5py
import numpy as np
import petsird
import pytest
import scipy.io
import uproot

import daskrecon as dr
from daskrecon.files import event_arrays, npz
from tests.scanners.cylinders import TIMING, cylinder
from tests.scanners.photons import MM_PER_PS, coincidences, in_rod, picked
from tests.twins import assert_close

SCANNER = cylinder(detectors=48, bins=26, rings=4, ring_spacing=16, size=18, **TIMING)
SPOT = 35, -20


@functools.cache
def events():
    found = coincidences(SCANNER, in_rod(40_000, 8, 64, SPOT))[0]
    return found | {"delayed": np.arange(len(found["tof"])) % 20 == 0}


def as_arrays(geometry, **options):
    return dr.open_scan(events(), events=True, geometry=geometry, **options)


def write_petlink(path, *, words=None, sign=1, **keys):
    """Segments lie as 0, -1, +1, and time bins as 0, +1, -1, with + towards the first detector."""
    found, pairs = [], SCANNER.detector_pairs[:, 0]
    bins = {
        tuple(pair): place
        for place, pair in zip(np.ndindex(24, 26), pairs.reshape(-1, 2), strict=True)
    }
    planes = [(d, a) for d in (0, -1, 1, -2, 2, -3, 3) for a in range(4 - abs(d))]
    for first, second, tof, time, delayed in zip(*events().values(), strict=True):
        if (first % 48, second % 48) not in bins:
            first, second, tof = second, first, -tof
        view, index = bins[first % 48, second % 48]
        plane = planes.index((second // 48 - first // 48, min(first, second) // 48))
        late = sign * round(tof * MM_PER_PS / 25)
        address = (((2 * abs(late) - (late > 0)) * 16 + plane) * 24 + view) * 26 + index
        found += [4 << 29 | int(1000 * time), 0xA0000007, 0xE0000001]
        found += [(not delayed) << 30 | address] * (abs(late) <= 4)
    np.array(found if words is None else words, "<u4").tofile(path.with_suffix(""))
    lines = {
        "!originating system": 9999,
        "%SMS-MI header name space": "PETLINK bin address",
        "name of data file": path.stem,
        "!type of data": "PET",
        "data format": "CoincidenceList",
        "number of rings": 4,
        "%number of TOF time bins": 9,
        "%total listmode word counts": len(found if words is None else words),
        "%axial compression": 1,
        "%maximum ring difference": 3,
        "%number of projections": 26,
        "%number of views": 24,
    }
    path.write_text("!INTERFILE:=\n" + "".join(f"{k}:={v}\n" for k, v in (lines | keys).items()))
    return path


def write_gate(path, *, sign=1, scale=1):
    """Photon 1 is the earlier one."""
    found, positions = events(), SCANNER.crystal_positions() * scale
    swaps, rng = found["tof"] * sign < 0, np.random.default_rng(0)
    fields = {"time1": found["time"], "time2": found["time"] + abs(found["tof"]) * 1e-12}
    for end, (one, other) in enumerate([("first", "second"), ("second", "first")], 1):
        hits = positions[np.where(swaps, found[other], found[one])] + rng.uniform(
            -4, 4, (len(swaps), 3)
        )
        fields |= {f"globalPos{axis}{end}": each for axis, each in zip("XYZ", hits.T, strict=True)}
    with uproot.recreate(path) as file:
        for name, kept in ("Coincidences", ~found["delayed"]), ("delay", found["delayed"]):
            file.mktree(name, dict.fromkeys(fields, float)).extend(picked(fields, kept))
    return path


def moved(x, y, z, turn=0.0):
    rows = [[np.cos(turn), -np.sin(turn), 0, x], [np.sin(turn), np.cos(turn), 0, y], [0, 0, 1, z]]
    return petsird.RigidTransformation(matrix=np.array(rows, np.float32))


def write_petsird(path, *, sign=1, efficiencies=None):
    """48 modules of four crystals, with two energy bins. Positive is towards the second."""
    corners = [
        petsird.Coordinate(c=np.array(each, np.float32) - 0.5) for each in np.ndindex(2, 2, 2)
    ]
    crystals = petsird.ReplicatedObject(
        object=petsird.SolidVolume(shape=petsird.BoxShape(corners=corners), material_id=0),
        transforms=[moved(0, -120, z) for z in (-24, -8, 8, 24)],
    )
    modules = petsird.ReplicatedObject(
        object=petsird.DetectorModule(detecting_elements=crystals),
        transforms=[moved(0, 0, 0, 2 * np.pi * at / 48) for at in range(48)],
    )
    scanner = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[modules]),
        tof_bin_edges=[[petsird.BinEdges(edges=np.linspace(-112.5, 112.5, 10, dtype=np.float32))]],
        tof_resolution=[[45.0]],
        event_energy_bin_edges=[petsird.BinEdges(edges=np.array([425, 500, 650], np.float32))],
        detection_efficiencies=efficiencies or petsird.DetectionEfficiencies(),
    )
    lists = [([], []) for _ in range(10)]
    for at, (*ends, tof, time, delayed) in enumerate(zip(*events().values(), strict=True)):
        bins = [at % 2 + 2 * (int(end) // 48 + 4 * (int(end) % 48)) for end in ends]
        towards_second = -sign * tof * MM_PER_PS * (1 if bins[0] > bins[1] else -1)
        index = int(np.clip(round(towards_second / 25) + 4, 0, 8))
        event = petsird.CoincidenceEvent(detection_bins=sorted(bins)[::-1], tof_idx=index)
        lists[int(time)][int(delayed)].append(event)
    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(petsird.Header(scanner=scanner))
        writer.write_time_blocks(
            petsird.TimeBlock.EventTimeBlock(
                petsird.EventTimeBlock(
                    time_interval=petsird.TimeInterval(start=1000 * at, stop=1000 * at + 1000),
                    prompt_events=[[prompts]],
                    delayed_events=[[delayed]],
                )
            )
            for at, (prompts, delayed) in enumerate(lists)
        )
    return path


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
