"""What we write, read by others."""

import json
import pickle
import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import xarray

import daskrecon as dr
from daskrecon.cluster.runner import Call
from tests.files import writers as w
from tests.twins import assert_close

ORIGIN = (12.0, -150.0, 430.0)


def judge(program, *args):
    if not shutil.which(program):
        pytest.skip(f"install {program} to run this")
    done = subprocess.run([program, *map(str, args)], capture_output=True, errors="replace")
    return done.stdout + done.stderr


@pytest.fixture
def source(tmp_path):
    return w.save(w.nm((210, 30), "CW", 180, w.THREE_WINDOWS, ORIGIN), tmp_path / "scan.dcm")


@pytest.fixture
def result(source):
    return dr.reconstruct(dr.open_scan(source), dr.FBP())


def by_the_standard(dataset):
    (detector,) = dataset.DetectorInformationSequence
    along, down = np.reshape(detector.ImageOrientationPatient, (2, 3))
    steps = dataset.SpacingBetweenSlices, *dataset.PixelSpacing
    affine = np.eye(4)
    affine[:3, :3] = np.transpose([np.cross(along, down), down, along]) * np.array(steps, float)
    affine[:3, 3] = detector.ImagePositionPatient
    return dataset.pixel_array * float(dataset.RescaleSlope), affine


def test_dicom_is_in_place_and_in_its_study(result, tmp_path):
    result.save(tmp_path / "volume.dcm")
    dataset = pydicom.dcmread(tmp_path / "volume.dcm")
    w.assert_points(*by_the_standard(dataset), ORIGIN)
    kept = "PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID", "StudyDate"
    assert [dataset.get(keyword) for keyword in kept] == [w.nm().get(keyword) for keyword in kept]
    assert dataset.SeriesInstanceUID != "1.2.3.6"
    (window,) = dataset.EnergyWindowInformationSequence
    assert window.EnergyWindowRangeSequence[0].EnergyWindowLowerLimit == 126


@pytest.mark.parametrize("peak", [0, 1e-3, 7e4])
@pytest.mark.parametrize("method", [dr.FBP(), dr.OSEM()])
def test_dicom_keeps_any_scale_and_is_valid(tmp_path, peak, method):
    counts = w.at_our(w.ANGLES) * (peak / 500)
    result = dr.reconstruct(dr.open_scan(counts, angles=w.ANGLES, bin_size=3), method)
    result.save(path := tmp_path / "volume.dcm")
    assert_close(by_the_standard(pydicom.dcmread(path))[0][::-1], result.image, 2e-5)
    report = judge("dciodvfy", path)
    assert "NMImage" in report
    assert "Error" not in report


def test_dicom_from_dicom_is_valid(result, tmp_path):
    result.save(tmp_path / "volume.dcm")
    report = judge("dciodvfy", tmp_path / "volume.dcm")
    assert "NMImage" in report
    assert "Error" not in report


def test_nibabel_finds_the_points(result, tmp_path):
    result.save(tmp_path / "volume.nii.gz")
    image = nibabel.load(tmp_path / "volume.nii.gz")
    w.assert_points(image.get_fdata(), np.diag([-1, -1, 1, 1]) @ image.affine, ORIGIN)


@pytest.mark.parametrize(("name", "order"), [("volume.hv", 1), ("volume.dcm", -1)])
def test_medcon_reads_our_values_and_sizes(result, tmp_path, name, order):
    result.save(tmp_path / name)
    judge("medcon", "-f", tmp_path / name, "-n", "-qs", "-c", "nifti", "-o", tmp_path / "theirs")
    image = nibabel.load(tmp_path / "theirs.nii")
    assert_close(image.get_fdata().T[::order], result.image, 1e-4)
    np.testing.assert_allclose(image.header.get_zooms()[:3], (3, 3, 5), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Image Orientation holds no", "ignore:the .*UID is not")
@pytest.mark.parametrize("kind", ["intf", "dicom"])
@pytest.mark.parametrize("direction", ["CW", "CC"])
def test_we_read_the_scans_that_medcon_writes(tmp_path, kind, direction):
    source = w.save(w.nm((200,), direction), tmp_path / "scan.dcm")
    judge("medcon", "-f", source, "-c", kind, "-o", tmp_path / "theirs")
    w.assert_phantom(dr.open_scan(tmp_path / f"theirs.{'h33' if kind == 'intf' else 'dcm'}"))


def test_the_start_that_medcon_drops_is_not_guessed(source, tmp_path):
    judge("medcon", "-f", source, "-c", "intf", "-o", tmp_path / "theirs")
    with pytest.raises(dr.InputError, match="no start angle; pass --angles"):
        dr.open_scan(tmp_path / "theirs.h33")
    w.assert_phantom(dr.open_scan(tmp_path / "theirs.h33", angles="30:-330"))


def test_we_read_the_images_that_medcon_writes(source, result, tmp_path):
    result.save(tmp_path / "ours.hv")
    judge(
        "medcon", "-f", tmp_path / "ours.hv", "-n", "-qs", "-c", "intf", "-o", tmp_path / "theirs"
    )
    with pytest.warns(dr.DataWarning, match="does not say where it lies"):
        scan = dr.open_scan(source, anatomy=tmp_path / "theirs.h33")
    assert_close(scan.layer("anatomy"), result.image)


@pytest.mark.parametrize("name", ["a.hv", "a.dcm", "a.nii", "odd; name\n := 1.hv"])
def test_maps_and_masks_are_placed_by_their_coordinates(source, tmp_path, name):
    wide = dr.reconstruct(dr.open_scan(source, size=(50, 64), pixel_size=(2.5, 2), slices="1:5"))
    wide.save(tmp_path / name)
    with pytest.warns(dr.DataWarning, match="does not reach 2 of the 6 slices"):
        scan = dr.open_scan(source, anatomy=tmp_path / name, support=tmp_path / name)
    w.assert_points(scan.layer("anatomy"), scan.affine, ORIGIN)
    brightest = np.unravel_index(scan.layer("support").argmax(), scan.layer("support").shape)
    np.testing.assert_allclose(scan.affine[:3] @ [*brightest, 1], (43, -168, 425), atol=2)


def test_tiff_has_the_values_and_the_sizes(result, tmp_path):
    result.save(tmp_path / "volume.tif")
    with tifffile.TiffFile(tmp_path / "volume.tif") as file:
        np.testing.assert_array_equal(file.asarray(), result.image)
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (5, "mm")
        assert file.pages[0].resolution == pytest.approx((1 / 3, 1 / 3))


def test_a_store_opens_in_xarray_and_as_ome_zarr(result, tmp_path):
    result.save(path := tmp_path / "volume.zarr")
    image = xarray.open_zarr(path, consolidated=False).image
    peak = image.isel(image.compute().argmax(...))
    np.testing.assert_allclose([peak.x, peak.y, peak.z], (43, -168, 425), atol=1.5)
    (found,) = json.loads((path / "zarr.json").read_text())["attributes"]["ome"]["multiscales"]
    assert [axis["name"] for axis in found["axes"]] == list(image.dims)
    scale, shift = found["datasets"][0]["coordinateTransformations"]
    places = np.multiply(scale["scale"], 2) + shift["translation"]
    np.testing.assert_allclose(places, [-image.z[2], image.y[2], image.x[2]])


def test_identity_goes_into_dicom_alone(source, tmp_path, run, monkeypatch):
    sent, run_task = [], Call.__call__

    def spy(call, *inputs):
        sent.append(pickle.dumps(call))
        return run_task(call, *inputs)

    monkeypatch.setattr(Call, "__call__", spy)
    out = tmp_path / "out"
    printed = [run("info", source), run("info", source, "--json")]
    printed += [run("convert", source, "-o", out / "scan.zarr")]
    for name in "a.zarr", "a.nii", "a.hv", "a.tif":
        printed += [run("reconstruct", source, "-o", out / name)]
    assert [status for status, _, _ in printed] == [0] * 7
    scan = dr.open_scan(source)
    seen = [repr([printed, scan, scan.identity, scan._repr_html_()]).encode(), *sent]
    seen += [path.read_bytes() for path in out.rglob("*") if path.is_file()]
    assert sent
    assert not [each for each in seen if b"canary" in each.lower() or b"1.2.3.4" in each]

    run("reconstruct", source, "-o", out / "b.dcm")
    run("convert", out / "a.zarr", "-o", out / "c.dcm", "--study", source)
    run("convert", out / "a.zarr", "-o", out / "d.dcm")
    found = [pydicom.dcmread(out / f"{name}.dcm").PatientID for name in "bcd"]
    assert found == ["CANARY7", "CANARY7", ""]


def test_text_from_a_file_stays_text(tmp_path, run):
    windows = (("<b>\x1b[2J[red]", 126, 154, 1), ("SC", 120, 126, 0.5))
    with pydicom.config.disable_value_validation():
        path = w.save(w.nm(windows=windows), tmp_path / "scan.dcm")
    printed = run("info", path)[1]
    assert "<b>\\x1b[2J[red]" in printed
    assert "\x1b" not in printed
    shown = dr.open_scan(path)._repr_html_()
    assert "&lt;b&gt;" in shown
