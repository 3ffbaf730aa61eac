"""A file that goes with the scan is laid out as the scan is, and its values' doubts are told."""

import numpy as np
import pytest
import tifffile

import daskrecon as dr
from tests.files import beamline as b
from tests.files import writers as w

COUNTS = w.at_our(w.ANGLES)


def dicom(path, doubtful):
    dataset = w.nm()
    dataset.TypeOfDetectorMotion = "CONTINUOUS"
    dataset.LossyImageCompression = f"0{doubtful:d}"
    return w.save(dataset, path)


def interfile(path, doubtful):
    lines = "acquisition mode := continuous", f"decay corrected := {'NY'[doubtful]}"
    return w.interfile(path, COUNTS, w.spect_head(48, 360, 210), *lines)


def hdf5(path, doubtful):
    return b.hdf5(path, {"counts": (COUNTS, {"scale_factor": 1 + doubtful}), "pixel_pitch": 3})


def tiff(path, doubtful):
    tags = [(274, "H", 1, 1 + doubtful)]
    tifffile.imwrite(path, COUNTS, imagej=True, metadata={"unit": "mm"}, extratags=tags)
    return path


@pytest.mark.parametrize(
    ("write", "word"),
    [(dicom, "Lossy"), (interfile, "decay"), (hdf5, "scale_factor"), (tiff, "Orientation")],
)
def test_doubts_of_the_values_are_told_once_and_those_of_the_geometry_never(tmp_path, write, word):
    for doubtful in False, True:
        path = write(tmp_path / "a", doubtful)
        sides = {"lower_window": path, "upper_window": path, "window_widths": (28, 6, 6)}
        for options in {"background": path}, {"efficiency": path}, sides | {"scatter": "tew"}:
            told = b.opened(COUNTS, angles=w.ANGLES, **options)[1].split(" | ")
            told = [each for each in told if each.startswith(f"of {path}, ")]
            assert [word in each for each in told] == [True] * doubtful


def test_the_scans_window_is_not_taken_for_a_backgrounds(tmp_path):
    path = w.save(w.nm(windows=w.THREE_WINDOWS), tmp_path / "a")
    for window in None, 2:
        dr.open_scan(path, window=window, background=path)
    with pytest.warns(dr.DataWarning, match=r"window 2 .* is used"):
        dr.open_scan(path, window=1, background=path)


def test_heads_are_moved_in_both_files_or_in_neither(tmp_path):
    dataset = w.nm(starts=(210, 30), arc=180)
    dataset.DetectorInformationSequence[1].CenterOfRotationOffset = 2 * w.BIN_SIZE
    path = w.save(dataset, tmp_path / "a")
    moved, kept = (b.opened(path, background=path, center=at)[0] for at in (None, 19.5))
    assert not np.array_equal(np.asarray(moved.counts), np.asarray(kept.counts))
    for scan in moved, kept:
        np.testing.assert_array_equal(scan.layer("background"), scan.counts)


def test_folders_are_paired_with_the_angles_alike(tmp_path):
    angles = [150, 110, 70, 30]
    for name in "views", "more":
        (tmp_path / name).mkdir()
        for angle in angles:
            frame = np.full((2, 8), angle, "f4")
            tifffile.imwrite(tmp_path / name / f"at_{angle}.tif", frame)
    for layer in "background", "blank":
        scan = b.opened(tmp_path / "views", angles=angles, **{layer: tmp_path / "more"})[0]
        assert np.asarray(scan.layer(layer))[:, 0, 0].tolist() == angles


def test_a_flat_may_be_an_efficiency_but_is_doubted_as_a_dark(tmp_path):
    np.savez(path := tmp_path / "a.npz", flat=b.GAIN)
    for source in path, b.tiffs(tmp_path / "b", flat=[b.GAIN]):
        scan = dr.open_scan(b.views(), angles=b.ANGLES, efficiency=source, kind="emission")
        np.testing.assert_allclose(scan.layer("efficiency")[0], b.GAIN, rtol=1e-6)
    assert "named like a --blank" in b.opened(b.views(), angles=b.ANGLES, blank=9e3, dark=path)[1]


def test_a_number_does_not_displace_the_frames_of_a_blank(tmp_path):
    np.savez(path := tmp_path / "a.npz", data=b.FLAT, flat=1)
    scan, said = b.opened(b.views(), angles=b.ANGLES, blank=path, dark=b.DARK)
    assert b.error(scan) < 1e-5
    assert f"pass {path}:flat" in said
    assert b.opened(b.views(), angles=b.ANGLES, blank=f"{path}:flat")[0].layer("blank") == 1
