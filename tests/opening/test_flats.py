"""Flats and darks: outliers, roles that the frames belie, and files that hold only them."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.corrections.flats import is_dim, is_lit, is_shaded, judge
from daskrecon.lazy.regions import LazySource
from tests.files import beamline as b
from tests.files.beamline import ANGLES, FLAT, UNLIT

KNOWN = {"angles": ANGLES, "center": b.MIDDLE}


def _npz(path, flats, darks):
    np.savez(path / "a.npz", counts=b.views(), flats=flats, darks=darks)
    return path / "a.npz", {}


SOURCES = {
    "nxtomo": lambda p, flats, darks: (b.nxtomo(p / "a", flats=flats, darks=darks), {}),
    "exchange": lambda p, flats, darks: (b.exchange(p / "a", flats=flats, darks=darks), {}),
    "tiff": lambda p, flats, darks: (b.tiffs(p, rock=b.views(), flat=flats, dark=darks), {}),
    "npz": _npz,
    "flags": lambda p, flats, darks: (b.views(), {"blank": flats, "dark": darks}),
}


@pytest.mark.parametrize("name", SOURCES)
def test_outliers_are_left_out_and_named(name, tmp_path):
    flats, darks = [FLAT, b.views()[3], FLAT, UNLIT, FLAT], [UNLIT, UNLIT, FLAT]
    source, options = SOURCES[name](tmp_path, flats, darks)
    scan, said = b.opened(source, **KNOWN, **options)
    assert b.error(scan) < 1e-5
    assert "2 of the 5 flats" in said
    assert "1 of the 3 darks" in said
    plain = {"blank": np.mean(flats, 0), "dark": np.mean(darks, 0) / 3}
    assert b.error(dr.Scan(b.views(), scan.geometry, **plain)) > 0.1


@pytest.mark.parametrize(
    ("flats", "frames", "spoiled"),
    [
        (True, [FLAT, b.views()[0]], [1]),
        (True, [UNLIT, UNLIT, UNLIT, FLAT], [0, 1, 2]),
        (True, [*[b.views()[0]] * 4, FLAT], [0, 1, 2, 3]),
        (True, [FLAT, FLAT, 2 * FLAT], [2]),
        (True, [FLAT, FLAT * np.exp(-0.1 * b.integrals()[0]), FLAT, FLAT], [1]),
        (True, [FLAT, FLAT, 0.85 * FLAT, 0.85 * FLAT], []),
        (False, [FLAT, UNLIT], [0]),
        (False, [FLAT, FLAT, FLAT, UNLIT], [0, 1, 2]),
        (False, [UNLIT, UNLIT, 0 * UNLIT], [2]),
        (False, [UNLIT, UNLIT + 3, UNLIT], []),
    ],
)
def test_the_frames_need_not_agree_by_majority(flats, frames, spoiled):
    for scale in 1e-8, 1e8:
        verdict = judge(scale * np.array(frames), scale * b.views()[::4], flats=flats)
        assert np.flatnonzero(verdict.outliers).tolist() == spoiled


@given(st.floats(-2, 5), st.integers(2, 30), st.integers(0, 1000))
def test_noise_makes_no_outlier_and_hides_none_that_it_need_not(power, count, seed):
    rng, beam = np.random.default_rng(seed), 10.0**power * b.GAIN.repeat(8, 0)
    seen = rng.poisson(beam * (0.02 + np.exp(-b.integrals()[::4].repeat(8, 1)))).astype(float)
    for flats, level in (True, 1.02), (False, 0.02):
        frames = rng.poisson(beam * level, (count, *beam.shape)).astype(float)
        outliers, uneven = judge(frames, seen, flats=flats)
        mean = frames.mean(axis=0)
        belied = is_dim(mean, seen) or is_shaded(mean, seen) if flats else is_lit(mean, seen)
        assert (outliers.any(), uneven, belied) == (False, False, False)
        frames[1] = rng.poisson(beam * (1.04 - level))
        if power > -0.5:
            assert np.flatnonzero(judge(frames, seen, flats=flats).outliers).tolist() == [1]


def test_a_huge_stack_is_judged_by_a_few_rows():
    read = []

    def rows(level, block_info):
        read.append(np.prod(shape := block_info[None]["chunk-shape"]))
        return np.full(shape, level, np.float32)

    flats, counts = (
        da.map_blocks(rows, level, chunks=((n,), (1,) * 256, (2048,)), meta=np.empty((0,) * 3))
        for level, n in ((9, 200), (5, 24))
    )
    assert dr.open_scan(counts, blank=flats, angles=ANGLES).layer("blank").shape == (1, 256, 2048)
    assert 0 < sum(read) < flats.size / 50


@pytest.mark.parametrize("name", SOURCES)
def test_flats_and_darks_that_changed_places_are_noticed(name, tmp_path):
    source, options = SOURCES[name](tmp_path, [UNLIT] * 2, [FLAT] * 2)
    if name in ("tiff", "npz"):
        with pytest.raises(dr.InputError, match="darks in .* are lit .* --dark"):
            dr.open_scan(source, **KNOWN)
        assert b.error(dr.open_scan(source, blank=FLAT, dark=b.DARK, **KNOWN)) < 1e-5
    else:
        said = b.opened(source, kind="transmission", **KNOWN, **options)[1]
        assert "are lit" in said
        assert "are darker" in said


def test_a_sample_in_every_flat_is_noticed():
    for blank in [b.views()[0]] * 3, b.views()[::-1]:
        assert "darker in places" in b.opened(b.views(), blank=blank, angles=ANGLES)[1]
    by_view = FLAT * np.linspace(1, 2, len(ANGLES))[:, None, None]
    scan = dr.open_scan(b.views(), blank=by_view, angles=ANGLES)
    np.testing.assert_array_equal(scan.layer("blank"), by_view)


def test_projections_that_were_divided_already_are_noticed(tmp_path):
    path = b.exchange(tmp_path / "a", {"exchange/data": np.exp(-b.integrals())})
    assert "pass --blank 1 --dark 0" in b.opened(path, **KNOWN)[1]
    assert b.error(dr.open_scan(path, blank=1, dark=0, **KNOWN)) < 1e-5


def test_a_weak_beam_is_judged_above_the_dark():
    flats, counts = (1000 + (each - b.DARK) / 400 for each in (FLAT, b.views()))
    scan, said = b.opened(counts, blank=[flats, 1000 + 0 * flats, flats], dark=1000, **KNOWN)
    assert (b.error(scan) < 1e-4, "frame 1" in said) == (True, True)


def test_one_slice_has_its_flats_judged_too():
    flats = np.array([FLAT, UNLIT, FLAT])[:, 0]
    scan, said = b.opened(b.views()[:, 0], blank=flats, angles=ANGLES)
    np.testing.assert_allclose(scan.layer("blank"), flats[:1], rtol=1e-6)
    assert "frame 1" in said


@pytest.mark.parametrize("name", [*SOURCES][:-1])
def test_a_whole_scan_gives_its_flats_and_darks(name, tmp_path):
    source = SOURCES[name](tmp_path, [FLAT] * 2, [UNLIT] * 2)[0]
    assert b.error(dr.open_scan(b.views(), blank=source, dark=source, **KNOWN)) < 1e-5


def test_a_store_gives_its_flats(tmp_path):
    dr.open_scan(b.views(), blank=FLAT, dark=UNLIT, **KNOWN).save(store := tmp_path / "a.zarr")
    assert b.error(dr.open_scan(b.views(), blank=store, dark=store, **KNOWN)) < 1e-5


ALONE = {
    "keyed": lambda p, name, frames: b.nxtomo(
        p, counts=[], **{"flats": [], "darks": []} | {f"{name}s": frames}
    ),
    "keyed as views": lambda p, name, frames: b.nxtomo(p, flats=[], darks=[], counts=frames),
    "exchange": lambda p, name, frames: b.hdf5(
        p, {f"exchange/data_{name}".replace("flat", "white"): frames}
    ),
    "exchange with placeholders": lambda p, name, frames: b.hdf5(
        p,
        {
            "exchange/data": frames,
            "exchange/data_white": b.unwritten(1, b.ROWS, b.BINS),
            "exchange/data_dark": [0 * FLAT],
        },
    ),
    "plain": lambda p, name, frames: b.hdf5(p, {"frames": frames, "theta": [0, 0, 0]}),
    "tiff": lambda p, name, frames: b.tiffs(p, **{name: frames}),
    "tiff by any name": lambda p, name, frames: b.tiffs(p, shot=frames),
}


@pytest.mark.parametrize("name", ALONE)
def test_a_file_of_flats_or_darks_alone_serves(name, tmp_path):
    blank = ALONE[name](tmp_path / "a", "flat", [FLAT - 9, FLAT, FLAT + 9])
    dark = ALONE[name](tmp_path / "b", "dark", [UNLIT - 2, UNLIT, UNLIT + 2])
    assert b.error(dr.open_scan(b.views(), blank=blank, dark=dark, **KNOWN)) < 1e-5
    if name in ("keyed", "tiff"):
        with pytest.raises(dr.InputError, match="should hold flats"):
            dr.open_scan(b.views(), blank=dark, **KNOWN)


def test_flats_are_scaled_to_the_projections_exposure(tmp_path):
    def exposed(frames, seconds):
        return b.DARK + (np.array(frames) - b.DARK) * np.reshape(seconds, (-1, 1, 1))

    for own in np.full(24, 2.0), np.linspace(1, 2, 24):
        frames = {"flats": exposed([FLAT] * 2, [0.5, 0.25]), "counts": exposed(b.views(), own)}
        times = {f"{b.DETECTOR}/count_time": (np.r_[2, 2, 0.5, 0.25, own] * 1000, "ms")}
        path = b.nxtomo(tmp_path / "a", times, **frames)
        assert b.error(b.opened(path, **KNOWN)[0]) < 1e-5
    assert b.error(b.opened(path, blank=path, **KNOWN)[0]) < 1e-5
    assert b.error(b.opened(b.nxtomo(tmp_path / "b", **frames), **KNOWN)[0]) > 1
    assert "equally long" in b.opened(path, blank=2 * FLAT, **KNOWN)[1]
    times = {
        "measurement/instrument/detector/exposure_time": [0.2],
        "process/acquisition/flat_fields/flat_exposure_time": [0.1],
    }
    for said, share in ("Different", 0.5), ("Same", 1):
        times["process/acquisition/flat_fields/different_flat_exposure"] = [said]
        path = b.exchange(tmp_path / "c", times, flats=exposed([FLAT], share))
        assert b.error(dr.open_scan(path, **KNOWN)) < 1e-5


@pytest.mark.parametrize("write", [b.nxtomo, b.exchange])
def test_only_a_few_projections_are_read_to_judge_the_flats(tmp_path, monkeypatch, write):
    lengths, read = [], LazySource.__getitem__

    def counted(source, where):
        lengths.append(len(values := read(source, where)))
        return values

    monkeypatch.setattr(LazySource, "__getitem__", counted)
    scan = dr.open_scan(write(tmp_path / "a"), center=b.MIDDLE, kind="transmission")
    assert max(lengths) == 6
    assert b.error(scan) < 1e-5
    assert max(lengths) == len(ANGLES)
