"""PET's randoms and scatter."""

import functools

import numpy as np
import pytest

import daskrecon as dr
from tests.scanners.cylinders import TIMING, cylinder
from tests.scanners.photons import MU, coincidences, disc, in_rod, pair_efficiency, picked
from tests.twins import assert_close, rms

pytestmark = pytest.mark.filterwarnings("ignore:.*in no bin")

RING = cylinder(detectors=48, bins=26, rings=4, size=18, span=3, mashing=2, virtual_detectors=[5])
RATES = np.random.default_rng(0).uniform(200, 2000, 192) * (np.arange(192) % 48 != 5)


def by_pairs(factors):
    expected, crystals = np.zeros(RING.pair_counts().shape), factors.reshape(4, 48)
    for (one, other), row in np.ndenumerate(RING.ring_pairs):
        first, second = np.moveaxis(RING.detector_pairs, -1, 0)
        expected[:, row] += (crystals[one, first] * crystals[other, second]).sum(axis=1)
    return expected


@pytest.mark.parametrize("count", [400, 100_000])
def test_randoms_are_fitted_to_the_delayed_events(count):
    pairs = np.random.default_rng(1).choice(192, (2 * count, 2), p=RATES / RATES.sum())
    table = np.column_stack([pairs, np.zeros((2 * count, 2)), np.arange(2 * count) % 2])
    scan = dr.open_scan(table, events=True, geometry=RING)
    found, expected = (
        np.asarray(scan.correction("randoms").counts),
        2 * count * by_pairs(RATES / RATES.sum()),
    )
    raw = np.asarray(dr.open_scan(pairs[1::2], events=True, geometry=RING).counts)
    assert found.sum() == pytest.approx(raw.sum(), rel=1e-3)
    assert rms(found, expected) < rms(raw, expected) / 3
    assert not found[RING.pair_counts() == 0].any()


def test_few_delayed_events_still_show_which_side_has_more_singles():
    geometry = cylinder(rings=32)
    rates = np.tile(1 + 0.3 * np.sin(np.arange(96) * np.pi / 48), 32)
    pairs = np.random.default_rng(1).choice(len(rates), (12_000, 2), p=rates / rates.sum())
    table = np.column_stack([pairs, np.zeros((12_000, 2)), np.arange(12_000) > 99])
    found = dr.open_scan(table, events=True, geometry=geometry).correction("randoms").counts
    expected = rates[geometry.detector_pairs[:, 0]].prod(axis=-1)
    found = np.asarray(found).sum(axis=1)
    assert (
        rms(found / found.sum(), expected / expected.sum())
        < 0.05
        < rms(expected.mean() + 0 * found, expected) / 2
    )


@pytest.mark.parametrize("half_life", [None, 30])
def test_randoms_from_singles_follow_their_formula(half_life):
    options = {"singles": RATES, "coincidence_window": 6, "duration": 100, "half_life": half_life}
    scan = dr.open_scan(np.zeros(RING.pair_counts().shape), geometry=RING, **options)
    falling = 0.5 ** (np.linspace(0, 100, 100_001) / (half_life or np.inf))
    expected = by_pairs(RATES) * 6e-9 * 100 * np.mean((falling / falling.mean()) ** 2)
    assert_close(scan.correction("randoms").counts, expected, 1e-4)
    assert_close(scan.layers["background"], expected, 1e-4)


WIDE = cylinder(radius=260, rings=8, ring_spacing=24, bins=64, size=30, pixel_size=10)
WIDE = WIDE.replace(time_bins=9, time_bin_size=60, along_fwhm=80)
WATER, DECAYS, SPOT = 125, 4_000_000, (50, -30)


@functools.cache
def scattered():
    places = np.concatenate(
        [in_rod(DECAYS * 3 // 4, WATER, 192), in_rod(DECAYS // 4, 30, 192, SPOT)]
    )
    return coincidences(WIDE, places, water=WATER, scatters=True)


def opened(events, geometry=WIDE, **options):
    efficiency, calibration = pair_efficiency(geometry)
    options = {"mu_map": 10 * MU * disc(geometry, WATER), "efficiency": efficiency} | options
    # The window loses 0.3% of the photons that were not scattered.
    return dr.open_scan(
        events, events=True, geometry=geometry, calibration=calibration / 0.997**2, **options
    )


def total(scan, **options):
    image = dr.reconstruct(scan, dr.OSEM(iterations=6), **options).image
    return image[1:-1].sum() * np.prod(WIDE.voxel_size) / 1000 / (DECAYS * 13 * 12 / 192)


@pytest.mark.slow
def test_the_total_is_right_with_photons_that_scatter_any_number_of_times():
    events, is_scattered = scattered()
    assert is_scattered.mean() > 0.3
    assert total(opened(events, scatter="sss")) == pytest.approx(1, abs=0.05)
    assert total(opened(events), check=False) > 1.25


@pytest.mark.slow
def test_the_estimate_has_the_shape_and_the_times_of_the_scattered_events():
    events, is_scattered = scattered()
    found = np.asarray(dr.simulate_scatter(opened(events)).correction("scatter").counts)
    truly = np.asarray(opened(picked(events, is_scattered)).counts)
    assert found.sum() == pytest.approx(truly.sum(), rel=0.08)

    def pooled(values):
        return values.reshape(4, 12, 64, 8, 8, 9).sum(axis=(1, 2, 4))

    assert rms(pooled(found).sum(axis=-1), pooled(truly).sum(axis=-1)) < 0.08
    # One Gaussian in time follows a hot spot only roughly.
    assert rms(pooled(found), pooled(truly)) < 0.2
    for wrong in found[..., ::-1], found.mean(axis=-1, keepdims=True) + 0 * found:
        assert rms(pooled(wrong), pooled(truly)) > 0.3


def test_scatter_is_the_same_from_a_histogram_on_workers_and_for_a_turned_patient(client):
    scan = opened(scattered()[0], plain := WIDE.without_time())
    mu_map = (
        np.asarray(scan.mu_map)
        * np.linspace(0.8, 1.2, 15)[:, None, None]
        * np.linspace(0.9, 1.1, 30)
    )
    expected = dr.simulate_scatter(dr.open_scan(scan, mu_map=mu_map)).correction("scatter").counts
    turned = dr.Scan(
        np.asarray(scan.counts),
        plain.replace(feet_first=True),
        efficiency=scan.layers["efficiency"],
        mu_map=mu_map[::-1, :, ::-1],
    )
    assert (
        rms(dr.simulate_scatter(turned, client=client).correction("scatter").counts, expected)
        < 0.01
    )


@pytest.mark.slow
def test_each_correction_can_be_saved_and_plotted(run, tmp_path):
    events, is_scattered = scattered()
    np.savez(
        path := tmp_path / "list.npz", **events, delayed=np.arange(len(is_scattered)) % 50 == 0
    )
    (tmp_path / "scanner.json").write_text(WIDE.without_time().model_dump_json())
    np.save(tmp_path / "mu.npy", 10 * MU * disc(WIDE, WATER))
    np.save(tmp_path / "norm.npy", 1 / (efficiency := pair_efficiency(WIDE)[0]))
    flags = ["--events", "--geometry", tmp_path / "scanner.json", "--norm", tmp_path / "norm.npy"]
    flags += ["--mu-map", tmp_path / "mu.npy", "--scatter", "sss"]
    outputs = {"normalization": "n.zarr", "randoms": "r.npy", "scatter": "s.zarr"}
    for name, out in *outputs.items(), ("randoms", "r.png"):
        assert run("convert", path, *flags, "--correction", name, "-o", tmp_path / out)[0] == 0
    assert run("convert", path, *flags, "-o", tmp_path / "all.zarr")[0] == 0
    whole, scatter = (dr.open_scan(tmp_path / name) for name in ("all.zarr", "s.zarr"))
    assert_close(dr.open_scan(tmp_path / "n.zarr").counts, efficiency)
    assert_close(whole.layers["background"], scatter.counts + np.load(tmp_path / "r.npy"))
    assert not whole.facts.scatter
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


def test_tails_that_say_little_or_do_not_fit_are_warned_of():
    events, is_scattered = scattered()
    geometry = WIDE.without_time()
    with pytest.warns(dr.DataWarning, match="times the simulated scatter"):
        dr.simulate_scatter(opened(picked(events, ~is_scattered), geometry))
    with pytest.warns(dr.DataWarning, match="too few counts lie beside the body"):
        dr.simulate_scatter(opened(events, geometry.replace(bins=24)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scatter": "sss"}, "with a --mu-map"),
        ({"energy_window": "400,600"}, "no effect without --scatter sss"),
        (
            {"scatter": "sss", "mu_map": np.full((18, 18), 0.096), "energy_window": "126,154"},
            "should hold 511",
        ),
        (
            {"scatter": "sss", "mu_map": np.full((18, 18), 0.096), "energy_resolution": 14.5},
            "resolution",
        ),
        ({"singles": RATES[1:], "coincidence_window": 6, "duration": 1}, "191 came"),
        ({"singles": RATES, "duration": 1}, "--coincidence-window"),
        ({"time_range": "0:1"}, "is for a list"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    geometry = RING.replace(**TIMING)
    with pytest.raises(dr.InputError, match=message):
        dr.open_scan(np.zeros((*RING.pair_counts().shape, 9)), geometry=geometry, **options)
