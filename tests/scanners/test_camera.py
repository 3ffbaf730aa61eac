import numpy as np
import pytest

import daskrecon as dr
from tests.twins import assert_close, rms, turn

LONG = 1e6


def _disc(x, y, radius, **values):
    return dr.Ellipsoid(center=(x, y, 0), radii=(radius, radius, LONG), **values)


def _disc_by_hand(geometry, x, y, radius, mu_per_mm):
    """A uniform disc that attenuates itself gives (1 - exp(-mu chord)) / mu along each ray."""
    angles = np.radians(geometry.angles)[:, None, None]
    rays = geometry.bin_positions[:, None] + np.linspace(-0.45, 0.45, 10) * geometry.bin_size
    offsets = rays - x * np.cos(angles) + y * np.sin(angles)
    chords = 2 * np.sqrt(np.maximum(radius**2 - offsets**2, 0))
    return (-np.expm1(-mu_per_mm * chords) / mu_per_mm).mean(axis=-1) * geometry.bin_size


def test_without_attenuation_it_is_the_strip_matrix():
    geometry = dr.ParallelBeam(angles=turn(9, 30), bins=30, bin_size=2, pixel_size=(2.5, 5))
    volume = np.random.default_rng(0).random((3, *geometry.grid.shape))
    matrix = dr.system_matrix(geometry)
    assert_close(matrix.forward(volume, mu_map=0 * volume), matrix.forward(volume))


def test_an_off_center_disc_on_half_an_orbit_comes_back():
    geometry = dr.ParallelBeam(angles=turn(90, 30, 180), bins=96, bin_size=3)
    counts = _disc_by_hand(geometry, 35, -22, 80, 0.015)
    phantom = dr.Phantom(ellipsoids=[_disc(35, -22, 80, activity=1, mu=0.15)])
    truth, mu = phantom.volume(geometry)[0] * 9, phantom.volume(geometry, what="mu")[0]
    assert rms(dr.system_matrix(geometry).forward(truth, mu_map=mu), counts) < 0.01
    image = dr.reconstruct(dr.Scan(counts, geometry, mu_map=mu), dr.OSEM(iterations=10)).image
    x, y = np.meshgrid(geometry.grid.x - 35, geometry.grid.y + 22)
    for quarter in x > 0, x < 0, y > 0, y < 0:
        assert image[quarter & (np.hypot(x, y) < 70)].mean() == pytest.approx(9, rel=0.005)
    assert rms(image[np.hypot(x, y) < 70], truth[np.hypot(x, y) < 70]) < 0.02


@pytest.mark.parametrize(
    ("pixel", "bins", "limit"), [(2.5, 128, 0.01), (10, 32, 0.03), ((4, 8), 40, 0.03)]
)
def test_coarse_pixels_and_dense_bone_match_the_closed_form(pixel, bins, limit):
    geometry = dr.ParallelBeam(angles=turn(24, 7), bins=bins, bin_size=320 / bins, pixel_size=pixel)
    body, bone = _disc(10, 0, 130, activity=1, mu=0.15), _disc(-40, 50, 35, activity=2, mu=0.45)
    phantom = dr.Phantom(ellipsoids=[body, bone])
    scan = dr.simulate_scan(phantom, geometry, attenuation=True, noise=False)
    projection = dr.system_matrix(geometry).forward(scan.truth, mu_map=scan.mu_map)
    assert rms(projection, scan.counts) < limit
    np.testing.assert_allclose(projection.sum(axis=1), scan.counts.sum(axis=1), rtol=limit)


def test_the_views_behind_a_block_are_the_dim_ones():
    geometry = dr.ParallelBeam(angles=[0, 90, 180, 270], bins=33, bin_size=4)
    point, mu = np.zeros((2, 33, 33))
    point[16, 16] = 1
    mu[12:21, 4:9] = 0.5  # 2 cm thick, on the left: the camera is there at 90°
    totals = dr.system_matrix(geometry).forward(point, mu_map=mu).sum(axis=1)
    np.testing.assert_allclose(totals, [1, np.exp(-1), 1, 1], rtol=1e-5)


def _sigma(profile, step):
    places = np.arange(len(profile)) * step
    return np.sqrt(np.cov(places, aweights=profile, ddof=0))


@pytest.mark.parametrize(
    "psf",
    [dr.PSF(sigma0=1.466, slope=0.0163), dr.PSF(sigma0=3, slope=0.06, intrinsic_sigma=2)],
    ids=["low energy", "high energy"],
)
@pytest.mark.parametrize("row", [5, 30, 55, 76])
def test_a_point_has_the_stated_width_at_each_depth(psf, row):
    radii = [150, 210]
    geometry = dr.ParallelBeam(
        angles=[0, 180], bins=161, size=81, bin_size=3, slice_size=4, radius=radii, psf=psf
    )
    point = np.zeros((71, 81, 81))
    point[35, row, 40] = 1
    views, y = dr.system_matrix(geometry).forward(point), (row - 40) * 3
    for view, depth in zip(views, (radii[0] + y, radii[1] - y), strict=True):
        sigma = np.hypot(psf.sigma0 + psf.slope * depth, psf.intrinsic_sigma)
        assert view.sum() == pytest.approx(1, abs=1e-5)
        assert _sigma(view.sum(axis=0), 3) == pytest.approx(sigma, rel=0.005)
        assert _sigma(view.sum(axis=1), 4) == pytest.approx(sigma, rel=0.005)
        if sigma > 4:  # and the shape is a Gaussian's
            assert view.max() == pytest.approx(3 * 4 / (2 * np.pi * sigma**2), rel=0.03)


def test_a_pixel_beyond_the_detector_is_blurred_onto_it():
    wide = dr.ParallelBeam(
        angles=turn(5, 10), bins=60, size=24, bin_size=4, radius=99, psf=(5, 0.02)
    )
    volume = np.random.default_rng(0).random((2, 24, 24))
    narrow = dr.system_matrix(wide.replace(bins=10)).forward(volume)
    assert_close(narrow, dr.system_matrix(wide).forward(volume)[..., 25:35])
