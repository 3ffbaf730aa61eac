import json

import numpy as np
import pytest

import daskrecon as dr
from tests.files import writers as w

ORIGIN = (12.0, -150.0, 430.0)


def opened(tmp_path, dataset, **options):
    return dr.open_scan(w.save(dataset, tmp_path / "scan.dcm"), **options)


def test_positions_and_radii_follow_each_head(tmp_path):
    scan = opened(tmp_path, w.nm((210, 300), arc=90, origin=ORIGIN, shuffled=True))
    w.assert_phantom(scan, ORIGIN)
    assert scan.geometry.radius == (*range(121, 133), *range(130, 142))


def test_positions_on_the_cameras_face_give_the_same_axis(tmp_path):
    dataset = w.nm((210, 300), arc=90, origin=ORIGIN)
    for head in dataset.DetectorInformationSequence:
        d = np.radians(head.StartAngle)
        out = head.RadialPosition[0] * np.array([np.sin(d), np.cos(d), 0])
        head.ImagePositionPatient = list((head.ImagePositionPatient + out).round(4))
    np.testing.assert_allclose(opened(tmp_path, dataset).facts.origin, ORIGIN, atol=1e-3)


def test_frames_that_lie_upside_down_are_turned_over(tmp_path):
    dataset = w.nm(origin=ORIGIN)
    dataset.PixelData = dataset.pixel_array[:, ::-1, ::-1].tobytes()
    (head,) = dataset.DetectorInformationSequence
    along, down = np.reshape(head.ImageOrientationPatient, (2, 3))
    far = along * (w.BINS - 1) * w.BIN_SIZE + down * (w.ROWS - 1) * w.ROW_SIZE
    head.ImagePositionPatient = list((head.ImagePositionPatient + far).round(4))
    head.ImageOrientationPatient = [*-along, *-down]
    w.assert_phantom(opened(tmp_path, dataset), ORIGIN)


def test_one_head_may_leave_its_start_and_radius_to_the_rotation(tmp_path):
    dataset = w.nm()
    dataset.DetectorInformationSequence = [w.item()]
    dataset.RotationInformationSequence[0].RadialPosition = 222
    dataset.RescaleSlope = 0.5
    scan = opened(tmp_path, dataset)
    assert (scan.geometry.angles[0], scan.geometry.radius) == (30, (222,))
    np.testing.assert_array_equal(scan.counts, dataset.pixel_array / 2)


def test_two_rotations_of_different_lengths_make_one_scan(tmp_path):
    dataset = w.nm(arc=180)
    second = w.nm((30,), arc=180)
    (rotation,) = second.RotationInformationSequence
    rotation.ActualFrameDuration *= 2
    dataset.PixelData += (2 * second.pixel_array).tobytes()
    dataset.RotationInformationSequence.append(rotation)
    dataset.NumberOfFrames, dataset.RotationVector = 48, [1] * 24 + [2] * 24
    for name in "EnergyWindowVector", "DetectorVector", "AngularViewVector":
        setattr(dataset, name, list(dataset.get(name)) * 2)
    image = w.assert_phantom(opened(tmp_path, dataset)).image
    np.testing.assert_allclose(image, w.assert_phantom(opened(tmp_path, w.nm())).image, atol=1e-2)


@pytest.mark.parametrize(
    ("windows", "peak"),
    [
        (w.THREE_WINDOWS, 2),
        ((("", 100, 126, 2), w.PEAK), 2),
        ((("", 130, 143, 1), ("", 143, 175, 1), ("", 175, 188, 1)), 2),
        ((("Lu", 187, 229, 1), ("Lu", 102, 124, 2), ("Lu", 229, 250, 1)), 1),
        ((("Y90_SC", 50, 90, 2), ("Y90", 105, 195, 1)), 2),
        ((("", 50, 60, 1), ("", 75, 225, 2)), 2),
    ],
)
def test_the_photopeak_is_picked_and_reported(tmp_path, windows, peak):
    scan = opened(tmp_path, w.nm(windows=windows))
    assert any(note.startswith(f"window {peak} (") for note in scan.notes)
    assert scan.counts.sum() == w.at_our(w.ANGLES).sum() * windows[peak - 1][3]


def test_other_windows_can_be_chosen_or_give_the_scatter(tmp_path):
    dataset = w.nm(windows=w.THREE_WINDOWS)
    lower, _, upper = dataset.pixel_array.reshape(3, 48, w.ROWS, w.BINS)
    np.testing.assert_array_equal(opened(tmp_path, dataset, window=3).counts, upper)
    for options, expected in (
        ({"scatter": "tew"}, (lower / 6 + upper / 4) * 28 / 2),
        ({"scatter": "dew"}, lower / 6 * 28 / 2),
        ({"scatter": "dew", "scatter_factor": 0.5}, lower / 2),
        ({"scatter": "tew", "lower_window": "1"}, lower / 6 * 28 / 2),
    ):
        scan = opened(tmp_path, dataset, scatter_fwhm=0, **options)
        np.testing.assert_allclose(scan.layer("background"), expected, rtol=1e-6)
    with pytest.raises(dr.InputError, match="1: Tc99m, 120 to 126 keV; 2"):
        opened(tmp_path, dataset, window="Tc99m")
    with pytest.raises(dr.InputError, match="--lower-window"):
        opened(tmp_path, dataset, window=1, scatter="tew")


def test_a_scatter_window_with_a_range_on_each_side(tmp_path):
    dataset = w.nm(windows=(w.PEAK, ("SC", 121, 126, 0.5)))
    ranges = dataset.EnergyWindowInformationSequence[1].EnergyWindowRangeSequence
    ranges.append(w.item(EnergyWindowLowerLimit=154, EnergyWindowUpperLimit=159))
    scan = opened(tmp_path, dataset, scatter="tew", scatter_fwhm=0)
    np.testing.assert_allclose(scan.layer("background"), dataset.pixel_array[48:] * 2.8, rtol=1e-6)


def changed(where, **elements):
    dataset = w.nm((210, 30), arc=180)
    targets = {
        "file": [dataset],
        "heads": dataset.DetectorInformationSequence,
        "rotation": dataset.RotationInformationSequence,
    }
    for target in targets[where]:
        for keyword, value in elements.items():
            setattr(target, keyword, value)
    return dataset


@pytest.mark.filterwarnings(
    "ignore:.*(declares 24 frames|Radial Position)", "ignore:the Scan Arc is 180°, but 48"
)
@pytest.mark.parametrize(
    ("where", "elements", "message"),
    [
        ("file", {"DetectorVector": [1] * 48}, "same window, head and view"),
        ("file", {"DetectorVector": [1] * 48, "AngularViewVector": [*range(1, 49)]}, "2 detectors"),
        ("heads", {"StartAngle": None}, "no Start Angle"),
        ("rotation", {"AngularStep": 30}, "more than a full turn"),
        ("rotation", {"AngularStep": 6}, "Scan Arc is 180°, but 24 steps of 6°"),
        ("rotation", {"RotationDirection": ""}, "CW or CC"),
    ],
)
def test_a_contradiction_in_the_angles_waits_for_the_user(tmp_path, run, where, elements, message):
    path = w.save(changed(where, **elements), tmp_path / "scan.dcm")
    with pytest.raises(dr.InputError, match=f"{message}.* pass --angles"):
        dr.open_scan(path)
    w.assert_phantom(dr.open_scan(path, angles="30:390"))
    status, printed, _ = run("info", path, "--json")
    assert status == 0
    assert any(message in each for each in json.loads(printed)["contradictions"])


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
@pytest.mark.parametrize(
    ("where", "elements", "message"),
    [
        ("rotation", {"ScanArc": 400}, "Scan Arc is 400°"),
        ("heads", {"ImageOrientationPatient": [0] * 6}, "no two directions"),
        ("heads", {"ImageOrientationPatient": [1, 0, 0, 0, 0, -1]}, "does not fit"),
        ("heads", {"RadialPosition": [200, 210]}, "Radial Position"),
        ("file", {"StudyInstanceUID": "1.02.x"}, "not a valid one"),
    ],
)
def test_a_lesser_contradiction_is_a_warning(tmp_path, where, elements, message):
    with pytest.warns(dr.DataWarning, match=message):
        w.assert_phantom(opened(tmp_path, changed(where, **elements)))


@pytest.mark.parametrize(
    ("where", "elements", "message"),
    [
        ("file", {"FrameIncrementPointer": 0x540070, "TimeSlotVector": [1, 2] * 24}, "same views"),
        ("file", {"ImageType": ["ORIGINAL", "PRIMARY", "WHOLE BODY"]}, "WHOLE BODY"),
        ("file", {"AngularViewVector": [1, 2]}, "AngularViewVector should have as many"),
        ("file", {"Columns": 32}, "sizes are wrong"),
        ("heads", {"CollimatorType": "PINH"}, "no Focal Distance"),
        ("heads", {"CollimatorType": "SLNT"}, "slant-hole"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, where, elements, message):
    with pytest.raises(dr.InputError, match=message):
        opened(tmp_path, changed(where, **elements))


def _ct(folder, **elements):
    """Water, with a block of air to the patient's left and front, and towards their head."""
    z, y, x = np.meshgrid(
        390 + 2.5 * np.arange(24),
        -230 + 2.0 * np.arange(80),
        -70 + 1.5 * np.arange(110),
        indexing="ij",
    )
    block = (x > ORIGIN[0] + 15) & (y < ORIGIN[1] - 6) & (z > ORIGIN[2] - 13)
    return w.ct_series(folder, -1000 * block, (-70, -230, 390), (2.5, 2.0, 1.5), **elements)


def test_a_ct_series_is_placed_and_converted_for_the_window(tmp_path, run):
    folder = _ct(tmp_path / "ct")
    scan = opened(tmp_path, w.nm(origin=ORIGIN), mu_map=folder)
    grid, rows = scan.geometry.grid, np.arange(w.ROWS)[:, None, None]
    block = (grid.x > 15) & (grid.y[:, None] < -6) & (rows < 3)
    np.testing.assert_array_equal(scan.mu_map < 0.075, block)
    assert np.median(scan.mu_map) == pytest.approx(0.1538, abs=0.001)
    assert "-1000 to 0 HU" in run("info", folder)[1]

    other = next(_ct(folder, SeriesInstanceUID="1.2.9", FrameOfReferenceUID="1.2.8").glob("1.2.9*"))
    with pytest.raises(dr.InputError, match="one series of slices, but has 2"):
        opened(tmp_path, w.nm(origin=ORIGIN), mu_map=folder)
    with pytest.warns(dr.DataWarning, match="another frame of reference"):
        opened(tmp_path, w.nm(origin=ORIGIN), mu_map=other)


def test_a_missing_ct_slice_is_noticed(tmp_path):
    (_ct(tmp_path / "ct") / "1.2.3.6-0").unlink()
    with pytest.raises(dr.InputError, match="evenly spaced, but are from 2.5 to 5 mm"):
        opened(tmp_path, w.nm(origin=ORIGIN), mu_map=tmp_path / "ct")
