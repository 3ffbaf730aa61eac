"""STIR's pinhole files, against the way that STIR's matrix follows a photon."""

import numpy as np
import pytest

import daskrecon as dr

VIEWS, BINS, FIRST, STEP = 4, 48, 10.1, 90.1
RADIUS, PLANE = 30.0, 61.5  # mm, to the collimator and halfway into the crystal
HEADER = f"""!INTERFILE :=
name of data file := scan.s
!type of data := Tomographic
imagedata byte order := LITTLEENDIAN
!number format := float
!number of bytes per pixel := 4
!matrix size [1] := {BINS}
!matrix size [2] := {BINS}
scaling factor (mm/pixel) [1] := 1
scaling factor (mm/pixel) [2] := 1
!number of projections := {VIEWS}
!extent of rotation := 360
!process status := acquired
!direction of rotation := CCW
start angle := 180
radius := 60
"""
DETECTOR = f"""rings: 1
sigma: 0.06
thickness: 0.3
attenuation: 4.4
angles: {VIEWS}
first: {FIRST}
step: {STEP}
z: {{}}
"""
ANGLES = FIRST + STEP * np.arange(VIEWS)


def collimator(model, seconds, rest="0 0 round 0.1 0.1 0 0 45 45"):
    holes = [f"h{at}: {at} {second:.4f} {rest}" for at, second in enumerate(seconds, 1)]
    return "\n".join([f"model: {model}", "radius: 3", "wall: 1", f"holes: {VIEWS}", *holes])


@pytest.fixture
def opened(tmp_path):
    def opened(text, ring_z=0):
        np.ones((VIEWS, BINS, BINS), "<f4").tofile(tmp_path / "scan.s")
        texts = {"scan.hs": HEADER, "detector": DETECTOR.format(ring_z), "collimator": text}
        for name, content in texts.items():
            (tmp_path / name).write_text(content)
        header, *files = (tmp_path / name for name in texts)
        return dr.open_scan(header, pinholes=files, size=9, pixel_size=1, slice_size=1).geometry

    return opened


def seen(geometry):
    """(view, row, bin) in STIR's order, of a point at x = 2, y = -1 and z = 3 mm."""
    volume = np.zeros((9, 9, 9))
    volume[7, 3, 6] = 1
    return dr.system_matrix(geometry.replace(slices=9)).forward(volume)[..., ::-1]


@pytest.mark.parametrize(
    ("model", "seconds", "hole_x", "hole_y"),
    [
        ("pol", [0.5] * VIEWS, 5, RADIUS + 2),
        ("cyl", (ANGLES - 12) % 360, *(RADIUS + 2) * np.sin(np.radians([-12, 90 - 12]))),
    ],
)
def test_a_point_lands_behind_a_hole_off_the_middle(opened, model, seconds, hole_x, hole_y):
    with pytest.warns(dr.DataWarning, match="off the middle"):
        geometry = opened(collimator(model, seconds, "0.2 -0.1 round 0.1 0.1 0 0 45 45"), 0.3)
    assert len(geometry.holes) == 1
    cos, sin = np.cos(np.radians(ANGLES)), np.sin(np.radians(ANGLES))
    x, y, z, hole_z = 2 * cos - sin, -2 * sin - cos, 3, 3 - 1
    stretch = (PLANE - y) / (hole_y - y)
    counts, places = seen(geometry), np.arange(BINS) - (BINS - 1) / 2
    for axis, wanted in (1, x + stretch * (hole_x - x)), (2, z + stretch * (hole_z - z)):
        found = counts.sum(axis) @ places / counts.sum((1, 2))
        np.testing.assert_allclose(found, wanted, atol=0.1)


def test_a_tilted_hole_passes_the_photons_that_fly_its_way(opened):
    def total(tilt):
        with pytest.warns(dr.DataWarning, match="off the middle"):
            geometry = opened(
                collimator("cyl", ANGLES + 15, f"0 1 round 0.1 0.1 {tilt[0]} {tilt[1]} 12 12")
            )
        return seen(geometry).sum()

    assert total((15, 14)) > 0 == total((-15, 14)) == total((15, -14))


def test_both_models_agree_on_holes_before_their_detectors(opened):
    assert opened(collimator("cyl", ANGLES)) == opened(collimator("pol", [0] * VIEWS))
    with pytest.raises(dr.InputError, match="view 2 should face its detector"):
        opened(collimator("cyl", [0] * VIEWS))
