import numpy as np
import pytest

import daskrecon as dr
from tests.twins import rms, small_scan, turn

GEOMETRY = dr.ParallelBeam(angles=turn(10, 30), bins=80, bin_size=2, slice_size=3)


def test_every_view_of_an_ellipsoid_holds_its_volume():
    shape = dr.Ellipsoid(center=(20, -11, 4), radii=(40, 22, 30), angle=35, activity=2)
    phantom = dr.Phantom(ellipsoids=[shape])
    volume = phantom.volume(GEOMETRY, 25)
    assert volume.sum() * 12 == pytest.approx(2 * 4 / 3 * np.pi * 40 * 22 * 30, rel=0.003)
    scan = dr.simulate_scan(phantom, GEOMETRY, slices=25, counts=1000, noise=False)
    np.testing.assert_allclose(scan.counts.sum(axis=(1, 2)), 2500, rtol=1e-5)
    fine = dr.simulate_scan(phantom, GEOMETRY.replace(pixel_size=0.5), slices=25, counts=1000)
    assert rms(dr.system_matrix(fine.geometry).forward(fine.truth), scan.counts) < 0.002


def test_an_ellipsoid_turns_from_x_towards_y():
    phantom = dr.Phantom(ellipsoids=[dr.Ellipsoid(radii=(60, 8, 9), angle=45, activity=1)])
    image = phantom.volume(GEOMETRY)[0]
    assert (image[55, 55], image[55, 24]) == (1, 0)


def test_noise_is_poisson_and_keyed_by_seed():
    mean, counts = (small_scan(20, noise=noise, background=0.5).counts for noise in (False, True))
    assert np.mean((counts - mean) ** 2 / mean) == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(counts, small_scan(20, background=0.5).counts)
    assert (counts != small_scan(20, background=0.5, seed=1).counts).mean() > 0.8


def test_pet_attenuation_acts_along_the_whole_line():
    scan = dr.simulate_scan(
        "torso",
        GEOMETRY.replace(bin_size=5, pixel_size=1.25, modality="pet"),
        attenuation=True,
        slices=1,
        noise=False,
    )
    assert (
        rms(dr.system_matrix(scan.geometry).forward(scan.truth, mu_map=scan.mu_map), scan.counts)
        < 0.01
    )
    np.testing.assert_allclose(scan.counts[0], scan.counts[5, :, ::-1], rtol=1e-3, atol=1e-3)
