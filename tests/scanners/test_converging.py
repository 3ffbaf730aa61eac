"""Fans, cones and pinholes, against formulas and against the parallel beam."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import center_of_mass

import daskrecon as dr
from daskrecon.scanners.registry import scanner_of
from tests.twins import assert_close, rms

TURN = np.arange(120) * 3.0
LENGTHS = {"bins": 56, "bin_size": 4.5, "source_distance": 450, "detector_distance": 150}
FAN = dr.FanBeam(angles=TURN, slice_size=3, **LENGTHS)
CONE = dr.ConeBeam(angles=TURN, rows=36, **LENGTHS)
PINHOLE = dr.Pinhole(
    angles=TURN[::2], bins=72, rows=56, bin_size=3, source_distance=150, detector_distance=320,
    size=44, pixel_size=3, slices=28, slice_size=3, hole_diameter=2, intrinsic_fwhm=3,
)  # fmt: skip
HOLES = [
    {"across": -25, "along": 9, "tilt": (-8, 3), "acceptance": 25},
    {"across": 20, "along": -12, "out": 9, "diameter": 3},
]
BALLS = [((31.0, -17.0, 10.0), 1.0), ((-20.0, 28.0, -13.0), 2.0)]
GEOMETRIES = {
    "fan": FAN,
    "curved": FAN.replace(curved=True, center=25.2),
    "clockwise short": FAN.replace(angles=200 - np.arange(0, 214, 2.0)),
    "offset": FAN.replace(bins=36, center=5.3, size=48),
    "cone": CONE,
    "offset cone": CONE.replace(center=30.1, row_center=19.4, row_size=4, pixel_size=(3.2, 2.8)),
    "short cone": CONE.replace(angles=np.arange(0, 214, 2.0)),
    "pinhole": PINHOLE,
    "two holes": PINHOLE.replace(holes=HOLES, center=37),
}


def balls(mu=0.0):
    shapes = [
        dr.Ellipsoid(center=c, radii=(15,) * 3, activity=v, mu=v / 10 * (not mu)) for c, v in BALLS
    ]
    return dr.Phantom(ellipsoids=shapes + [dr.Ellipsoid(radii=(58, 55, 999), mu=mu)] * bool(mu))


@functools.cache
def made(name, kind="emission", attenuation=False):
    options = {"blank": 1e4} if kind == "transmission" else {"attenuation": attenuation}
    slices = None if GEOMETRIES[name].extent else 21
    return dr.simulate_scan(
        balls(0.15 * attenuation), GEOMETRIES[name], slices=slices, noise=False, **options
    )


def assert_balls(image, scan):
    axes = (
        (np.arange(n) - (n - 1) / 2) * d
        for n, d in zip(image.shape, scan.geometry.voxel_size, strict=True)
    )
    places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)[..., ::-1]
    for center, _ in BALLS:
        distance = np.linalg.norm(places - center, axis=-1)
        near, core = image * (distance < 21), distance < 9
        found, wanted = (
            np.array(center_of_mass(each)) for each in (near, scan.truth * (distance < 21))
        )
        assert np.linalg.norm(found - wanted) < 0.25
        assert near.sum() == pytest.approx(scan.truth[distance < 21].sum(), rel=0.03)
        assert image[core].mean() == pytest.approx(scan.truth[core].mean(), rel=0.03)


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("attenuation", [False, True])
@pytest.mark.slow
def test_the_projector_follows_the_formula_and_osem_finds_the_balls(name, attenuation):
    scan = made(name, attenuation=attenuation)
    matrix = dr.system_matrix(scan.geometry)
    assert rms(matrix.forward(scan.truth, mu_map=scan.mu_map), scan.counts) < 0.05
    assert rms(matrix.forward(scan.truth[::-1], mu_map=scan.mu_map), scan.counts) > 0.5
    # Undoing a blur makes an edge ring, and the filter is about as wide as that blur.
    method = dr.OSEM(iterations=6, post_filter=7 * ("hole" in name))
    assert_balls(dr.reconstruct(scan, method).image, scan)


@pytest.mark.parametrize("name", [name for name in GEOMETRIES if "hole" not in name])
@pytest.mark.parametrize("method", ["fbp", "ossps"])
def test_transmission_finds_the_balls(name, method):
    assert_balls(dr.reconstruct(scan := made(name, "transmission"), method).image, scan)


@pytest.mark.parametrize("angles", [TURN, TURN[:60]])
def test_with_the_focus_far_away_they_are_the_parallel_beam(angles):
    shared = {"angles": angles, "bins": 40, "bin_size": 4, "center": 20.3}
    far, beam = {"source_distance": 1e7, "detector_distance": 100}, dr.ParallelBeam(**shared)
    scan = dr.simulate_scan(balls(0.15), beam, slices=12, noise=False, attenuation=True)
    for geometry in dr.FanBeam(**shared | far), dr.ConeBeam(rows=12, **shared | far):
        ours, theirs = (dr.system_matrix(each) for each in (geometry, beam))
        assert_close(ours.forward(scan.truth), theirs.forward(scan.truth), 1e-3)
        assert (
            rms(*(each.forward(scan.truth, mu_map=scan.mu_map) for each in (ours, theirs))) < 0.015
        )
        images = (
            dr.reconstruct(dr.Scan(scan.counts, each), "fbp", check=False).image
            for each in (geometry, beam)
        )
        assert_close(*images, 1e-3)
    blur = {"psf": (2, 0.03)}
    pair = dr.FanBeam(**shared | far | blur), beam.replace(radius=100, **blur)
    assert rms(*(dr.system_matrix(each).forward(scan.truth) for each in pair)) < 0.005


@given(
    st.integers(0, 9999), st.sampled_from(["fan", "cone", "pinhole"]), st.booleans(), st.booleans()
)
def test_back_is_the_adjoint_of_forward(seed, name, attenuated, fancy):
    rng = np.random.default_rng(seed)
    (height, width, slices, rows), bins = rng.integers(1, 20, 4).tolist(), int(rng.integers(8, 40))
    fields = {"angles": rng.uniform(0, 360, 3), "bins": bins, "center": rng.uniform(0, bins - 1)}
    fields |= {"size": (height, width), "pixel_size": rng.uniform(1, 5, 2), "circle": not fancy}
    fields |= {"bin_size": 4, "source_distance": 180, "detector_distance": rng.uniform(5, 100)}
    panel = {
        "rows": rows,
        "slices": slices,
        "slice_size": rng.uniform(1, 6),
        "row_center": rng.uniform(0, rows),
    }
    if name == "fan":
        geometry = dr.FanBeam(curved=bool(seed % 2), psf=(2, 0.02) if fancy else None, **fields)
    elif name == "cone":
        geometry = dr.ConeBeam(radius=rng.uniform(5, 100, 3) if fancy else None, **fields | panel)
    else:
        fields |= {
            "detector_distance": 270,
            "hole_diameter": 2 * fancy,
            "holes": HOLES[: 1 + fancy],
        }
        geometry = dr.Pinhole(**fields | panel)
    image, mu = (
        rng.random((2, height, width, slices), np.float32) * geometry.grid.support[..., None]
    )
    operator = scanner_of(geometry).emission_operator(None, mu / 4 if attenuated else None)
    values = rng.random((forward := operator.forward(image)).shape, np.float32)
    assert np.vdot(forward, values) == pytest.approx(
        np.vdot(image, operator.back(values)), rel=1e-4
    )
    assert_close(operator.forward_back(image, lambda _, each: each), operator.back(forward))


def test_a_pinhole_passes_photons_as_the_textbook_says():
    geometry = PINHOLE.replace(angles=[0], bins=200, rows=200)
    for index in (14, 22, 22), (3, 5, 14), (25, 38, 30):
        (image := np.zeros((28, 44, 44)))[index] = 1
        z, y, x = (np.array(index) - (13.5, 21.5, 21.5)) * 3
        h = 170 + y
        expected = (170 / h) ** 2 * (h / np.linalg.norm([x, h, z])) ** 3
        picture = dr.system_matrix(geometry).forward(image)[0]
        assert picture.sum() == pytest.approx(expected, rel=0.005)
        spot = (np.array(center_of_mass(picture)) - 99.5) * 3
        np.testing.assert_allclose(spot, -150 / h * np.array([z, x]), atol=0.4)


@pytest.mark.parametrize(
    "method", ["fbp", dr.OSSPS(beta=30, delta=0.01, iterations=20, tolerance=0)]
)
@pytest.mark.slow
def test_slabs_of_a_cone_read_their_own_rows_and_give_the_whole(tmp_path, method):
    (scan := made("cone", "transmission")).save(tmp_path / "a.zarr")
    whole = dr.reconstruct(scan, method, slab=36).image
    cut = dr.reconstruct(dr.open_scan(tmp_path / "a.zarr"), method, slab=7, out=tmp_path / "b.zarr")
    assert rms(cut.image, whole) < (1e-5 if method == "fbp" else 0.01)
    assert scan.select(14, 21).rows < 14
    part = dr.reconstruct(dr.open_scan(scan, slices="14:21"), "fbp")
    assert_close(part.image, dr.reconstruct(scan, "fbp").image[14:21])
    np.testing.assert_allclose(part.affine @ [0, 0, 0, 1], cut.affine @ [14, 0, 0, 1])


@pytest.mark.parametrize("method", ["fbp", "ossps"])
def test_a_cone_larger_than_the_memory_is_cut_into_slabs(method):
    geometry = CONE.replace(bins=700, rows=1500, bin_size=0.1)
    scan = dr.Scan(np.broadcast_to(np.float32(1), (120, 1500, 700)), geometry, blank=2)
    plan = dr.plan(scan, method, workers=2, memory_limit="3GB" if method == "fbp" else "5GB")
    assert (plan.name, plan.slab <= 384) == ("slabs", True)


def test_a_long_rod_is_even_to_the_end_slices_of_a_cone():
    rod = dr.Phantom(ellipsoids=[dr.Ellipsoid(radii=(55, 55, 1e5), mu=0.2)])
    scan = dr.simulate_scan(rod, CONE, blank=1e4, noise=False)
    for method in "fbp", "ossps":
        means = dr.reconstruct(scan, method).image[:, 18:38, 18:38].mean(axis=(1, 2))
        np.testing.assert_allclose(means, 0.2, rtol=0.01)


@pytest.mark.parametrize(
    "name", ["fan", "curved", "clockwise short", "offset", "offset cone", "pinhole"]
)
def test_the_center_is_found_and_a_wrong_one_noticed(name):
    scan = made(name, attenuation=True) if name == "pinhole" else made(name, "transmission")
    scan = dr.Scan(
        np.random.default_rng(0).poisson(scan.counts), scan.geometry, blank=scan.layer("blank")
    )
    true = scan.geometry.axis_bin
    assert not dr.check(scan)
    wrong = dr.open_scan(scan, center=true + 2.5)
    assert [each.cause for each in dr.check(wrong)] == ["axis"]
    assert dr.open_scan(wrong, center="auto").geometry.center == pytest.approx(true, abs=0.25)
    if name not in ("clockwise short", "offset"):
        reverse = dr.open_scan(scan, angles=-np.array(scan.geometry.angles))
        assert [each.cause for each in dr.check(reverse)] == ["angles"]


@pytest.mark.parametrize("name", ["fan", "cone", "two holes"])
@pytest.mark.slow
def test_both_plans_workers_and_replicates_agree(client, name):
    scan, method = made(name, attenuation=True), dr.OSEM(iterations=1)
    expected = dr.reconstruct(scan, method, plan="slabs").image
    assert_close(dr.reconstruct(scan, method, plan="blockwise", client=client).image, expected)
    study = dr.replicate(scan, method, replicates=2)
    assert study.mean.sum() == pytest.approx(expected.sum(), rel=0.01)
    assert study.std.any()


def test_an_orbit_that_is_no_circle_follows_the_formula():
    geometry = FAN.replace(radius=150 + 50 * np.cos(np.radians(2 * TURN)))
    counts = scanner_of(geometry).emitted(balls(), 21, False)
    truth = balls().volume(geometry, 21) * geometry.grid.pixel_area
    assert rms(dr.system_matrix(geometry).forward(truth), counts) < 0.05
    assert rms(dr.system_matrix(FAN).forward(truth), counts) > 0.15


@pytest.mark.parametrize(
    ("geometry", "changes", "message"),
    [
        (FAN, {"source_distance": 150, "detector_distance": 450}, "wrong way round"),
        (CONE, {"source_distance": 150, "detector_distance": 450}, "wrong way round"),
        (PINHOLE, {"source_distance": 320, "detector_distance": 150}, "wrong way round"),
        (FAN, {"size": 200}, "focus lies inside the grid"),
        (
            CONE,
            {"detector_distance": 400, "size": 56, "pixel_size": 3},
            "focus lies inside the grid",
        ),
        (PINHOLE, {"size": 120}, "focus lies inside the grid"),
        (CONE, {"row_center": 999}, "row_center"),
        (PINHOLE, {"holes": [{"view": 60}]}, "0:60"),
    ],
)
def test_a_geometry_that_cannot_be_is_refused_by_name(geometry, changes, message):
    with pytest.raises(dr.InputError, match=message):
        geometry.replace(**changes)
