"""Each field of an NM scan that bears on the geometry or the counts is used, or is reported."""

import numpy as np
import pydicom
import pytest

import daskrecon as dr
from tests.files import writers as w
from tests.files.test_dicom import ORIGIN, changed, opened
from tests.files.test_outputs import judge

HALF = (w.BINS - 1) / 2 * w.BIN_SIZE


def noted(scan, words):
    return any(words in note for note in scan.notes)


def positioned(starts, position, maker, **rotation):
    dataset = w.nm(starts, arc=360 / len(starts))
    dataset.Manufacturer = maker
    dataset.RotationInformationSequence[0].update(w.item(**rotation))
    for head in dataset.DetectorInformationSequence:
        head.ImagePositionPatient = list(position)
    return dataset


def test_siemens_measures_y_by_the_table(tmp_path):
    dataset = positioned((210, 30), (0, 0, 430), "SIEMENS NM", TableHeight=150)
    scan = opened(tmp_path, dataset)
    w.assert_phantom(scan, (0, -150, 430))
    assert noted(scan, "Siemens' convention")
    dataset.Manufacturer = "Other"
    with pytest.warns(dr.DataWarning, match="Table Height of 150 mm is not used"):
        assert opened(tmp_path, dataset).facts.origin == (0, 0, 430)
    assert opened(tmp_path, dataset, origin=ORIGIN).facts.origin == ORIGIN


@pytest.mark.parametrize("starts", [(210,), (210, 30)])
def test_ge_gives_the_corner_voxel(tmp_path, starts):
    dataset = positioned(starts, np.subtract(ORIGIN, (HALF, HALF, 0)), "GE MEDICAL SYSTEMS")
    scan = opened(tmp_path, dataset)
    assert scan.facts.origin == ORIGIN
    assert noted(scan, "GE's convention")


@pytest.mark.parametrize(
    ("maker", "starts", "origin"),
    [
        ("GE Healthcare", (210, 30), ORIGIN),
        ("GE Healthcare", (210,), (0, 0, 430)),
        ("Siemens", (180,), (12, 0, 430)),
        ("Gemini", (210,), ORIGIN),
    ],
)
def test_positions_that_keep_to_the_standard_are_read_by_it(tmp_path, maker, starts, origin):
    dataset = w.nm(starts, arc=180, origin=origin)
    dataset.Manufacturer, dataset.RotationInformationSequence[0].TableHeight = maker, 150
    np.testing.assert_allclose(opened(tmp_path, dataset).facts.origin, origin, atol=1e-3)


@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.parametrize(("maker", "own_starts"), [("Mediso", False), ("Mediso", True), ("", True)])
def test_a_rotation_item_for_each_head(tmp_path, maker, own_starts, follows):
    dataset = w.nm((210, 300), arc=90)
    dataset.Manufacturer = maker
    dataset.RotationInformationSequence[0].RadialPosition = 150
    dataset.RotationInformationSequence.append(w.item(StartAngle=300, RadialPosition=250))
    dataset.DetectorInformationSequence = [
        w.item(StartAngle=start if own_starts else None) for start in (210, 300)
    ]
    dataset.RotationVector = dataset.DetectorVector if follows else dataset.RotationVector
    geometry = opened(tmp_path, dataset).geometry
    np.testing.assert_allclose(geometry.angles, w.ANGLES[:24])
    assert geometry.radius == (150,) * 12 + (250,) * 12


def off_center(dataset, offsets):
    """Each head's axis falls that many mm to the right of the frame's middle."""
    frames = []
    for head, offset in zip(dataset.DetectorInformationSequence, offsets, strict=True):
        d = np.radians(head.StartAngle + 7.5 * np.arange(24))
        frames.append(w.projections(np.transpose([-np.cos(d), np.sin(d)]), w.MIDDLE_EDGES - offset))
    dataset.PixelData = np.concatenate(frames).tobytes()
    return dataset


def test_the_center_of_rotation_offset_is_used_and_reported(tmp_path):
    dataset = off_center(changed("heads", CenterOfRotationOffset=-4.5), (-4.5, -4.5))
    scan = opened(tmp_path, dataset)
    w.assert_phantom(scan)
    assert noted(scan, "Offset of -4.5 mm puts the axis at bin 18 ")
    dataset.CorrectedImage = ["UNIF", "COR"]
    assert opened(tmp_path, dataset).geometry.center in (None, 19.5)


def test_heads_with_different_centers_are_lined_up(tmp_path):
    dataset = off_center(changed("heads", CenterOfRotationOffset=3), (3, -4.5))
    dataset.DetectorInformationSequence[1].CenterOfRotationOffset = -4.5
    with pytest.warns(dr.DataWarning, match="2.5 bins apart; the frames are moved"):
        w.assert_phantom(opened(tmp_path, dataset))
    with pytest.warns(dr.DataWarning, match="not lined up"):
        scan = opened(tmp_path, dataset, center=19.25)
    with pytest.raises(AssertionError):
        w.assert_phantom(scan, check=False)


def test_a_zoom_center_moves_the_axis(tmp_path):
    dataset = off_center(changed("heads", ZoomCenter=[6, 20], ZoomFactor=[1.5, 1.5]), (-6, -6))
    with pytest.warns(dr.DataWarning, match="Zoom Center.* at bin 17.5"):
        scan = opened(tmp_path, dataset)
    w.assert_phantom(scan)
    assert noted(scan, "Zoom Factor of 1.5")


def test_ccw_is_cc_and_the_output_has_one_valid_rotation(tmp_path):
    dataset = w.nm()
    dataset.RotationInformationSequence[0].RotationDirection = "CCW"
    dataset.RotationInformationSequence.append(w.nm((30,)).RotationInformationSequence[0])
    for rotation, radius in zip(dataset.RotationInformationSequence, (150, 170), strict=True):
        rotation.update(w.item(NumberOfFramesInRotation=24, ScanArc=180, RadialPosition=radius))
    dataset.DetectorInformationSequence[0].RadialPosition = 150
    dataset.RotationVector, dataset.AngularViewVector = [1] * 24 + [2] * 24, [*range(1, 25)] * 2
    scan = opened(tmp_path, dataset)
    assert scan.geometry.radius == (150,) * 24 + (170,) * 24
    w.assert_phantom(scan).save(tmp_path / "out.dcm")
    written = pydicom.dcmread(tmp_path / "out.dcm")
    assert (written.NumberOfRotations, len(written.RotationInformationSequence)) == (1, 1)
    assert "Error" not in judge("dciodvfy", tmp_path / "out.dcm")


def test_views_that_count_on_through_the_heads(tmp_path):
    with pytest.warns(dr.DataWarning, match="counts on"):
        scan = opened(tmp_path, changed("file", AngularViewVector=[*range(1, 49)]))
    np.testing.assert_allclose(np.mod(scan.geometry.angles, 360), w.ANGLES % 360)
    with pytest.raises(dr.InputError, match="the same Start Angle"):
        opened(tmp_path, changed("heads", StartAngle=210))


def test_a_rounded_step_follows_the_arc(tmp_path):
    scan = opened(tmp_path, changed("rotation", AngularStep=7.45))
    np.testing.assert_allclose(np.mod(scan.geometry.angles, 360), w.ANGLES % 360)
    scan = opened(tmp_path, changed("rotation", AngularStep=7.45, ScanArc=179))
    assert scan.geometry.angles[1] == pytest.approx(37.45)


def test_padded_bins_are_left_out(tmp_path):
    dataset = w.nm()
    frames = dataset.pixel_array.copy()
    frames[:, :, :2] = 65535
    dataset.PixelData = frames.tobytes()
    dataset.add_new("PixelPaddingValue", "US", 65535)
    scan = opened(tmp_path, dataset)
    np.testing.assert_array_equal(scan.layer("efficiency"), frames != 65535)
    np.testing.assert_array_equal(scan.counts, frames * (frames != 65535))
    dataset.PixelPaddingValue = 0
    assert "efficiency" not in opened(tmp_path, dataset).layers


def test_the_output_names_the_window_that_had_the_frames(tmp_path):
    dataset = w.nm()
    three = w.nm(windows=w.THREE_WINDOWS).EnergyWindowInformationSequence
    dataset.EnergyWindowInformationSequence, dataset.EnergyWindowVector = three, [2] * 48
    with pytest.warns(dr.DataWarning, match="only 1 have frames"):
        dr.reconstruct(opened(tmp_path, dataset), dr.FBP()).save(tmp_path / "out.dcm")
    (window,) = pydicom.dcmread(tmp_path / "out.dcm").EnergyWindowInformationSequence
    assert window.EnergyWindowRangeSequence[0].EnergyWindowLowerLimit == 126


def lying(value, meaning):
    modifier = w.item(CodeValue=value, CodeMeaning=meaning)
    code = w.item(CodeMeaning="recumbent", PatientOrientationModifierCodeSequence=[modifier])
    return {"PatientOrientationCodeSequence": [code]}


@pytest.mark.parametrize(
    ("where", "keyword", "harmless", "value", "message"),
    [
        ("heads", "GantryDetectorTilt", 0.1, -8, "Tilt of -8°"),
        ("heads", "FocalDistance", [0, 0], [450, 0], "Focal Distance is 450"),
        ("heads", "XFocusCenter", 0, 12, "Focus Center"),
        ("heads", "CollimatorType", "UNKN", "NONE", "Collimator Type is NONE"),
        ("file", "TypeOfDetectorMotion", "STEP AND SHOOT", "CONTINUOUS", "up to 3.75°"),
        ("file", "CorrectedImage", ["UNIF", "DECY"], ["UNIF", "ATTN"], "for attenuation already"),
        ("file", "CorrectedImage", "NRGY", "SCAT", "for scatter already"),
        ("file", "AcquisitionTerminationCondition", "TIME", "CNTS", "differ in length"),
        ("file", "PatientPosition", "HFS", "FFP", "position is FFP"),
        ("file", "PhotometricInterpretation", "MONOCHROME2", "MONOCHROME1", "not inverted"),
        ("file", "LossyImageCompression", "00", "01", "Lossy"),
        ("file", "HighBit", 15, 11, "High Bit"),
        ("file", "RescaleType", "US", "BQML", "Rescale Type is BQML"),
        ("file", "ModalityLUTSequence", [], [w.item(LUTExplanation="x")], "Modality LUT"),
    ],
)
def test_what_is_not_modeled_is_named(tmp_path, where, keyword, harmless, value, message):
    opened(tmp_path, changed(where, **{keyword: harmless}))
    with pytest.warns(dr.DataWarning, match=message):
        opened(tmp_path, changed(where, **{keyword: value}))


def test_posture_and_corrections_matter_by_what_else_is_said(tmp_path):
    opened(tmp_path, changed("file", **lying("F-10340", "dorsal")))
    with pytest.warns(dr.DataWarning, match="position is prone"):
        opened(tmp_path, changed("file", **lying("1240000", "prone")))
    dataset = w.nm(origin=ORIGIN)
    dataset.update(w.item(CorrectedImage="DECY", **lying("1240000", "prone")))
    assert noted(opened(tmp_path, dataset), "position is prone")
    with pytest.warns(dr.DataWarning, match="--half-life corrects them twice"):
        opened(tmp_path, dataset, half_life=21600, duration=900)
