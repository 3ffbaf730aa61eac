import numpy as np
import pytest

import daskrecon as dr
from daskrecon.opening.inspection import inspect_path

COUNTS = np.arange(6 * 3 * 5).reshape(6, 3, 5)
HEADER = """!INTERFILE :=
name of data file := Data File.s
!type of data := Tomographic
!number of bytes per pixel := 2
!matrix size [1] := 5
!matrix size [2] := 3
scaling factor (mm/pixel) [1] := 2.5
scaling factor (mm/pixel) [2] := 4
!number of projections := 6
!extent of rotation := 360
start angle := 210
{}
!END OF INTERFILE :=
"""


def write(folder, more="", dtype=">u2", change=lambda text: text, name="scan.hs", skip=0):
    (folder / "Data File.s").write_bytes(bytes(skip) + COUNTS.astype(dtype).tobytes())
    (folder / name).write_bytes(change(HEADER.format(more)).encode())
    return folder / name


def test_the_defaults_are_big_endian_unsigned_and_clockwise(tmp_path):
    scan = dr.open_scan(write(tmp_path))
    np.testing.assert_array_equal(scan.counts, COUNTS)
    assert scan.geometry.angles == (30, -30, -90, -150, -210, -270)
    assert scan.geometry.voxel_size == (4, 2.5, 2.5)


@pytest.mark.parametrize(
    ("more", "name", "first"),
    [
        ("program author := M Ljungberg", "scan.h00", 210),
        (";program author := M Ljungberg", "scan.hs", 30),
        ("conversion program := (X)MedCon", "scan.hdr", -210),
        ("", "scan.h33", -210),
    ],
)
def test_the_start_angle_has_its_writers_meaning(tmp_path, more, name, first):
    scan = dr.open_scan(write(tmp_path, f"{more}\ndirection of rotation := CCW", name=name))
    assert scan.geometry.angles[:2] == (first, first + 60)
    assert any(f"first view is at {first}°" in note for note in scan.notes)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace(":=", ": ="),
        lambda text: text.replace("matrix size", "MATRIX_\tSIZE"),
        lambda text: "\ufeff" + text + "\x1a junk := 1",
        lambda text: text.replace("360", "360 ; a full turn"),
    ],
)
def test_spelling_does_not_matter(tmp_path, change):
    more = "radii := {90, 91, 92, \\\n 93, 94, 95}\ndata starting block := 1\nnumber format :="
    scan = dr.open_scan(write(tmp_path, more, change=change, skip=2048))
    np.testing.assert_array_equal(scan.counts, COUNTS)
    assert scan.geometry.radius == (90, 91, 92, 93, 94, 95)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dtype": "u1"}, "truncated"),
        ({"dtype": ">u4"}, "sizes are wrong"),
        ({"more": "matrix size [1] := 6"}, "should have one value"),
        ({"more": "number format := bit"}, "number format"),
        ({"change": lambda text: text.replace("Data File", "other")}, "other.s .* is missing"),
        ({"change": lambda text: text.replace(":= 360", ":=")}, "--angles"),
        ({"change": lambda text: text.replace("[2] := 3", "[2] := three")}, "should hold numbers"),
    ],
)
def test_a_bad_header_is_explained(tmp_path, options, message):
    with pytest.raises(dr.InputError, match=message):
        dr.open_scan(write(tmp_path, **options))


@pytest.mark.parametrize(("version", "radius"), [("V7.0", 150), ("V8.0", 15)])
def test_simind_keeps_values_in_comments_and_once_used_cm(tmp_path, version, radius):
    more = f"""program author := M Ljungberg
program version := {version}
;# Radius := 15.000
;energy window lower level := 126.00
;energy window upper level := 154.00"""
    path = write(tmp_path, more)
    assert dr.open_scan(path).geometry.radius == (radius,)
    assert inspect_path(path, {}).data["windows"][0]["ranges"] == ((126, 154),)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("2.5", "2,5").replace("\n", "\r"),
        lambda text: text.replace("Data File.s", "C:\\scans\\DATA FILE.S"),
        lambda text: "Exported on Tuesday\n\n" + text.upper(),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
def test_a_header_as_another_system_saves_it(tmp_path, change, encoding):
    path = write(tmp_path, "patient name := Jörg")
    path.write_bytes(change(path.read_text()).encode(encoding))
    scan = dr.open_scan(path)
    np.testing.assert_array_equal(scan.counts, COUNTS)
    assert scan.geometry.voxel_size == (4, 2.5, 2.5)


def test_each_head_has_its_own_radii(tmp_path):
    more = "number of detector heads := 2\nradii := {1,2,3}\nstart angle := 300\nradii := 9"
    path = write(
        tmp_path, more, change=lambda text: text.replace("projections := 6", "projections := 3")
    )
    geometry = dr.open_scan(path).geometry
    assert (geometry.angles[::3], geometry.radius) == ((30, 120), (1, 2, 3, 9, 9, 9))
