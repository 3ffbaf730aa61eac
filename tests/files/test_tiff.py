"""TIFF: the order and roles of a folder's files, pages that could go missing, and tags."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.files.base import Reading
from daskrecon.files.tiff.order import in_order
from tests.files import beamline as b
from tests.files.beamline import ANGLES, FLAT, UNLIT

GOLDEN = np.arange(12) * 111.2461 % 180
GRAY = {"photometric": "minisblack"}
BARE = {"angles": ANGLES, "blank": FLAT, "dark": UNLIT}


def ordered(names, angles=None):
    """The names in the order that they are read in, and the doubts."""
    reading = Reading("TIFF")
    paths = in_order([Path(f"{name}.tif") for name in sorted(names)], reading, angles)
    return [path.stem for path in paths], " ".join(each.what for each in reading.conflicts)


@pytest.mark.parametrize(
    ("names", "angles"),
    [
        ([f"scan-{at}" for at in range(12)], "180:0"),
        ([f"run1.{at}" for at in range(1, 13)], None),
        ([f"a_{at}_70kV_2" for at in range(12)], None),
        ([f"a_{row}_{at}" for row in range(3) for at in range(11)], None),
        ([f"t_{angle:+g}" for angle in np.arange(-9, 9, 1.5)], None),
        ([f"t_{angle:g}" for angle in np.arange(90, -90, -7.5)], "90:-90"),
        ([f"t_{angle:.1f}" for angle in GOLDEN], GOLDEN),
        ([f"t_{angle:.0f}_{at}" for at, angle in enumerate(GOLDEN)], GOLDEN),
        ([f"t_{at}_{angle:.2f}" for at, angle in enumerate(GOLDEN)], GOLDEN),
        ([f"t_{at}_{GOLDEN[at]:.2f}" for at in np.argsort(GOLDEN)], np.sort(GOLDEN)),
        ([f"t_{at}" for at in range(12)], np.arange(12) * 5 % 12),
    ],
)
def test_orders_that_are_beyond_doubt(names, angles):
    assert ordered(names, angles) == (names, "")


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        ([f"t_{angle:.2f}_{at}" for at, angle in enumerate(GOLDEN)], "order"),
        ([f"t_{at}_{angle:.2f}" for at, angle in enumerate(GOLDEN)], "order"),
        ([f"t_{-angle}" for angle in range(5, 60, 5)], "hyphen"),
        ([f"t{angle}" for angle in range(-30, 30, 5)], "hyphen"),
        (["t_1", "t_01", "t_2"], "same number"),
        (["t_1_5kV", "t_2_5kV", "t_3_5kV", "t_5_5kV"], "gap after t_3_5kV"),
    ],
)
def test_orders_that_are_not(names, doubt):
    assert doubt in ordered(names, "0:180")[1]


@given(st.lists(st.integers(-3600, 3600), min_size=2, max_size=20, unique=True))
def test_names_pair_with_their_angles_in_any_order(tenths):
    angles = np.array([-400, 400, *np.divide(tenths, 10)])
    names = [f"tilt_{angle:g}_{at}" for at, angle in enumerate(angles)]
    assert ordered(names, angles) == (names, "")


def test_a_file_of_angles_orders_a_folder(tmp_path):
    for angle, frame in zip(GOLDEN, b.views(GOLDEN), strict=True):
        tifffile.imwrite(tmp_path / f"t_{angle - 90:.2f}.tif", frame)
    np.savetxt(tmp_path / "angles.txt", GOLDEN - 90)
    scan = dr.open_scan(tmp_path, **BARE | {"angles": tmp_path / "angles.txt"})
    assert b.error(scan, GOLDEN) < 1e-5
    assert any("angles.txt" in note for note in scan.notes)


@pytest.mark.parametrize(
    ("sample", "flat", "dark", "doubt"),
    [
        ("flatfish", "flat", "dark", ""),
        ("white_oak", "white_oak_flat", "white_oak_dark", ""),
        ("darkling", "darkling_ob", "darkling_darkfield", ""),
        ("bone", "boneflat", "bonedark", ""),
        ("rock", "flat_dark_corrected", "darkscan", ""),
        ("dark_matter", "flat", "dark", "taken for the projections"),
        ("rock", "flatfish", "dark", "part of a word"),
    ],
)
def test_a_word_in_the_sample_name_gives_it_no_role(sample, flat, dark, doubt, tmp_path):
    b.tiffs(tmp_path, **{sample: b.views()[:6], flat: [FLAT] * 2, dark: [UNLIT]})
    scan, said = b.opened(tmp_path, angles=ANGLES[:6])
    assert b.error(scan, ANGLES[:6]) < 1e-5
    assert doubt in said if doubt else not said


def test_subfolders_are_named_and_the_advice_works(tmp_path):
    b.tiffs(tmp_path / "raw", rock=b.views())
    with pytest.raises(dr.InputError, match=r"subfolders .*\(raw\)"):
        dr.open_scan(tmp_path, angles=ANGLES)
    b.tiffs(tmp_path, flat=[FLAT], dark=[UNLIT])
    with pytest.raises(dr.InputError, match=r"only dark_#, flat_#.*\(raw\)"):
        dr.open_scan(tmp_path, angles=ANGLES)
    scan = dr.open_scan(tmp_path / "raw", angles=ANGLES, blank=tmp_path, dark=tmp_path)
    assert b.error(scan) < 1e-5
    darks = b.tiffs(tmp_path / "raw" / "shut", shot=[UNLIT])
    assert "subfolders shut" in b.opened(tmp_path / "raw", **BARE)[1]
    assert b.error(dr.open_scan(tmp_path / "raw", **BARE | {"dark": darks})) < 1e-5


def test_darks_that_bear_the_samples_name_are_no_projections(tmp_path):
    b.tiffs(tmp_path / "raw", rock=b.views()[:2])
    for series in {"rock_dark": [UNLIT] * 3}, {"rock_flat": [FLAT]}:
        with pytest.raises(dr.InputError, match=r"holds only rock_dark.*\(raw\)"):
            dr.open_scan(b.tiffs(tmp_path, **series), angles="0:180")


def test_a_flag_overrides_damaged_files(tmp_path):
    (b.tiffs(tmp_path, rock=b.views()) / "dark_1.tif").write_bytes(b"II*\0")
    with pytest.raises(dr.InputError, match="dark_1.tif"):
        dr.open_scan(tmp_path, angles=ANGLES, blank=FLAT)
    assert b.error(dr.open_scan(tmp_path, **BARE)) < 1e-5
    (tmp_path / "rock_024.tif").symlink_to("gone.tif")
    with pytest.raises(dr.InputError, match="gone.tif"):
        dr.open_scan(tmp_path, **BARE)


def test_every_frame_of_every_stack_is_read(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    with tifffile.TiffWriter(tmp_path / "one.tif") as file:
        for at, part in enumerate(np.split(np.float32(b.views()), [5, 12])):
            tifffile.imwrite(folder / f"part_{at}.tif", part, imagej=True, truncate=True)
            file.write(part, **GRAY)
        file.write(np.float32(FLAT[:, :8]), subfiletype=1)
    for path in folder, tmp_path / "one.tif":
        assert b.error(scan := dr.open_scan(path, **BARE)) < 1e-5
    assert any("previews" in note for note in scan.notes)


def test_a_broken_chain_of_pages_is_not_a_shorter_scan(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for frame in b.views():
            file.write(frame, metadata=None, compression="zlib")
    assert b.error(dr.open_scan(path, **BARE)) < 1e-5
    with tifffile.TiffFile(path) as file:
        end = file.pages[20].offset
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(dr.InputError, match="truncated"):
        dr.open_scan(path, **BARE | {"angles": "10:190"})


@pytest.mark.parametrize(
    ("tags", "word"),
    [
        (GRAY | {"extratags": [(274, "H", 1, 1, False)]}, ""),
        (GRAY | {"extratags": [(274, "H", 1, 4, False)]}, "Orientation 4"),
        ({"photometric": "miniswhite"}, "WhiteIsZero"),
        ({"colormap": np.zeros((3, 65536), "u2"), "photometric": "palette"}, "palette"),
        ({"imagej": True, "metadata": {"cf": 0, "c0": -32768, "c1": 1}}, "calibration"),
        ({"imagej": True, "resolution": (2, 2), "metadata": {"unit": "um"}}, "0.0005 mm"),
    ],
)
def test_tags_that_change_the_meaning_are_named(tags, word, tmp_path):
    counts = np.uint16(b.views()[:6])
    (folder := tmp_path / "frames").mkdir()
    tifffile.imwrite(tmp_path / "a.tif", counts, **tags)
    for at, frame in enumerate(counts):
        tifffile.imwrite(folder / f"a_{at}.tif", frame, **tags if at == 3 else {})
    for path in tmp_path / "a.tif", folder:
        scan, said = b.opened(path, **BARE | {"angles": ANGLES[:6]})
        np.testing.assert_array_equal(scan.counts, counts)
        assert word in said if word else not said
