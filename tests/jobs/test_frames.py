"""Gates and time frames, from each kind of file to each kind of output."""

import functools
import json
import shutil
import subprocess

import nibabel
import numpy as np
import pydicom
import pytest
import xarray
from scipy.ndimage import center_of_mass

import daskrecon as dr
from tests.files import writers as w
from tests.files.clinics import CAMERA, dataset, gated, nuclide, projected, rod, water
from tests.jobs.test_lists import SMALL, events, listed
from tests.scanners.cylinders import cylinder, write_stir
from tests.twins import assert_close

PATH = [(20 * np.cos(a), 15 * np.sin(a), 4 * np.sin(2 * a + 1)) for a in np.arange(4) * 1.4]


@functools.cache
def beating():
    balls = (dr.Ellipsoid(center=each, radii=(9, 9, 9), activity=20) for each in PATH)
    return np.rint([projected(rod(activity=0), ball) for ball in balls])


def scan_of(counts=None, **options):
    return dr.Scan(beating() if counts is None else counts, CAMERA, mu_map=water(), **options)


def write_gspect(path, counts, outer):
    lines = ["type of data := GSPECT", f"Gated SPECT nesting outer level := {outer}"]
    lines += [f"number of images in time window := {len(counts)}", "image duration (sec) := 0.1"]
    lines += [f"total number of images := {48 * len(counts)}"]
    return _spect(path, counts if outer == "Gated" else counts.swapaxes(0, 1), lines)


def _spect(path, values, lines):
    lines += ["number of projections := 48", "extent of rotation := 360", "start angle := 210"]
    lines += ["direction of rotation := CCW", "matrix size [1] := 40", "matrix size [2] := 8"]
    lines += ["scaling factor (mm/pixel) [1] := 3", "scaling factor (mm/pixel) [2] := 5"]
    return w.interfile(path, values, *lines)


@pytest.mark.parametrize("source", ["dicom", "Gated", "SPECT", "array", "store"])
def test_a_moving_source_is_found_in_each_gate(tmp_path, source):
    path, options = w.save(gated(beating()), tmp_path / "a.dcm"), {"mu_map": water()}
    if source in ("Gated", "SPECT"):
        path, options["angles"] = write_gspect(tmp_path / "a.hs", beating(), source), w.ANGLES
    elif source == "array":
        np.save(path := tmp_path / "a.npy", beating().transpose(3, 0, 1, 2))
        options |= {"geometry": CAMERA, "axes": "bin,frame,view,slice"}
    elif source == "store":
        dr.open_scan(path).save(path := tmp_path / "a.zarr")
    scan = dr.open_scan(path, **options)
    np.testing.assert_array_equal(scan.counts, beating())
    result = dr.reconstruct(scan)
    found = [
        (center_of_mass(each) - np.array([3.5, 19.5, 19.5])) * (5, 3, 3) for each in result.image
    ]
    assert np.linalg.norm(np.array(found)[:, ::-1] - PATH, axis=1).max() < 0.5
    if source != "array":
        np.testing.assert_allclose(result.frame_times, [(at / 10, 0.1) for at in range(4)])


@pytest.mark.filterwarnings("ignore:the patient is prone")
@pytest.mark.skipif(not shutil.which("medcon"), reason="needs medcon")
def test_medcons_gated_interfile_has_the_gates_of_the_dicom_file(tmp_path):
    made = gated(beating())
    names = "TimeSlotVector", "AngularViewVector"
    order = np.lexsort([made[name].value for name in names[::-1]])
    for name in names:
        made[name].value = np.take(made[name].value, order).tolist()
    made.PixelData = beating().astype("<u2").tobytes()
    made.FrameIncrementPointer = [0x540010, 0x540020, 0x540050, 0x540060, 0x540070, 0x540090]
    w.save(made, tmp_path / "a.dcm")
    subprocess.run(["medcon", "-f", "a.dcm", "-c", "intf", "-o", "b"], cwd=tmp_path, check=True)
    found = dr.open_scan(tmp_path / "b.h33")
    np.testing.assert_array_equal(found.counts, beating())


METHODS = [dr.OSEM(post_filter=9), dr.SVRG(beta=0.5, delta=1, iterations=3, tolerance=0), "cgls"]


@pytest.mark.parametrize("plan", ["auto", "slabs", "blockwise"])
@pytest.mark.parametrize("method", METHODS)
def test_each_frame_is_what_it_would_be_alone(tmp_path, method, plan):
    background = np.arange(1, 5).reshape(4, 1, 1, 1) / 10
    options = {
        "plan": plan,
        "slab": 3 if plan == "slabs" and method == METHODS[0] else None,
        "check": False,
    }
    result = dr.reconstruct(
        scan_of(background=background), method, out=tmp_path / "a.zarr", **options
    )
    for at in 0, 3:
        alone = dr.reconstruct(scan_of(beating()[at], background=background[at]), method, **options)
        assert_close(result.image[at], alone.image, 1e-4)
        for name, values in alone.history.items():
            np.testing.assert_allclose(result.frame(at).history[name], values, rtol=1e-3, atol=1e-6)


def test_an_interrupted_job_redoes_no_frame(tmp_path, steps):
    expected, options = (
        dr.reconstruct(scan_of()).image,
        {"out": tmp_path / "a.zarr", "checkpoint_seconds": 0},
    )
    steps.clear()
    steps.limit = 10
    with pytest.raises(RuntimeError, match="power cut"):
        dr.reconstruct(scan_of(), **options)
    steps.limit = None
    np.testing.assert_array_equal(dr.reconstruct(scan_of(), **options).image, expected)
    assert len(steps) == 16


def test_workers_give_the_same_frames(client, tmp_path):
    scan = dr.open_scan(w.save(gated(beating()), tmp_path / "a.dcm"), psf=(1.5, 0.02))
    assert_close(dr.reconstruct(scan, client=client).image, dr.reconstruct(scan).image)


def decaying(starts, lengths, life):
    """Each frame's counts of a rod that only decays, at 1 Bq a count in 10 s."""
    times = np.array(starts)[:, None] + np.outer(lengths, np.linspace(0, 1, 999))
    shares = (0.5 ** (times / life)).mean(axis=1) * lengths / 10
    return shares.reshape(-1, 1, 1, 1) * projected(rod(activity=5))


def concentrations(scan):
    image = dr.reconstruct(scan, dr.OSEM(iterations=6)).image
    return image[..., 14:26, 14:26].mean(axis=(-3, -2, -1)) / (5 * 9 / 0.045)


@pytest.mark.parametrize("source", ["phases", "interfile", "array"])
def test_unequal_frames_of_a_decaying_source_come_out_level(tmp_path, source):
    starts, lengths, life = [0, 10, 3020, 9020], [10, 10, 60, 60], 6.007 * 3600
    options = {"mu_map": water(), "calibration": 1}
    if source == "phases":
        phases = [
            w.item(PhaseDelay=0, ActualFrameDuration=10_000, PauseBetweenFrames=0),
            w.item(PhaseDelay=3_000_000, ActualFrameDuration=60_000, PauseBetweenFrames=5_940_000),
        ]
        vectors = {"Phase": [1, 1, 2, 2], "TimeSlice": [1, 2, 1, 2]}
        made = dataset(
            decaying(starts, lengths, life),
            vectors=vectors,
            PhaseInformationSequence=phases,
            **nuclide("Tc-99m"),
        )
        path = w.save(made, tmp_path / "a.dcm")
    elif source == "interfile":
        lines = ["number of time frames := 4", "isotope name := Tc-99m"]
        for at, (start, length) in enumerate(zip(starts, lengths, strict=True), 1):
            lines += [f"image relative start time (sec)[{at}] := {start}"]
            lines += [f"image duration (sec)[{at}] := {length}"]
        path, options["angles"] = (
            _spect(tmp_path / "a.hs", decaying(starts, lengths, life).round(), lines),
            w.ANGLES,
        )
    else:
        starts, life = [0, 10, 20, 80], 100
        path = decaying(starts, lengths, life)
        options |= {"geometry": CAMERA, "frame_durations": "2x10,2x60", "half_life": life}
    scan = dr.open_scan(path, **options)
    np.testing.assert_allclose(scan.frame_times, np.transpose([starts, lengths]))
    np.testing.assert_allclose(concentrations(scan), 1, atol=0.015)
    assert concentrations(dr.open_scan(path, **options | {"half_life": 1e9}))[-1] < 0.8
    for selection in {"frames": 3}, {"frames": "2:"}, {"sum_frames": True}:
        np.testing.assert_allclose(
            concentrations(dr.open_scan(path, **options | selection)), 1, atol=0.015
        )
    scan.save(tmp_path / "a.zarr")
    assert concentrations(dr.open_scan(tmp_path / "a.zarr", frames=2)) == pytest.approx(
        1, abs=0.015
    )


def test_a_short_gate_is_scaled_and_each_has_its_own_scatter(tmp_path):
    shares = np.reshape([1, 1, 0.5], (3, 1, 1, 1))
    peak, scatter = (
        shares * projected(rod(activity=5)),
        shares * np.reshape([40, 400, 800], (3, 1, 1, 1)),
    )
    counts = [2 * scatter + 0 * peak, peak + scatter]
    made = gated(counts, spent=[900, 900, 450], windows=[("low", 94, 126, 1), w.PEAK])
    options = {"mu_map": water(), "calibration": 1, "scatter": "dew"}
    scan = dr.open_scan(w.save(made, tmp_path / "a.dcm"), **options)
    np.testing.assert_allclose(concentrations(scan), 1, atol=0.02)


def test_repeated_rotations_are_frames_on_request(tmp_path):
    made = dataset(beating()[:2], vectors={"Rotation": [1, 2]})
    made.RotationInformationSequence = [made.RotationInformationSequence[0]] * 2
    made.NumberOfRotations = 2
    path = w.save(made, tmp_path / "a.dcm")
    assert dr.open_scan(path).counts.shape == (96, 8, 40)
    scan = dr.open_scan(path, frames=":")
    np.testing.assert_array_equal(scan.counts, beating()[:2])
    np.testing.assert_allclose(scan.frame_times, [(0, 960), (960, 960)])


def test_a_list_is_cut_into_frames_with_their_own_randoms(tmp_path):
    late = (events()["time"] > 4) & (np.arange(len(events()["time"])) % 10 == 0)
    options = {"columns": events() | {"delayed": late}, "background": None}
    scan = listed(frame_durations="2,2x4", **options)
    result = dr.reconstruct(scan, out=tmp_path / "a.zarr")
    np.testing.assert_allclose(result.frame_times, [(0, 2), (2, 4), (6, 4)], atol=0.003)
    assert not scan.frame(0).correction("randoms").counts.any()
    start, length = result.frame_times[2]
    alone = dr.reconstruct(listed(time_range=(start, start + length), **options))
    assert_close(result.image[2] * length / 2, alone.image, 1e-3)
    assert result.image.shape == (3, SMALL.extent.slices, 18, 18)


@pytest.mark.parametrize("fully_3d", [False, True])
def test_a_dynamic_pet_sinogram_has_its_frames(tmp_path, fully_3d):
    counts = np.random.default_rng(0).poisson(3, (2, *cylinder().pair_counts().shape))
    alone = [write_stir(tmp_path / f"{at}.hs", cylinder(), counts[at]) for at in range(2)]
    keys = {"number of time frames": 2, "image duration (sec)[1]": 5, "image duration (sec)[2]": 9}
    path = write_stir(tmp_path / "a.hs", cylinder(), counts[0], **keys)
    with pytest.raises(dr.InputError, match="truncated"):
        dr.open_scan(path, fully_3d=fully_3d)
    path.with_suffix(".s").write_bytes(b"".join(p.with_suffix(".s").read_bytes() for p in alone))
    expected = [dr.open_scan(each, fully_3d=fully_3d).counts for each in alone]
    np.testing.assert_array_equal(dr.open_scan(path, fully_3d=fully_3d).counts, expected)


@pytest.mark.parametrize("is_gated", [True, False])
def test_each_output_has_the_frames_and_their_times(tmp_path, run, is_gated):
    path, flags = w.save(gated(beating()), tmp_path / "a.dcm"), []
    times = [(at / 10, 0.1) for at in range(4)]
    if not is_gated:
        vectors, times = {"TimeSlice": [1, 2, 3, 4]}, [(0, 5), (5, 5), (10, 20), (30, 20)]
        path, flags = (
            w.save(dataset(beating(), vectors=vectors), path),
            ["--frame-durations", "2x5,2x20"],
        )
    for out in "b.zarr", "b.nii.gz", "b.dcm", "b.npy", "b.tif":
        assert (
            run("reconstruct", path, *flags, "-o", tmp_path / out, "--preview", tmp_path / "b.png")[
                0
            ]
            == 0
        )
    result = dr.open_result(tmp_path / "b.zarr")
    stored = xarray.open_zarr(tmp_path / "b.zarr", consolidated=False)
    assert stored.image.dims == ("frame", "slice", "y", "x")
    np.testing.assert_allclose(np.transpose([stored.frame_start, stored.frame_duration]), times)
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), result.image)
    nifti, sidecar = (
        nibabel.load(tmp_path / "b.nii.gz"),
        json.loads((tmp_path / "b.json").read_text()),
    )
    np.testing.assert_array_equal(nifti.get_fdata().T, result.image)
    np.testing.assert_allclose(
        np.transpose([sidecar["FrameTimesStart"], sidecar["FrameDuration"]]), times
    )
    assert nifti.header["pixdim"][4] == pytest.approx(0.1 * is_gated)
    assert len(list(tmp_path.glob("b*.tif"))) == 4
    files = sorted(tmp_path.glob("b*.dcm"))
    read = [pydicom.dcmread(each) for each in files]
    values = np.concatenate([each.pixel_array * each.RescaleSlope for each in read])
    assert_close(values.reshape(result.image.shape)[:, ::-1], result.image, 1e-4)
    assert len({each.SeriesInstanceUID for each in read}) == 1
    if is_gated:
        assert read[0].GatedInformationSequence[0].DataInformationSequence[0].FrameTime == 100
    else:
        assert [each.AcquisitionTime[:6] for each in read] == [
            "120000",
            "120005",
            "120010",
            "120030",
        ]
    for file in files if shutil.which("dciodvfy") else ():
        said = subprocess.run(["dciodvfy", file], capture_output=True, text=True).stderr
        assert [line for line in said.splitlines() if line.startswith("Error")] == []
    result.save(tmp_path / "c.zarr")
    np.testing.assert_array_equal(dr.open_result(tmp_path / "c.zarr").image, result.image)


def test_a_slider_goes_through_time():
    _, clock, picture = dr.reconstruct(scan_of()).browse().children
    before, clock.value = picture.value, 2
    assert picture.value != before


def test_frames_of_one_slice_and_of_transmission():
    made = dr.simulate_scan("transmission", size=24, slices=1)
    counts = np.stack([made.counts, made.counts[..., ::-1]])
    result = dr.reconstruct(dr.Scan(counts, made.geometry, blank=made.layers["blank"]), "fbp")
    assert_close(result.image[0], dr.reconstruct(made, "fbp").image)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frames": 4}, "within 0:4"),
        ({"frames": "a"}, "frames should be A:B"),
        ({"frame_durations": "3x10"}, "should be 4, one a frame"),
        ({"frame_durations": "4x-1"}, "positive seconds"),
        ({"background": np.ones((3, 48, 8, 40))}, "4 frames, not 3"),
        ({"frames": 0, "half_life": 60}, "needs both"),
    ],
)
def test_frames_that_do_not_fit_are_refused(options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.open_scan(beating(), geometry=CAMERA, **options)


def test_what_needs_one_volume_says_so():
    with pytest.raises(dr.InputError, match="this scan has none"):
        dr.open_scan(beating()[0], geometry=CAMERA, frames=0)
    with pytest.raises(dr.InputError, match="take frame"):
        scan_of(beating()[0], anatomy=dr.reconstruct(scan_of()))
    with pytest.raises(dr.InputError, match="should begin within the list's"):
        listed(frame_durations="3x6")
