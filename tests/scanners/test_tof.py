import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

import daskrecon as dr
from tests.twins import assert_close, osem, rms, small_scan, strip_matrix, turn

BEAM = {"angles": turn(7, 30, 180), "bins": 60, "bin_size": 4, "size": 48}
GEOMETRY = dr.TimeOfFlight(**BEAM, time_bins=15, time_bin_size=14, along_fwhm=60)


@pytest.mark.parametrize("time_bins", [1, 4, 40])
def test_the_time_bins_sum_to_the_plain_projection(time_bins):
    volume = np.random.default_rng(0).random((3, 48, 48))
    timed = dr.system_matrix(GEOMETRY.replace(time_bins=time_bins)).forward(
        volume, mu_map=volume / 9
    )
    plain = dr.system_matrix(dr.ParallelBeam(**BEAM, modality="pet")).forward(
        volume, mu_map=volume / 9
    )
    assert_close(timed.sum(axis=-1), plain)


def test_a_point_gives_a_gaussian_along_and_across_its_line():
    geometry, image = GEOMETRY.replace(across_fwhm=20), np.zeros((48, 48))
    image[15, 33] = 1
    x, y, angles = geometry.grid.x[33], geometry.grid.y[15], np.radians(geometry.angles)[:, None]
    along = ndtr((geometry.time_edges + x * np.sin(angles) + y * np.cos(angles)) / (60 / 2.35482))
    edges = (np.arange(61) - 30) * 4 - x * np.cos(angles) + y * np.sin(angles)
    across = ndtr(edges / np.hypot(20 / 2.35482, 4 / np.sqrt(12)))
    found = dr.system_matrix(geometry).forward(image)
    assert_close(found.sum(axis=1), np.diff(along), 0.01)
    # The strips come before the blur, which adds between 0 and 1/4 bin² of variance, not 1/6.
    assert_close(found.sum(axis=2), np.diff(across), 0.02)
    assert_close(found, found.sum(axis=2)[..., None] * found.sum(axis=1)[:, None])


def test_it_matches_the_phantoms_formula_and_beats_plain_pet():
    clean = small_scan(1, 64, 24, "time-of-flight", noise=False)
    assert rms(dr.system_matrix(clean.geometry).forward(clean.truth), clean.counts) < 0.02
    scan = small_scan(2, 64, 24, "time-of-flight", counts=1e5, attenuation=True)
    beam = dr.ParallelBeam(angles=scan.geometry.angles, bins=64, bin_size=5, modality="pet")
    untimed = dr.Scan(scan.counts.sum(axis=-1), beam, mu_map=scan.mu_map)
    for method in (
        dr.MLEM(iterations=8, post_filter=10),
        dr.OSEM(iterations=2, subsets=4, post_filter=10),
    ):
        assert rms(dr.reconstruct(scan, method).image, scan.truth) < 0.9 * rms(
            dr.reconstruct(untimed, method).image, scan.truth
        )


@pytest.mark.parametrize("preset", ["torso", "spect", "head", "time-of-flight"])
def test_a_sieve_is_inside_the_model_and_no_post_filter(preset):
    scan = small_scan(2, 32, 16, preset, background=0.05)
    fwhm = 3 * scan.geometry.voxel_size[1]
    sieved = dr.reconstruct(scan, dr.MLEM(iterations=60, sieve=fwhm))

    def likelihood(image):
        mean = (
            dr.system_matrix(scan.geometry).forward(image, mu_map=scan.mu_map)
            + scan.layers["background"]
        )
        return (scan.counts * np.log(mean) - mean).sum(dtype=float)

    assert sieved.history["log_likelihood"][-1] == pytest.approx(likelihood(sieved.image), rel=1e-5)
    filtered = dr.reconstruct(scan, dr.MLEM(iterations=60, post_filter=fwhm, axial_filter=0)).image
    assert sieved.history["log_likelihood"][-1] > likelihood(filtered)


def test_the_sieve_matches_a_dense_twin():
    scan = small_scan(1, 12, 9)
    inside = scan.geometry.grid.support
    units = np.eye(144).reshape(-1, 12, 12) * inside
    kernel = (
        gaussian_filter(units, (0, *[90 / 2.35482 / 32] * 2), mode="constant") * inside
    ).reshape(144, -1)
    weights, _ = osem(strip_matrix(scan.geometry) @ kernel, scan.counts[:, 0], 10, 3)
    found = dr.reconstruct(scan, dr.OSEM(iterations=10, subsets=3, sieve=90)).image
    assert_close(found.ravel(), kernel @ weights, 1e-3)
