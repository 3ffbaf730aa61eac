"""A scan or a store that is opened again, with more options, means what its files would."""

import numpy as np
import pytest

import daskrecon as dr
from tests.jobs.test_combinations import BEAM, SMALL, breathing, image, rod
from tests.twins import assert_close

HUMP = np.sqrt(np.clip(36 - (np.arange(16) - 7.5) ** 2, 0, None)) * np.full((24, 4, 1), 50)
SINGLES = {"singles": np.full(192, 2e3), "coincidence_window": 4, "frame_durations": [3, 7]}


def listed(start=0, stretch=1, **options):
    columns = rod(0, 100_000)[0]
    columns = columns | {"time": start + stretch * columns["time"]}
    return dr.open_scan(columns, events=True, geometry=SMALL, **options)


def stored(scan, folder):
    scan.save(folder / "scan.zarr")
    return folder / "scan.zarr"


def test_frames_share_one_blank():
    counts = np.stack([1000 - HUMP] * 3)
    with pytest.raises(dr.InputError, match="blank should be a number"):
        dr.Scan(counts, BEAM, blank=np.full(counts.shape, 1000))


def test_a_later_beds_dark_is_stored(tmp_path):
    counts = 1000 - HUMP
    lower = dr.Scan(counts + 200, BEAM, blank=1200, dark=200, origin=(0, 0, -32))
    path = stored(dr.open_scan([dr.Scan(counts, BEAM, blank=1000), lower]), tmp_path)
    found = image(dr.open_scan(path), dr.OSSPS(beta=0, iterations=5, tolerance=0))
    assert_close(found[-1], found[0], 1e-3)


@pytest.mark.parametrize("first", [None, 500])
def test_randoms_from_singles_follow_a_later_half_life(tmp_path, first):
    path = stored(listed(**SINGLES, half_life=first), tmp_path)
    direct, later, unchanged = (
        np.asarray(each.layer("background")).sum(axis=(1, 2, 3))
        for each in (
            listed(**SINGLES, half_life=8),
            dr.open_scan(path, half_life=8),
            dr.open_scan(path),
        )
    )
    np.testing.assert_allclose(later, direct, rtol=1e-4)
    assert direct[0] > 1.5 * unchanged[0]


def test_a_list_that_is_cut_later_keeps_its_bq_per_ml():
    whole = listed(calibration=2)
    frames = image(dr.open_scan(whole, frame_durations=[3, 7])).sum(axis=(1, 2, 3))
    np.testing.assert_allclose(frames, image(whole).sum(), rtol=0.06)
    with pytest.warns(dr.DataWarning, match="background is now taken as that of each frame"):
        dr.open_scan(listed(background=0.5), frame_durations=[3, 7])


def test_a_later_calibration_is_for_the_time_range_as_asked(tmp_path):
    later = dr.open_scan(stored(listed(time_range="5:15"), tmp_path), calibration=2)
    assert_close(image(later), image(listed(time_range="5:15", calibration=2)), 1e-3)
    assert image(later).sum() > 1.9 * image(listed(time_range="5:10", calibration=2)).sum()


def test_joined_beds_keep_their_own_durations():
    beds = dr.open_scan([listed(), listed(12, 0.5)], bed_positions=[0, -32])
    with pytest.warns(dr.DataWarning, match="--duration has no effect on joined scans"):
        given = dr.open_scan(beds, half_life=8, duration=10)
    assert_close(image(given), image(dr.open_scan(beds, half_life=8)))


def test_beds_on_clocks_of_their_own_say_so_whenever_the_half_life_comes():
    beds = dr.open_scan([listed(), listed()], bed_positions=[0, -32])
    with pytest.warns(dr.DataWarning, match="decay between them is not corrected"):
        dr.open_scan(beds, half_life=8)


def test_one_frame_that_is_given_a_duration_decays_from_its_own_start():
    frame = dr.open_scan(np.stack([HUMP] * 2), geometry=BEAM, frame_durations=[30, 30], frames=1)
    ratio = image(dr.open_scan(frame, half_life=30, duration=30)).sum() / image(frame).sum()
    assert ratio == pytest.approx(2 * np.log(2), rel=1e-4)


def test_selected_frames_take_their_scatter_later():
    frames = dr.open_scan(np.stack([HUMP] * 3), geometry=BEAM, frames="1:3")
    lower = np.stack([0.1 * HUMP, 0.2 * HUMP])
    scatter = dr.open_scan(frames, scatter="dew", lower_window=lower).layer("background")
    assert scatter[1].sum() / scatter[0].sum() == pytest.approx(2)


def test_a_sum_of_frames_with_maps_of_their_own_is_warned_of():
    counts, maps, _ = breathing()
    with pytest.warns(dr.DataWarning, match="corrected only roughly"):
        dr.open_scan(counts, geometry=BEAM, mu_map=maps, sum_frames=True)


def test_a_scan_names_what_it_has_no_use_for():
    with pytest.warns(dr.DataWarning, match="energy has no effect"):
        dr.Scan(HUMP, BEAM, energy=140)
    with pytest.warns(dr.DataWarning, match="duration has no effect"):
        dr.Scan(np.stack([HUMP] * 2), BEAM, frame_durations=[1, 2], duration=5)
    beds = [dr.Scan(HUMP, BEAM, origin=(0, 0, z)) for z in (0, -16)]
    with pytest.warns(dr.DataWarning, match="--duration has no effect"):
        dr.open_scan(beds, duration=30)
