"""Lists as simulators and scanners leave them: in several files, and with delayed events apart."""

import numpy as np
import petsird
import pytest

import daskrecon as dr
from tests.files.lists import SCANNER, as_arrays, events, write_gate, write_petlink, write_petsird
from tests.scanners.cylinders import cylinder, write_siemens
from tests.scanners.photons import picked
from tests.twins import assert_close, rms

TIME = "%study time (hh:mm:ss GMT+00:00)"


def randoms(scan):
    return np.asarray(scan.correction("randoms").counts)


def assert_same(scan, expected):
    # A time of flight in seconds, beside a time of several, is rounded to a femtosecond.
    assert abs(scan.counts - expected.counts).sum() <= 2
    assert rms(randoms(scan), randoms(expected)) < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {"renamed": "PostPosition_{0}{1}"},
        {"renamed": "PostPosition{1}_{0}", "trees": ("coincidences", "Delayed")},
        {"trees": ("finalCoinc", "delayedCoincidences")},
    ],
)
def test_gates_trees_are_known_by_their_branches(tmp_path, options):
    scan = dr.open_scan(
        write_gate(tmp_path / "a.root", **options), geometry=SCANNER, time_range="2:7"
    )
    assert_same(scan, as_arrays(SCANNER, time_range="2:7"))


def test_gates_delayed_events_are_found_beside_the_prompts(tmp_path):
    prompts = write_gate(tmp_path / "run.v2.Coincidences.root", trees=("tree", None))
    write_gate(tmp_path / "run.delay.root", picked(events(), slice(99)), trees=(None, "tree"))
    assert "randoms" not in dr.open_scan(prompts, geometry=SCANNER).corrections
    delayed = write_gate(tmp_path / "run.v2.delay.root", trees=(None, "tree"))
    for source in prompts, [delayed, prompts]:
        assert_same(dr.open_scan(source, geometry=SCANNER), as_arrays(SCANNER))
    with pytest.raises(dr.InputError, match="delayed events alone"):
        dr.open_scan(delayed, geometry=SCANNER)
    own = dr.open_scan(prompts, geometry=SCANNER, background=0.5)
    assert np.all(own.layer("background") == 0.5)
    both = dr.open_scan(prompts, geometry=SCANNER, background=0.5, randoms="auto")
    assert_close(both.layer("background")[..., 0], randoms(as_arrays(SCANNER))[..., 0] + 0.5)


def part(start, stop, from_zero=False):
    found = picked(events(), (events()["time"] >= start) & (events()["time"] < stop))
    return found | {"time": found["time"] - start * from_zero}


def write_npz(path, columns):
    np.savez(path, **columns)
    return path


PARTS = {
    "root": (lambda path, a, b: write_gate(path, part(a, b)), {"geometry": SCANNER}),
    "petsird": (lambda path, a, b: write_petsird(path, part(a, b)), {}),
    "npz": (lambda path, a, b: write_npz(path, part(a, b)), {"geometry": SCANNER, "events": True}),
    "l.hdr": (
        lambda path, a, b: write_petlink(path, part(a, b, True), **{TIME: f"10:00:0{a}"}),
        {"geometry": SCANNER},
    ),
}


@pytest.mark.parametrize("suffix", PARTS)
def test_a_list_in_several_files_is_one_scan(tmp_path, suffix):
    write, options = PARTS[suffix]
    paths = [write(tmp_path / f"{a}.{suffix}", a, b) for a, b in [(7, 10), (0, 3), (3, 7)]]
    whole = write(tmp_path / f"whole.{suffix}", 0, 10)
    cuts = {"frame_durations": [2, 6, 2], "half_life": 20}
    scan, expected = (dr.open_scan(each, **options, **cuts) for each in (paths, whole))
    assert_same(scan, expected)
    np.testing.assert_allclose(scan.frame_times, expected.frame_times)
    assert scan.frame(0).lists
    with pytest.warns(dr.DataWarning, match="no events from (3|2.99).* to 7"):
        dr.open_scan(paths[:2], **options)
    with pytest.raises(dr.InputError, match="same events"):
        dr.open_scan([paths[1], paths[1]], **options)


def test_the_file_that_root_goes_on_in_is_named(tmp_path):
    paths = [write_gate(tmp_path / n, part(a, a + 5)) for n, a in [("a.root", 0), ("a_1.root", 5)]]
    with pytest.warns(dr.DataWarning, match="a_1.root is not read"):
        dr.open_scan(paths[0], geometry=SCANNER)
    assert_same(dr.open_scan(paths, geometry=SCANNER), as_arrays(SCANNER))


def chance(scanner, rng):
    """(view, row, bin): randoms from singles that vary from crystal to crystal, pair by pair."""
    singles = rng.uniform(0.5, 1.5, (scanner.rings, scanner.detectors))
    singles[:, list(scanner.virtual_detectors)] = 0
    means, ends = np.zeros(scanner.line_shape), scanner.detector_pairs
    for (one, other), row in np.ndenumerate(scanner.ring_pairs):
        if row >= 0:
            means[:, row] += (singles[one][ends[..., 0]] * singles[other][ends[..., 1]]).sum(axis=1)
    return means


@pytest.mark.parametrize(
    "changes",
    [{}, {"span": 3, "mashing": 2}, {"time_bins": 3, "time_bin_size": 200, "along_fwhm": 90}],
)
def test_the_delayed_events_of_a_siemens_sinogram_give_its_randoms(tmp_path, changes):
    scanner = cylinder(max_ring_difference=4, virtual_detectors=range(0, 96, 8), **changes)
    means = 2 * chance(scanner, rng := np.random.default_rng(0))
    delayed, times = rng.poisson(means), scanner.time_bins or 1
    prompts = np.ones((*scanner.line_shape, times))
    path = write_siemens(
        tmp_path / "a.s.hdr", scanner, prompts, delayed=delayed, **{"!originating system": 1}
    )
    found = randoms(dr.open_scan(path, geometry=scanner)).reshape(*means.shape, -1).sum(axis=-1)
    assert found.sum() == pytest.approx(delayed.sum(), rel=1e-3)
    assert rms(found, means) < 0.08 < rms(delayed, means) / 3
    assert rms(scanner.pair_counts() * means.sum() / scanner.pair_counts().sum(), means) > 0.15
    for options in {"randoms": "none"}, {"background": 1}:
        assert "randoms" not in dr.open_scan(path, geometry=scanner, **options).corrections


def test_the_delayed_events_of_a_compressed_list_give_its_randoms(tmp_path):
    scanner = cylinder(detectors=48, bins=26, rings=5, span=3, mashing=2, max_ring_difference=4)
    scanner = scanner.replace(virtual_detectors=range(0, 48, 8))
    # More singles on one side of the ring, and at one end.
    across = 1 + 0.5 * np.cos(2 * np.pi * scanner.detector_pairs[:, 0, :, 0] / 48 * 2)
    means = 3 * scanner.pair_counts() * across[:, None]
    delayed = np.random.default_rng(0).poisson(means)
    in_file = np.concatenate([delayed[:, 5:14], delayed[:, :5], delayed[:, 14:]], 1).swapaxes(0, 1)
    words = [1 << 30 | 13, *np.repeat(np.arange(in_file.size), in_file.ravel())]
    keys = {"number of rings": 5, "%axial compression": 3, "%maximum ring difference": 4}
    keys |= {"%number of TOF time bins": 1, "%number of views": 12}
    path = write_petlink(tmp_path / "a.l.hdr", words=words, **keys)
    found = randoms(dr.open_scan(path, geometry=scanner))
    assert found.sum() == pytest.approx(delayed.sum(), rel=1e-3)
    assert (
        rms(found.sum((1, 2)), means.sum((1, 2)))
        < 0.1
        < rms(np.mean(means.sum((1, 2))) + 0 * means[:, 0, 0], means.sum((1, 2)))
    )
    assert rms(found.sum((0, 2)), means.sum((0, 2))) < 0.03


def test_a_module_that_no_singles_unit_counts_gets_the_mean(tmp_path):
    def of(last):
        singles = petsird.SinglesHistogramTimeBlock(
            time_interval=petsird.TimeInterval(start=0, stop=10_000),
            singles_per_singles_unit_histogram=[[400_000]] * 48,
        )
        path = write_petsird(
            tmp_path / f"{last}.petsird",
            picked(events(), ~events()["delayed"]),
            blocks=[petsird.TimeBlock.SinglesHistogramTimeBlock(singles)],
            singles_histogram_level=petsird.SinglesHistogramLevelType.MODULE,
            module_singles_unit_idx_lu_ts=[[*range(47), last]],
        )
        return randoms(dr.open_scan(path))

    assert_close(of(-1), of(47))


RATES = np.random.default_rng(0).uniform(1000, 2000, 192).round()


def with_singles(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%g", ",", header=header, comments="")
    return randoms(as_arrays(SCANNER, singles=path, coincidence_window=5))


def test_a_table_of_singles_is_read_by_its_rates_and_refused_without(tmp_path):
    path, numbers = tmp_path / "singles.csv", np.arange(192)
    expected = randoms(as_arrays(SCANNER, singles=RATES, coincidence_window=5))
    assert_close(
        with_singles(path, "crystal,z,rate", numbers[::-1], numbers, RATES[::-1]), expected
    )
    assert_close(with_singles(path, "singles (kcps)", RATES / 1000), expected)
    assert_close(with_singles(path, "", RATES), expected)
    for header, *columns in [
        ("crystal", numbers),
        ("", numbers),
        ("", 0 * numbers),
        ("index,energy", numbers, RATES),
        ("crystal,rate", numbers // 2, RATES),
    ]:
        with pytest.raises(dr.InputError, match="each crystal"):
            with_singles(path, header, *columns)


def test_a_petsird_list_of_another_version_is_not_called_damaged(tmp_path):
    path = write_petsird(tmp_path / "a.petsird", picked(events(), slice(50)))
    path.write_bytes(path.read_bytes().replace(b'"modelName"', b'"modelKind"'))
    with pytest.raises(dr.InputError, match="another version") as refusal:
        dr.open_scan(path)
    assert "damaged" not in str(refusal.value)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(dr.InputError, match="damaged"):
        dr.open_scan(path)
