"""Faults that give a plausible picture and no error, for every emission method."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import daskrecon as dr
from tests.twins import POINTS, assert_close, small_scan, spot, three_points, turn

METHODS = {
    "fbp": dr.FBP(),
    "mlem": dr.MLEM(iterations=20),
    "osem": dr.OSEM(),
    "cgls": dr.CGLS(iterations=8),
    "svrg": dr.SVRG(iterations=20, tolerance=0, dimensions=2, beta=0.3),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def _rounding(method):
    """Conjugate gradients amplifies it, and documents a tolerance of its own."""
    return 1e-2 if method.name == "cgls" else 1e-4


def _check_points(geometry, method, within):
    image = dr.reconstruct(dr.Scan(three_points(geometry), geometry), method).image
    for x, y, index, weight in POINTS:
        *centroid, total = spot(image[index], geometry, (x, y))
        np.testing.assert_allclose(centroid, (x, y), atol=within)
        assert total == pytest.approx(1000 * weight, rel=0.03)
    assert not image[[0, 3, 5]].any()


@every_method
@pytest.mark.parametrize("extent", [360, -360, 180, -180])
def test_points_are_in_place_in_either_direction(method, extent):
    geometry = dr.ParallelBeam(angles=turn(60, 30, extent), bins=50, bin_size=2.5, slice_size=4)
    _check_points(geometry, method, 0.05 * 2.5)


@every_method
@pytest.mark.parametrize("bins", [50, 51])
@pytest.mark.parametrize("size", [48, 49])
def test_no_half_pixel_shift(method, bins, size):
    geometry = dr.ParallelBeam(angles=turn(60, 30, 180), bins=bins, size=size, bin_size=2.5)
    _check_points(geometry, method, 0.05 * 2.5)


@every_method
@pytest.mark.parametrize("pixel", [1.25, 5.0, (2.0, 3.0)])
def test_the_scale_does_not_move_with_the_sampling(method, pixel):
    geometry = dr.ParallelBeam(
        angles=turn(120, 30), bins=54, bin_size=2.5, center=28.3, pixel_size=pixel
    )
    _check_points(geometry, method, 0.25)


@every_method
def test_the_output_scales_with_the_data(method):
    scan = small_scan(slices=2)
    image = dr.reconstruct(scan, method).image
    if method.name == "svrg":  # the likelihood and this prior both scale, given their options
        method = dr.reconstruct(scan, method).method
    for factor in 1e-8, 1e8:
        scaled = method.replace(delta=method.delta * factor) if method.name == "svrg" else method
        found = dr.reconstruct(dr.Scan(scan.counts * factor, scan.geometry), scaled).image
        assert_close(found / factor, image, _rounding(method))


@pytest.mark.parametrize("name", ["fbp", "mlem", "osem", "cgls"])
def test_a_bright_slice_does_not_swamp_its_neighbor(name):
    scan, factors = small_scan(slices=2), np.array([[1e7], [1]])
    found = dr.reconstruct(dr.Scan(scan.counts * factors, scan.geometry), METHODS[name]).image
    assert_close(
        found / factors[..., None],
        dr.reconstruct(scan, METHODS[name]).image,
        _rounding(METHODS[name]),
    )


@every_method
@pytest.mark.parametrize("place", [None, (3, 8), (3, 0)], ids=["none", "one", "off the grid"])
def test_nearly_no_counts_give_a_finite_image(method, place):
    geometry, counts = dr.ParallelBeam(angles=turn(16), bins=20, size=10), np.zeros((16, 20))
    if place:
        counts[place] = 1
    result = dr.reconstruct(dr.Scan(counts, geometry), method)
    assert result.image.shape == (10, 10)
    assert np.abs(result.image).max() <= (2 if place else 0)
    assert all(np.isfinite(values).all() for values in result.history.values())


@pytest.mark.parametrize("slab", [2, 7])
@pytest.mark.parametrize("stored", [False, True])
def test_the_post_filter_is_a_gaussian_in_millimeters(tmp_path, slab, stored):
    scan = small_scan(slices=7, size=48)
    scan = dr.Scan(scan.counts, scan.geometry.replace(slice_size=5))
    plain = dr.reconstruct(scan).image
    out = tmp_path / "smooth.zarr" if stored else None
    smooth = dr.reconstruct(scan, dr.OSEM(post_filter=20), slab=slab, out=out).image
    expected = gaussian_filter(
        plain, 20 / 2.35482 / np.array([5, 8, 8]), mode=["reflect", "constant", "constant"]
    )
    assert_close(smooth, expected * scan.geometry.grid.support, 2e-3)
