"""Each key that bears on the result is used, or named in a warning."""

import contextlib
import itertools

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.opening import inputs
from daskrecon.opening.options import ScanOptions
from tests.files import writers as w
from tests.files.beamline import opened
from tests.files.test_interfile import COUNTS, write
from tests.files.test_outputs import judge

SIMIND = "program author := M Ljungberg\n"


@pytest.mark.parametrize(("direction", "sense"), [("CW", -1), ("CCW", 1)])
@pytest.mark.parametrize("mark", ["data description := GATE simulation", ";GATE GEOMETRY :="])
def test_gates_heads_are_counted_along_their_rotation(tmp_path, direction, sense, mark):
    # The heads stand clockwise from the first, whichever way they turn.
    places = [180 - 120 * head + sense * 7.5 * np.arange(16) for head in range(3)]
    heads = [w.spect_head(16, 120, -sense * 120 * head, direction) for head in range(3)]
    lines = "number of detector heads := 3", *heads
    counts = w.at_our(np.concatenate(places))
    w.assert_phantom(dr.open_scan(w.interfile(tmp_path / "a.hdr", counts, mark, *lines)))
    if direction == "CW":
        with pytest.raises(AssertionError):
            w.assert_phantom(
                dr.open_scan(w.interfile(tmp_path / "a.hdr", counts, *lines)), check=False
            )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("first projection angle in data set := 30", "data set' is 30"),
        ("Y_offset := 3", "Y_offset"),
        ("acquisition mode := continuous", "turned by 30°"),
        ("patient orientation := feet_in", "feet first"),
        ("patient position := HFP", "prone"),
        ("patient rotation := left", "is left decubitus"),
        ("decay corrected := Y", "--half-life would"),
        ("scatter corrected := Y", "--scatter would"),
        ("method of attenuation correction := Chang", "--mu-map would"),
        ("preprocessed := smoothed", "smoothed"),
        ("calibration factor := 9.5", "9.5 is not applied"),
        ("camera zoom factor := 1.45", "zoom"),
        ("start horizontal bed position (mm) := 120", "bed position"),
        ("orbit := non-circular\nradius := 150", "its one radius"),
        ("time per projection (sec) := 10\ntime per projection (sec) := 20", "10 to 20"),
        ("NUD/rescale slope := 2\nquantification units := 3", "quantification units"),
        (SIMIND + ";# Center of Rotation := 5", "pixel 5 of 5"),
    ],
)
def test_a_key_that_is_not_used_is_named(tmp_path, line, message):
    with pytest.warns(dr.DataWarning, match=message):
        dr.open_scan(write(tmp_path, line))


def test_the_same_keys_at_rest_are_not_named(tmp_path):
    lines = """first projection angle in data set := -150
X_offset := 0.
Y_offset := 0.
acquisition mode := stepped
patient orientation := head_in
patient rotation := Unknown
decay corrected := N
flood corrected := Y
method of attenuation correction := none
preprocessed :=
calibration factor := -1
camera zoom factor := 1
start horizontal bed position (mm) := 0
data offset in bytes := 0
data offset in bytes := 0.0
data compression := none"""
    np.testing.assert_array_equal(dr.open_scan(write(tmp_path, lines)).counts, COUNTS)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("X_offset := 2,5", "pass --center"),
        ("X_offset := {0, 0, 1, 1, 0, 0}", "pass --center"),
        ("data compression := Huffman", "export the data without it"),
        ("data encode := uuencode", "export the data without it"),
        ("matrix axis label [1] := axial coordinate", "the bins should be axis"),
        ("collimator type := fan beam", "parallel holes"),
        ("number of bed positions := 2", "one at a time"),
        ("image scaling factor [1] := {1, 2, 1}", "one value, but has 3"),
        ("NUD/rescale slope := 2\nimage scaling factor := 3", "one positive scale"),
    ],
)
def test_a_key_that_leaves_the_scan_open_is_refused(tmp_path, line, message):
    with pytest.raises(dr.InputError, match=message):
        dr.open_scan(write(tmp_path, line))


def test_the_first_projection_angle_stands_in_for_a_missing_start(tmp_path):
    path = write(
        tmp_path, change=lambda t: t.replace("start angle", "first projection angle in data set")
    )
    with pytest.warns(dr.DataWarning, match="no start angle"):
        assert dr.open_scan(path).geometry.angles[0] == 30


@pytest.mark.parametrize(
    ("line", "slope", "intercept"),
    [
        ("image scaling factor [1] := 1,5", 1.5, 0),
        ("image scaling factor [1] := {2, 2, 2}", 2, 0),
        ("image scaling factor [1] := 1\nquantification units := 0.25", 0.25, 0),
        ("quantification units := counts", 1, 0),
        ("NUD/rescale slope := 0.5\nNUD/rescale intercept := 7", 0.5, 7),
    ],
)
def test_scales(tmp_path, line, slope, intercept):
    counts = dr.open_scan(write(tmp_path, line)).counts
    np.testing.assert_array_equal(counts, slope * COUNTS + intercept)


@pytest.mark.parametrize(
    ("lines", "names"),
    [
        ("isotope name := ^177^Lutetium", ("^177^Lutetium",)),
        ("radionuclide name[1] := I-123\nradionuclide name[2] := Tc99m", ("I-123", "Tc99m")),
        (SIMIND + ";# Radionuclide := tc99m", ("tc99m",)),
        ("isotope := Unknown\n; isotope name := F-18", ()),
    ],
)
def test_nuclides_are_kept_as_spelled(tmp_path, lines, names):
    assert inputs.read(write(tmp_path, lines), ScanOptions()).nuclides == names


def test_a_folders_name_does_not_swallow_the_next_key(tmp_path):
    path = write(tmp_path, "; from C:\\scans\\\ndirection of rotation := CCW\nradius := 150,5")
    geometry = dr.open_scan(path).geometry
    assert (geometry.angles[:2], geometry.radius) == ((30, 90), (150.5,))


def test_windows_may_share_a_data_file(tmp_path):
    def header(at, levels="energy window lower level := 1\nenergy window upper level := 2"):
        lines = f"data offset in bytes := {at * 2 * COUNTS.size}\n{levels}"
        path = write(tmp_path, lines, name=f"{at}.hdr")
        np.stack([COUNTS, 2 * COUNTS, 3 * COUNTS]).astype(">u2").tofile(tmp_path / "Data File.s")
        return path

    with pytest.raises(dr.InputError, match="sizes are wrong"):
        dr.open_scan(header(0, levels=""))
    with pytest.warns(dr.DataWarning, match="3 times these data; part 1"):
        dr.open_scan(header(0))
    for at, path in enumerate([header(at) for at in range(3)]):
        np.testing.assert_array_equal(dr.open_scan(path).counts, (at + 1) * COUNTS)


def changed(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return path


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("arc correction", "arc correction, normalisation", "lists normalisation"),
        ("View offset (degrees) := -5", "originating system := ECAT 962", "view offset"),
        ("data := PET", "data := PET\nPET data type := Normalisation", "invert them"),
        (
            "data := PET",
            "data := PET\nScanner geometry (BlocksOnCylindrical/Cylindrical/Generic) := Generic",
            "evenly on a cylinder",
        ),
    ],
)
def test_a_pet_key_that_is_not_used_is_named(tmp_path, old, new, message):
    with pytest.warns(dr.DataWarning, match=message):
        dr.open_scan(changed(w.stir_pet(tmp_path / "a.hs"), old, new))


def test_arc_corrected_is_as_good_as_arc_correction(tmp_path):
    w.assert_phantom(dr.open_scan(changed(w.stir_pet(tmp_path / "a.hs"), "tion}", "ted}")))


def stir_image(path, signs=(1, 1, 1), planes=11, offset=0.0, lines=()):
    """The phantom's points in the scanner's frame, whose middle is at the image's middle plane."""
    step, side = w.ROW_SIZE / 2, (np.arange(60) - 30) * 2.0
    z = (np.arange(planes) - (planes - 1) / 2) * step + offset
    values = np.zeros((planes, 60, 60))
    for x, y, row, weight in w.POINTS:
        plane = np.isclose(z, signs[2] * (row - (w.ROWS - 1) / 2) * w.ROW_SIZE)
        squares = (side - signs[0] * x) ** 2 + (side[:, None] - signs[1] * y) ** 2
        values[plane] += 9000 * weight * np.exp(-squares / 32)
    lines = [*lines, "type of data := PET", "imaging modality := PT"]
    sizes = ("x", 60, 2, -60), ("y", 60, 2, -60), ("z", planes, step, offset)
    for axis, (name, length, size, first) in enumerate(sizes, 1):
        lines += [f"matrix axis label [{axis}] := {name}", f"matrix size [{axis}] := {length}"]
        lines += [f"scaling factor (mm/pixel) [{axis}] := {size}"]
        lines += [f"first pixel offset (mm) [{axis}] := {first}"]
    return w.interfile(path, values.round(), *lines)


def position(signs):
    return [
        f"patient orientation := {'head_in' if signs[2] > 0 else 'feet_in'}",
        f"patient rotation := {'supine' if signs[1] > 0 else 'prone'}",
    ]


WAYS = [(1, 1, 1), (-1, 1, -1), (-1, -1, 1), (1, -1, -1)]


@pytest.mark.parametrize(("signs", "stated"), list(itertools.product(WAYS, [True, False])))
def test_a_stir_image_lies_on_its_sinogram(tmp_path, signs, stated):
    sinogram = w.stir_pet(tmp_path / "a.hs", lying=signs)
    for planes, offset in (11, 0), (19, 0), (17, 5):
        image = stir_image(tmp_path / "b.hv", signs, planes, offset, position(signs) * stated)
        scan = dr.open_scan(sinogram, anatomy=image)
        w.assert_points(scan.layer("anatomy"), scan.affine)
    # One that comes later, such as a first image, lands in the same place.
    part = scan.select(1, 4).with_layers(start=inputs.read_image(image))
    np.testing.assert_allclose(part.layer("start"), scan.layer("anatomy")[1:4], atol=0.01)


def test_an_image_and_a_sinogram_that_disagree_are_named(tmp_path):
    image = stir_image(tmp_path / "b.hv", lines=position(WAYS[2]))
    with pytest.warns(dr.DataWarning, match="prone by the header of anatomy, but not by the scan"):
        scan = dr.open_scan(w.stir_pet(tmp_path / "a.hs"), anatomy=image)
    w.assert_points(scan.layer("anatomy"), scan.affine)


def test_a_scan_that_has_lost_its_scanner_says_how_the_image_is_placed(tmp_path):
    dr.open_scan(w.stir_pet(tmp_path / "a.hs", lying=WAYS[1])).save(store := tmp_path / "a.zarr")
    image = stir_image(tmp_path / "b.hv", WAYS[1], lines=position(WAYS[1]))
    with pytest.warns(dr.DataWarning, match="feet first .* is turned so"):
        scan = dr.open_scan(store, anatomy=image)
    w.assert_points(scan.layer("anatomy"), scan.affine)
    assert "45 mm long and the scan 25" in opened(store, anatomy=stir_image(image, planes=19))[1]


@pytest.mark.parametrize(
    ("signs", "lying"),
    list(zip(WAYS, ["", "feet first", "prone", "feet first and prone"], strict=True)),
)
def test_an_image_with_no_position_is_right_or_named(tmp_path, signs, lying):
    sinogram, store = w.stir_pet(tmp_path / "a.hs", lying=signs), tmp_path / "a.zarr"
    dr.open_scan(sinogram).save(store)
    image = stir_image(tmp_path / "b.hv", signs)
    for source, origin in (store, None), (sinogram, (0, 0, 0)):
        scan, told = opened(source, anatomy=image, origin=origin)
        assert f"who lay {lying}, " in told if lying else not told
        with pytest.raises(AssertionError) if lying else contextlib.nullcontext():
            w.assert_points(scan.layer("anatomy"), scan.affine)
    bare = {"angles": "0:180", "bin_size": w.BIN_SIZE, "slice_size": w.ROW_SIZE, "modality": "pet"}
    assert not opened(np.asarray(scan.counts), anatomy=image, **bare)[1]


def test_our_own_image_is_not_turned_again(tmp_path):
    sinogram = w.stir_pet(tmp_path / "a.hs", lying=WAYS[3])
    result = dr.reconstruct(dr.open_scan(sinogram), dr.FBP())
    result.save(tmp_path / "b.hv")
    scan = dr.open_scan(sinogram, anatomy=tmp_path / "b.hv")
    np.testing.assert_array_equal(scan.layer("anatomy"), result.image)


def small_image(folder, *lines):
    sizes = "matrix size [1] := 5", "matrix size [2] := 3", "total number of images := 6"
    steps = (f"scaling factor (mm/pixel) [{axis}] := 2" for axis in (1, 2))
    return inputs.read_image(w.interfile(folder / "a.hv", COUNTS, *sizes, *steps, *lines))


def test_the_keys_of_an_image(tmp_path):
    thick = "slice thickness (pixels) := 5.00001"
    image = small_image(tmp_path, thick, "image scaling factor [1] := {1,2,1,1,1,1}")
    np.testing.assert_array_equal(image.values, COUNTS * np.c_[[1, 2, 1, 1, 1, 1]][..., None])
    assert image.affine[2, 0] == pytest.approx(-10, rel=1e-5)
    for_analyze = small_image(tmp_path, ";!slice thickness (pixels) := 2.5", thick)
    assert for_analyze.affine[2, 0] == pytest.approx(-5, rel=1e-5)
    for lines, message in [
        ((), "spacing is not stated"),
        ((thick, "oblique reconstruction := Y"), "oblique"),
        ((thick, "patient rotation := prone"), "turned so already"),
    ]:
        with pytest.warns(dr.DataWarning, match=message):
            small_image(tmp_path, *lines)
    with pytest.raises(dr.InputError, match="should be x, y and z"):
        small_image(tmp_path, "matrix axis label [1] := y")


def test_the_integers_that_medcon_scales_are_scaled_back(tmp_path):
    result = dr.reconstruct(dr.open_scan(w.stir_pet(tmp_path / "a.hs")), dr.FBP())
    result.save(tmp_path / "ours.hv")
    options = "-n", "-qs", "-b8", "-c", "intf"
    judge("medcon", "-f", tmp_path / "ours.hv", *options, "-o", tmp_path / "theirs")
    values = inputs.read_image(tmp_path / "theirs.h33").values
    assert values.min() < 0
    np.testing.assert_allclose(values, result.image, atol=np.ptp(result.image) / 254)


@pytest.mark.parametrize("layer", ["background", "efficiency"])
def test_a_second_sinogram_turns_with_a_patient_who_lies_feet_first(tmp_path, layer):
    """Its header says head first, as a normalization's does; its rings are the scan's own."""
    scan, second = w.stir_pet(tmp_path / "a.hs", lying=(-1, 1, -1)), tmp_path / "b.hs"
    second.write_text(scan.read_text().replace("feet_in", "head_in"))
    opened = dr.open_scan(scan, **{layer: second})
    counts = np.asarray(opened.counts)
    assert not np.array_equal(counts, counts[:, ::-1])
    np.testing.assert_array_equal(np.asarray(opened.layers[layer]), counts)
