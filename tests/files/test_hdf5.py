"""Each field of a beamline's file is used or named, and each gives way to its flag."""

import h5py
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.files.units import degrees, millimeters
from daskrecon.opening.inputs import read
from daskrecon.opening.inspection import inspect_path
from daskrecon.opening.options import ScanOptions
from tests.files import beamline as b
from tests.files.beamline import ANGLES, DETECTOR, FLAT, MIDDLE, UNLIT

PIXELS = {f"{DETECTOR}/x_pixel_size": (0.2, "mm"), f"{DETECTOR}/y_pixel_size": (0.3, "mm")}
RAMP, GONE = np.linspace(0, 1, 28), h5py.ExternalLink("gone_7.h5", "/data")
TURN = {"units": "deg", "transformation_type": "rotation", "vector": [0, 1, 0]}
AXIS, ROTATION = f"{DETECTOR}/x_rotation_axis_pixel_position", "entry/sample/rotation_angle"
SETUP = "measurement/instrument/detector"


def test_units():
    microns = "um", "µm", "μm", "Âµm", "Microns", "micro-metre", "[um]", "micrometers", r"\u00B5m"
    assert {millimeters(each) for each in microns} == {1e-3}
    assert [millimeters(each) for each in ("Meter", "mm", "centimetres")] == [1000, 1, 10]
    assert {millimeters(each) for each in ("", "pixel", "s", "ms", "deg")} == {None}
    found = [degrees(each) for each in ("°", "Degrees", "radian", "mrad")]
    assert found == pytest.approx([1, 1, 57.29578, 0.05729578])


# A field, a value that changes nothing, and one that has to be named.
NXTOMO = [
    ("entry/sample/x_translation", (5 + RAMP / 100, "mm"), (RAMP, "mm")),
    ("entry/sample/z_translation", (np.r_[9, 9, 9, 9, [1] * 24], "m"), (RAMP * 900, "um")),
    (f"{DETECTOR}/x_flipped", False, True),
    (f"{DETECTOR}/y_flipped", "False", "True"),
    (f"{DETECTOR}/transformations/ry", (0, TURN), (180, TURN)),
    ("entry/sample/transformations/tilt", (360, TURN), (30, TURN)),
    (ROTATION, *[(np.r_[[0] * 4, ANGLES], TURN | {"vector": [0, s, 0]}) for s in (1, -1)]),
    ("entry/data/rotation_angle", *[(np.r_[[0] * 4, s * ANGLES], "deg") for s in (1, -1)]),
    ("entry/instrument/source/distance", (-145, "m"), (-2, "cm")),
    (f"{DETECTOR}/magnification", 1, 10),
    (f"{DETECTOR}/pixel_mask", 0 * FLAT, np.eye(b.ROWS, b.BINS)),
    (f"{DETECTOR}/x_pixel_size", (2e5, np.bytes_("nm")), (1, "pixel")),
    ("entry/control/data", 200 + RAMP, 200 - 40 * RAMP),
]
EXCHANGE = [
    ("exchange/data_shift_x", np.zeros(24), np.arange(24)),
    ("exchange/x", np.arange(32), (np.arange(32), "um")),
    ("exchange/data", *[(b.views(), {"scale_factor": each}) for each in (1.0, 0.5)]),
    (f"{SETUP}/geometric_magnification", 1, 2),
    (f"{SETUP}/actual_pixel_size_x", 0, (0.65, "um")),
    (f"{SETUP}/pixel_size", np.nan, 6.5),
]


@pytest.mark.parametrize("case", NXTOMO + EXCHANGE, ids=lambda case: case[0])
def test_what_is_not_applied_is_named(case, tmp_path):
    name, *values = case
    write, more = (b.nxtomo, PIXELS) if name.startswith("entry") else (b.exchange, {})
    readings = (read(write(tmp_path / "a", more | {name: v}), ScanOptions()) for v in values)
    said = [" ".join(what for what, option in each.conflicts if not option) for each in readings]
    assert not said[0]
    assert name in said[1]


def test_magnification(tmp_path):
    cone = {"entry/instrument/source/distance": (-1, "m"), f"{DETECTOR}/distance": (25, "cm")}
    scan, said = b.opened(b.nxtomo(tmp_path / "a", PIXELS | cone), center=MIDDLE)
    assert "--bin-size 0.16 --slice-size 0.24" in said
    cone |= {"entry/sample/x_pixel_size": (160, "um"), "entry/sample/y_pixel_size": (240, "um")}
    scan = dr.open_scan(b.nxtomo(tmp_path / "a", PIXELS | cone), center=MIDDLE)
    assert scan.geometry.voxel_size == pytest.approx((0.24, 0.16, 0.16))


@pytest.mark.parametrize(
    ("turn", "stated", "center", "warns"),
    [
        (120, 19.0, 19, False),
        (120, -2.5, 13, True),
        (120, 0, MIDDLE, False),
        (120, 900, MIDDLE, True),
        (120, "NaN", MIDDLE, False),
        (360, 19.0, 19, False),
        (360, 3.5, 19, False),
        (360, 12.0, 19, True),
    ],
)
def test_the_stated_axis_is_held_against_the_data(turn, stated, center, warns, tmp_path):
    angles = np.linspace(0, turn, 24, endpoint=False)
    path = b.nxtomo(tmp_path / "a", {AXIS: stated}, counts=b.views(angles, center), angles=angles)
    scan, said = b.opened(path)
    assert (scan.geometry.axis_bin, AXIS in said) == (pytest.approx(center, abs=0.1), warns)
    if warns:
        assert dr.open_scan(path, center=11).geometry.center == 11


@pytest.mark.parametrize(
    ("write", "name", "option", "right"),
    [
        (b.exchange, "exchange/data_dark", "dark", UNLIT),
        (b.exchange, "exchange/data_white", "blank", FLAT),
        (b.nxtomo, ROTATION, "angles", ANGLES),
    ],
)
@pytest.mark.parametrize("damage", [b.unwritten(28), b.unwritten(2, 3, 32), GONE, "none"])
def test_a_flag_overrides_a_damaged_field(write, name, option, right, damage, tmp_path):
    path = write(tmp_path / "a", {name: damage})
    with pytest.raises(dr.InputError, match=f"{name}.*{'gone_7.*' * (damage is GONE)}--{option}"):
        dr.open_scan(path)
    assert b.error(dr.open_scan(path, center=MIDDLE, **{option: right})) < 1e-5


@pytest.mark.parametrize("angles", [np.zeros(24), np.full(24, np.nan), np.arange(25.0) * 7])
def test_angles_that_were_not_recorded_are_refused(angles, tmp_path):
    files = {
        "rotation_angle": b.nxtomo(tmp_path / "a", {ROTATION: angles}),
        "theta": b.exchange(tmp_path / "b", {"exchange/theta": angles}),
    }
    if len(angles) == 24:
        files["angles"] = b.hdf5(tmp_path / "c", {"data": b.views(), "angles": angles})
        assert "--angles" in inspect_path(files["theta"], {}).data["missing"]
    for name, path in files.items():
        with pytest.raises(dr.InputError, match=f"{name}.*--angles"):
            dr.open_scan(path)
        assert dr.open_scan(path, angles=ANGLES, center=MIDDLE, blank=FLAT).slices == 3


def test_frames_that_a_flag_replaces_need_not_be_there(tmp_path):
    def partly(file, name):
        frames = file.create_dataset(name, (28, 3, 32), "f4", chunks=(1, 3, 16))
        frames[2:] = [FLAT, FLAT, *b.views()]

    def virtual(source):
        layout = h5py.VirtualLayout((28, 3, 32), "f8")
        b.hdf5(tmp_path / "lit.h5", {"data": [FLAT, FLAT, *b.views()]})
        layout[2:] = h5py.VirtualSource("lit.h5", "data", (26, 3, 32))
        if source:
            layout[:2] = h5py.VirtualSource(source, "data", (2, 3, 32))
        return lambda file, name: file.create_virtual_dataset(name, layout)

    b.hdf5(tmp_path / "empty.h5", {"data": b.unwritten(2, 3, 32)})
    faults = {"only 52": partly, "no source": virtual(None), "gone.h5": virtual("gone.h5")}
    for message, frames in (faults | {"never written": virtual("empty.h5")}).items():
        path = b.nxtomo(tmp_path / "a", {f"{DETECTOR}/data": frames})
        with pytest.raises(dr.InputError, match=f"{message}.*--dark"):
            dr.open_scan(path)
        assert b.error(dr.open_scan(path, dark=b.DARK, center=MIDDLE)) < 1e-5


@pytest.mark.parametrize(
    "datasets",
    [
        {"exchange": GONE},
        {"data": GONE, "flat": [FLAT] * 24},
        {"frames": GONE, "theta": ANGLES},
        {"entry/definition": "NXtomo", "entry/instrument": GONE},
        {"entry/definition": "NXtomo", "entry/data/data": h5py.SoftLink("/raw/x"), "raw": GONE},
        {"entry/definition": "NXtomo", "entry/data/data": b.views(), "entry/data/image_key": GONE},
    ],
)
def test_a_missing_file_is_named(datasets, tmp_path):
    with pytest.raises(dr.InputError, match="gone_7.h5"):
        dr.open_scan(b.hdf5(tmp_path / "a", datasets), angles=ANGLES)


def test_a_missing_file_is_named_for_a_flag_too(tmp_path):
    path = b.hdf5(tmp_path / "a", {"theta": GONE, "flat": GONE, "data": b.views()})
    for options in {"angles": f"{path}:theta"}, {"blank": path}:
        with pytest.raises(dr.InputError, match="gone_7.h5"):
            dr.open_scan(b.views(), **{"angles": ANGLES} | options)


def test_other_layouts(tmp_path):
    frames, keys = np.array([UNLIT, FLAT, *b.views()]), [2, 1, *[0] * 24]
    keyed = {"data": frames, "image_key": keys, "theta": np.r_[0, 0, ANGLES]}
    old = {"sample": b.views(), "bright_field": [FLAT], "dark_field": [UNLIT]}
    old = {f"entry/instrument/{name}/data": values for name, values in old.items()}
    old |= {"entry/definition": "NXtomo", ROTATION: (np.radians(ANGLES) * 1000, "mrad")}
    for datasets in keyed, {f"exchange/{name}": keyed[name] for name in keyed}, old:
        scan = dr.open_scan(b.hdf5(tmp_path / "a", datasets), center=MIDDLE)
        assert b.error(scan) < 1e-5
        assert scan.geometry.angles == pytest.approx(ANGLES)


def test_a_horizontal_axis(tmp_path):
    frames = np.array([UNLIT, UNLIT, FLAT, FLAT, *b.views()]).transpose(0, 2, 1)
    path = b.nxtomo(tmp_path / "a", PIXELS | {f"{DETECTOR}/data": frames})
    scan = dr.open_scan(path, axes="view,bin,slice", center=MIDDLE)
    assert b.error(scan) < 1e-5
    assert scan.geometry.voxel_size == (0.2, 0.3, 0.3)


def test_without_an_image_key_the_blank_must_be_given(tmp_path):
    path = b.nxtomo(tmp_path / "a", {f"{DETECTOR}/image_key": None}, flats=[], darks=[])
    with pytest.raises(dr.InputError, match="image_key.*--blank"):
        dr.open_scan(path)
    scan, said = b.opened(path, blank=FLAT, dark=UNLIT, center=MIDDLE)
    assert (b.error(scan) < 1e-5, "every frame is a view" in said) == (True, True)


def test_plain_arrays_keep_their_units_and_none_is_passed_over(tmp_path):
    arrays = {"data": b.views(), "flat": FLAT, "theta": (np.radians(ANGLES), "rad")}
    arrays |= {"bin_size": (6.5, "um"), "dark_field": UNLIT, "cor": 19, "source_distance": 90}
    scan, said = b.opened(path := b.hdf5(tmp_path / "a", arrays))
    assert (*scan.geometry.angles, scan.geometry.bin_size) == pytest.approx([*ANGLES, 0.0065])
    assert all(each in said for each in ("/cor", "source_distance", f"--dark {path}:/dark_field"))
    assert b.error(scan) > 1e-3
    assert b.error(b.opened(path, dark=f"{path}:/dark_field")[0]) < 1e-5


def test_a_small_file_cannot_claim_much_memory(tmp_path):
    def claim(*shape, **layout):
        return lambda file, name: file.create_dataset(name, shape, "u1", **layout)

    huge = claim(2, 3, 32, chunks=(1 << 24, 3, 32), maxshape=(None, 3, 32))
    with pytest.raises(dr.InputError, match="beyond the limit of"):
        dr.open_scan(b.exchange(tmp_path / "a", {"exchange/data_dark": huge}))
    more = {f"{DETECTOR}/x_pixel_size": claim(1 << 29)}
    assert "x_pixel_size" in b.opened(b.nxtomo(tmp_path / "b", more), center=MIDDLE)[1]


def test_the_advice_for_logged_values_works(tmp_path):
    path = b.hdf5(tmp_path / "a", {"exchange/data": b.integrals(), "exchange/theta": b.ANGLES})
    with pytest.raises(dr.InputError, match="--blank, or --kind line-integrals"):
        dr.open_scan(path)
    scan = dr.open_scan(path, kind="line-integrals", center=MIDDLE)
    np.testing.assert_array_equal(scan.counts, b.integrals())


@pytest.mark.parametrize(("units", "doubt"), [("a.u.", ""), ("arcdeg", ""), ("Grad", "degrees")])
def test_attributes_that_say_nothing_change_nothing(tmp_path, units, doubt):
    arrays = {"counts": (b.integrals(), {"offset": [0, 0, 0], "scale_factor": "1.000"})}
    arrays |= {"angles": (b.ANGLES, units), "bin_size": (3, "1")}
    scan, said = b.opened(b.hdf5(tmp_path / "a", arrays), kind="line-integrals")
    assert (scan.geometry.angles, scan.geometry.bin_size) == (tuple(b.ANGLES), 3)
    assert doubt in said if doubt else not said
