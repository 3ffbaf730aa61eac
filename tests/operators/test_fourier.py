"""The Fourier projector, beside the strip matrix and a formula; and where it is picked."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrecon as dr
from daskrecon.arrays import plain
from daskrecon.operators.fourier import FourierOperator
from daskrecon.scanners.registry import scanner_of

LARGE = dr.ParallelBeam(angles=np.arange(0, 180, 1.5), bins=260, bin_size=1.6)


def apart(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def hill(grid, y, x, sigma):
    squares = (grid.y[:, None] - y) ** 2 + (grid.x - x) ** 2
    return plain(np.exp(-squares / 2 / sigma**2)[..., None])


@settings(max_examples=25)
@given(
    st.tuples(st.integers(40, 70), st.integers(40, 70)),
    st.tuples(st.floats(0.4, 1), st.floats(0.4, 1)),
    st.integers(30, 90),
    st.floats(0.3, 0.7),
    st.floats(-400, 400),
)
def test_it_follows_the_strip_matrix_on_smooth_objects(size, pixel, bins, center, start):
    grid = {"size": size, "pixel_size": pixel, "center": center * bins, "circle": False}
    geometry = dr.ParallelBeam(angles=start + 17.0 * np.arange(21), bins=bins, bin_size=1, **grid)
    image, scanner = hill(geometry.grid, 2, -1, 2.2), scanner_of(geometry)
    wanted = scanner.projector(scanner.blocks()).forward(image)
    assert apart(FourierOperator(geometry).forward(image), wanted) < 0.005
    shifted = FourierOperator(geometry.replace(center=center * bins + 0.2))
    assert apart(shifted.forward(image), wanted) > 0.02


def test_a_gaussian_near_the_edge_projects_as_its_formula():
    (cos, sin), sigma = LARGE.directions, 9.0
    offsets = LARGE.bin_positions - (140 * cos + 90 * sin)[:, None]
    variance = sigma**2 + 2 * 1.6**2 / 12
    wanted = np.exp(-(offsets**2) / 2 / variance) * sigma**2 * np.sqrt(2 * np.pi / variance) / 1.6
    assert (
        apart(FourierOperator(LARGE).forward(hill(LARGE.grid, -90, 140, sigma))[..., 0], wanted)
        < 0.003
    )


def test_a_slice_does_not_depend_on_its_company():
    operator = FourierOperator(LARGE.replace(bins=40))
    image = np.random.default_rng(0).random((40, 40, 15), np.float32)
    image[..., 4] *= 1e9
    sinogram = operator.forward(image)
    for lane in 3, 9, 12, 14:
        own = slice(lane, lane + 1)
        np.testing.assert_allclose(operator.forward(image[..., own]), sinogram[..., own], atol=1e-4)
        alone, together = operator.back(sinogram[..., own]), operator.back(sinogram)[..., own]
        np.testing.assert_allclose(alone, together, rtol=1e-5)


@pytest.mark.parametrize(
    ("geometry", "kind", "method", "picked"),
    [
        (LARGE, "transmission", None, True),
        (LARGE, "transmission", "cgls", True),
        (LARGE, "emission", "fbp", True),
        (LARGE, "transmission", dr.OSSPS(subsets=4), False),
        (LARGE, "transmission", dr.OSSPS(fourier=False), False),
        (LARGE, "transmission", "psca", False),
        (LARGE, "emission", "osem", False),
        (LARGE, "emission", "cgls", False),
        (LARGE.replace(bins=256), "transmission", "fbp", False),
        (LARGE.replace(size=300, pixel_size=2), "transmission", "fbp", False),
        (LARGE.replace(size=64), "transmission", "fbp", False),
        (LARGE.replace(bins=64), "transmission", dr.FBP(fourier=True), True),
    ],
)
def test_the_geometry_and_the_method_pick_it(geometry, kind, method, picked):
    blank = {"blank": 2} if kind == "transmission" else {}
    scan = dr.Scan(np.ones((120, 2, geometry.bins), np.float32), geometry, **blank)
    for options in {}, {"workers": 2}, {"slab": 2 if method == "psca" else 1}:
        assert (dr.plan(scan, method, **options).projector == "fourier") == picked


@pytest.mark.parametrize("kind", ["emission", "transmission"])
def test_fbp_is_that_of_the_strips_and_the_result_says_how_it_was_made(kind, tmp_path, run):
    scan = dr.simulate_scan(
        kind if kind == "transmission" else "spect",
        LARGE,
        slices=3,
        noise=False,
        attenuation=kind == "transmission",
    )
    fast = dr.reconstruct(scan, dr.FBP(filter="hann"), out=tmp_path / "a.zarr")
    slow = dr.reconstruct(scan, dr.FBP(filter="hann", fourier=False))
    assert 0 < apart(fast.image, slow.image) < 0.01
    assert fast.image.sum() == pytest.approx(slow.image.sum(), rel=1e-3)
    assert "fourier=True" in dr.open_result(tmp_path / "a.zarr").describe()["method"]
    for options in {"slab": 1}, {"plan": "blockwise"}:
        assert (
            apart(dr.reconstruct(scan, dr.FBP(filter="hann"), **options).image, fast.image) < 1e-5
        )


def test_where_it_cannot_be_used_it_says_so():
    fan = dr.FanBeam(
        angles=np.arange(0, 360, 9),
        bins=32,
        bin_size=16,
        source_distance=2e3,
        detector_distance=300,
    )
    scan = dr.simulate_scan("transmission", fan, slices=1)
    with pytest.warns(dr.DataWarning, match="Fourier projector is for parallel beams"):
        assert not dr.reconstruct(scan, dr.FBP(fourier=True), check=False).method.fourier
