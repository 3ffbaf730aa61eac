"""A list of events goes through the same solvers and jobs as its histogram."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import center_of_mass

import daskrecon as dr
from daskrecon.plans import event_models, planner
from daskrecon.scanners.registry import pair_scanner_of
from tests.scanners.cylinders import FLAT, TIMING, UNEVEN, cylinder
from tests.scanners.photons import MU, coincidences, disc, in_rod, pair_efficiency, picked
from tests.twins import assert_close

SMALL = cylinder(detectors=48, bins=26, rings=4, ring_spacing=16, size=18, **TIMING)
SPOT = 25, -12


def table_of(geometry):
    timing = geometry.model_dump(include=TIMING.keys())
    grid = {"size": 18, "pixel_size": 8, "slices": 7, "slice_size": 8}
    return dr.CrystalTable(positions=geometry.crystal_positions(), **timing | grid)


@functools.cache
def events():
    places = np.concatenate([in_rod(200_000, 50, 64), in_rod(60_000, 10, 64, SPOT)])
    places = np.random.default_rng(0).permutation(places)
    return coincidences(SMALL, places, water=50)[0]


def listed(geometry=SMALL, columns=None, **options):
    options = {"mu_map": 10 * MU * disc(geometry, 50), "background": 0.01} | options
    return dr.open_scan(
        events() if columns is None else columns, events=True, geometry=geometry, **options
    )


def histogram(scan):
    layers = {name: np.asarray(values) for name, values in scan.layers.items()}
    return dr.Scan(layers.pop("counts"), scan.geometry, **layers)


@given(st.integers(0, 999), st.sampled_from([1, 2, 3, 5]), st.sampled_from([1, 2, 3]))
@pytest.mark.slow
def test_each_pair_lands_in_the_bin_that_has_it(seed, span, mashing):
    geometry = cylinder(detectors=24, bins=11, rings=5, size=8, span=span, mashing=mashing)
    pairs = np.random.default_rng(seed).integers(0, 120, (300, 2))
    expected = np.zeros(geometry.pair_counts().shape)
    for ends in *pairs, *pairs[:, ::-1]:
        rings, detectors = np.divmod(ends, 24)
        for view, _, index in np.argwhere((geometry.detector_pairs == detectors).all(axis=-1)):
            expected[view, geometry.ring_pairs[*rings], index] += 1
    with pytest.warns(dr.DataWarning, match="prompts lie in no bin"):
        scan = dr.open_scan(pairs, events=True, geometry=geometry)
    np.testing.assert_array_equal(scan.counts, expected)


GEOMETRIES = {
    "timed": SMALL,
    "span": SMALL.without_time().replace(span=3, mashing=2, psf_fwhm=9, feet_first=True),
    "blocks": cylinder(**FLAT | UNEVEN, bins=80, size=18, pixel_size=8, view_offset=4),
    "crystals": table_of(SMALL),
}
METHODS = {
    "mlem": dr.MLEM(iterations=3),
    "osem": dr.OSEM(iterations=2, subsets=4),
    "sieve": dr.OSEM(iterations=2, subsets=4, sieve=14),
    "svrg": dr.SVRG(iterations=4, subsets=4, tolerance=0),
}


@pytest.mark.filterwarnings("ignore:.*(in no bin|has taken|has added)")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_list_and_its_histogram_give_the_same_image(name, method):
    scan = listed(GEOMETRIES[name])
    found, expected = (
        dr.reconstruct(each, METHODS[method], check=False) for each in (scan, histogram(scan))
    )
    assert found.method == expected.method
    assert_close(found.image, expected.image, 1e-4)
    # They differ by the background's total, which no image changes.
    key = "objective" if method == "svrg" else "log_likelihood"
    gaps = found.history[key] - expected.history[key]
    assert np.ptp(gaps) < 1e-3 * np.ptp(expected.history[key])
    live = np.count_nonzero(
        pair_scanner_of(scan.geometry).pairs(np.arange(len(scan.counts)), counted=False)
        * np.ones(np.moveaxis(scan.counts, 1, -1).shape)
    )
    assert gaps[0] == pytest.approx(0.01 * live, rel=1e-3)


@pytest.mark.parametrize("name", ["timed", "crystals"])
def test_the_spot_is_where_it_was_and_reversed_times_are_noticed(name):
    scan = listed(geometry := GEOMETRIES[name], background=None)
    image = dr.reconstruct(scan).image.sum(axis=0)
    found = center_of_mass(np.maximum(image - image.max() / 2, 0))[::-1]
    assert (np.array(found) - 8.5) * geometry.grid.spacing == pytest.approx(SPOT, abs=1.5)
    flipped = listed(geometry, events() | {"tof": -events()["tof"]}, background=None)
    assert [each.cause for each in dr.check(flipped)] == ["time"]


def test_a_time_range_is_the_list_of_those_events(run, tmp_path):
    within = (events()["time"] >= 2) & (events()["time"] < 5.5)
    part = listed(time_range="2:5.5", half_life=4)
    np.testing.assert_array_equal(part.counts, listed(columns=picked(events(), within)).counts)
    assert part.facts.duration == 3.5
    np.savez(tmp_path / "list.npz", **events())
    (tmp_path / "scanner.json").write_text(SMALL.model_dump_json())
    flags = "--events", "--geometry", tmp_path / "scanner.json", "--time-range", "2:5.5"
    assert run("convert", tmp_path / "list.npz", *flags, "-o", tmp_path / "scan.zarr")[0] == 0
    np.testing.assert_array_equal(dr.open_scan(tmp_path / "scan.zarr").counts, part.counts)
    assert f"{int(part.counts.sum()):,}" in run("info", tmp_path / "list.npz", *flags)[1]


def test_streaming_and_small_models_change_nothing(monkeypatch):
    expected = dr.reconstruct(scan := listed(), METHODS["svrg"]).image
    monkeypatch.setattr(planner, "_HELD_LIST", 0)
    monkeypatch.setattr(event_models, "MOST_EVENTS", 2000)
    assert dr.plan(scan).streams
    assert_close(dr.reconstruct(scan, METHODS["svrg"]).image, expected, 1e-4)


@pytest.mark.parametrize("plan", ["slabs", "blockwise"])
def test_an_interrupted_job_ends_with_the_same_bits(tmp_path, steps, plan):
    method = METHODS["svrg"]
    expected = dr.reconstruct(listed(), method, plan=plan).image
    options = {"out": tmp_path / "out.zarr", "plan": plan, "checkpoint_seconds": 0}
    steps.clear()
    steps.limit = 2
    with pytest.raises(RuntimeError, match="power cut"):
        dr.reconstruct(listed(), method, **options)
    steps.limit = None
    with pytest.raises(dr.InputError, match="overwrite"):
        dr.reconstruct(listed(time_range=":9"), method, **options)
    np.testing.assert_array_equal(dr.reconstruct(listed(), method, **options).image, expected)
    assert len(steps) == 4


@pytest.mark.parametrize("name", ["timed", "crystals"])
@pytest.mark.slow
def test_workers_give_the_same_image_and_study(client, name):
    scan = listed(GEOMETRIES[name], background=None)
    found = dr.reconstruct(scan, client=client, plan="blockwise")
    assert_close(found.image, dr.reconstruct(scan, plan="slabs").image)
    studies = [dr.replicate(scan, replicates=3, **each).std for each in ({}, {"client": client})]
    assert_close(*studies)


@pytest.mark.slow
def test_resampled_events_vary_as_separate_scans_do():
    method, rois = dr.OSEM(iterations=2, subsets=2), {"spot": disc(SMALL, 12, SPOT) > 0.5}
    frames = [listed(time_range=(at / 4, at / 4 + 0.25), background=None) for at in range(40)]
    means = [
        dr.reconstruct(each, method, check=False).image[:, rois["spot"]].mean() for each in frames
    ]
    study = dr.replicate(frames[0], method, replicates=40, rois=rois, check=False)
    # Each deviation of 40 draws is good to 11%.
    assert study.roi_statistics["spot"]["std"] == pytest.approx(np.std(means, ddof=1), rel=0.35)
    assert study.roi_statistics["spot"]["mean"] == pytest.approx(means[0], rel=0.05)


@pytest.mark.parametrize("count", [1, 30])
@pytest.mark.parametrize("name", ["timed", "crystals"])
def test_a_few_events_keep_their_total(name, count):
    scan = listed(GEOMETRIES[name], picked(events(), slice(count)), background=None)
    found, expected = (dr.reconstruct(each, check=False).image for each in (scan, histogram(scan)))
    assert found.any()
    assert_close(found, expected, 1e-4)


@pytest.mark.slow
def test_a_uniform_rod_is_flat_and_in_bq_per_ml():
    """With attenuation, unequal crystals, gaps and randoms; and wrong without each correction."""
    geometry, rng = (
        cylinder(virtual_detectors=range(0, 96, 8), bins=60, size=30, pixel_size=5),
        np.random.default_rng(2),
    )
    crystals = (
        rng.uniform(0.7, 1, 768) * (np.arange(768) % 8 > 0) * np.tile(np.linspace(0.7, 1, 96), 8)
    )
    found = coincidences(geometry, in_rod(6_000_000, 55, 64), water=55, steepest=0.3)[0]
    decays = 6_000_000 / 0.3
    trues = np.array([found["first"], found["second"]]).T
    trues = trues[rng.random(len(trues)) < crystals[trues].prod(axis=1)]
    randoms = rng.choice(768, (2 * len(trues), 2), p=crystals / crystals.sum())
    pairs = np.concatenate([trues, randoms])
    columns = {
        "first": pairs[:, 0],
        "second": pairs[:, 1],
        "delayed": np.arange(len(pairs)) >= 2 * len(trues),
    }
    efficiency, calibration = pair_efficiency(geometry, crystals)
    options = {"norm": np.divide(1, efficiency, where=efficiency > 0, out=0 * efficiency)}
    options |= {
        "calibration": calibration,
        "background": None,
        "mu_map": 10 * MU * disc(geometry, 55),
    }
    inner, whole = disc(geometry, 25) > 0.5, disc(geometry, 44) > 0.5
    right = whole & (geometry.grid.x > 0)

    def shares(**changes):
        scan = listed(geometry, columns, **options | changes)
        image = dr.reconstruct(scan, dr.OSEM(iterations=6), check=not changes).image
        image = image / (decays / (np.pi * 55**2 * 64 / 1000))
        parts = [image[2:13, where] for where in (inner, whole & ~inner, right, whole & ~right)]
        return [each.mean() for each in (*parts, image[1:7, whole], image[8:14, whole])]

    assert shares() == pytest.approx([1] * 6, abs=0.02)
    for lacking in {"randoms": "none"}, {"norm": None}, {"mu_map": None}:
        assert shares(**lacking) != pytest.approx([1] * 6, abs=0.05)


BAD = [
    ({"first": [0, 192], "second": [24, 25], "tof": [0, 0]}, {}, "crystals beyond its scanner"),
    ({"first": [0, -1], "second": [24, 25], "tof": [0, 0]}, {}, "crystals beyond its scanner"),
    ({"first": [0.5], "second": [24], "tof": [0]}, {}, "whole numbers"),
    ({"first": [0], "second": [24]}, {}, "needs a finite time of flight"),
    ({"first": [0], "second": [24], "tof": [np.nan]}, {}, "needs a finite time of flight"),
    ({"first": [0], "second": [24], "tof": [0], "time": [-1]}, {}, "should run from 0"),
    ({"first": [0], "second": [24, 25]}, {}, "arrays of one length"),
    ({"first": [0], "second": [24], "energy": [511]}, {}, "arrays of one length"),
    ({"first": [0], "second": [24], "tof": [0], "delayed": [1]}, {}, "no prompt events"),
    (np.zeros((3, 9)), {}, "each row of the events"),
    (None, {"time_range": "20:30"}, "should meet the list's 0.*10"),
    (None, {"time_range": "soon"}, "A:B in seconds"),
    (None, {"randoms": "auto"}, "delayed events or singles"),
    (None, {"norm": np.ones((24, 9, 26))}, "norm"),
    (None, {"angles": "0:180"}, "leave out --angles"),
]


@pytest.mark.parametrize(("columns", "options", "message"), BAD)
def test_a_bad_list_is_refused(columns, options, message):
    with pytest.raises(dr.InputError, match=message):
        listed(columns=columns, **options)


def test_what_needs_every_bin_is_refused():
    for method in "cgls", dr.SVRG(resolution=12):
        with pytest.raises(dr.InputError, match="daskrecon convert"):
            dr.reconstruct(listed(), method)
    with pytest.raises(dr.InputError, match="use replicate"):
        dr.predict_roi_std(listed(), "svrg", rois=disc(SMALL, 20) > 0)


def test_a_damaged_sorting_is_named_and_made_again(tmp_path):
    expected = np.asarray((scan := listed(sort_into=tmp_path)).counts)
    next(tmp_path.glob("*/views/3.npz")).write_bytes(b"")
    with pytest.raises(dr.InputError, match="damaged or gone"):
        dr.reconstruct(scan)
    np.testing.assert_array_equal(listed(sort_into=tmp_path).counts, expected)


def test_lists_as_beds_are_weighed_by_their_lengths():
    geometry, whole = SMALL.without_time(), events()
    beds = [
        listed(geometry, each, mu_map=None, background=None)
        for each in (whole, picked(whole, whole["time"] < 5))
    ]
    scan = dr.open_scan(beds, bed_positions=[0, -40])
    sums = dr.reconstruct(scan, check=False).image.sum(axis=(1, 2))
    assert sums[-4:-1].sum() == pytest.approx(sums[1:4].sum(), rel=0.1)


@pytest.mark.parametrize("stored", [False, True])
def test_a_correction_is_neither_repeated_nor_dropped_unsaid(tmp_path, stored):
    singles = {"singles": np.full(192, 50.0), "coincidence_window": 4}
    scan = listed(norm=2, **singles)
    if stored:
        scan.save(scan := tmp_path / "a.zarr")
    for again in {"norm": 2}, singles | {"duration": 10}, {"randoms": "none"}:
        with pytest.raises(dr.InputError, match="already"):
            dr.open_scan(scan, **again)
    with pytest.warns(dr.DataWarning, match="holds the randoms"):
        assert dr.open_scan(scan, background=1).describe()["corrections"] == "normalization"


def test_a_time_range_is_as_at_its_start_with_frames_too():
    options = {"half_life": 4, "time_range": "4:8", "calibration": 1}
    plain, framed = (listed(**options, frame_durations=each) for each in (None, [4]))
    assert_close(*(dr.reconstruct(each, check=False).image.squeeze() for each in (plain, framed)))
    assert any("calibration is that of the time range" in note for note in plain.notes)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["time"], {"time_range": "0:5", "half_life": 9, "duration": 10}, "its own length"),
        (["time"], {"frame_durations": [1e-4, 5]}, "a millisecond or more"),
        ([], {"time_range": "0:5"}, "needs each event's time"),
        ([], {"frame_durations": [1, 1]}, "needs each event's time"),
    ],
)
def test_times_that_cannot_be_met_are_refused(names, options, message):
    with pytest.raises(dr.InputError, match=message):
        listed(
            columns={name: events()[name] for name in ["first", "second", "tof", *names]}, **options
        )
