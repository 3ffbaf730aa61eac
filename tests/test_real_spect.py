"""The SimSET simulation of a cylinder with cold inserts, from STIR's test data."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import daskrecon as dr
from tests.twins import rms

RADII = np.hypot(*np.mgrid[-63.5:64, -63.5:64])
WATER = 0.15 * (RADII < 31)


@pytest.fixture
def path(scans):
    return scans / "spect-simset" / "input.hs"


def _middle(path, method, **options):
    return dr.reconstruct(dr.open_scan(path, slices="20:38", **options), method).image[4:14].mean(0)


def test_osem_agrees_with_stir(path, run, tmp_path):
    flags = "--iterations", 2, "--subsets", 8, "--preview", tmp_path / "volume.png"
    assert run("reconstruct", path, "-o", tmp_path / "volume.zarr", *flags)[0] == 0
    ours = gaussian_filter(dr.open_result(tmp_path / "volume.zarr").image[24:40].mean(axis=0), 1)
    stir = gaussian_filter(np.load(path.with_name("stir-osem-rows-24-39.npy")), 1)
    assert rms(ours, stir) < 0.02
    assert rms(ours[:, ::-1], stir) > 0.1


def _center_over_rim(image):
    """The rim's part is at the bottom, between two inserts."""
    rim = (
        (RADII > 22)
        & (RADII < 27)
        & (np.arange(128) > 64)[:, None]
        & (abs(np.arange(128) - 63.5) < 4)
    )
    return image[RADII < 7].mean() / image[rim].mean()


def test_attenuation_correction_removes_the_cupping(path):
    assert _center_over_rim(_middle(path, dr.OSEM())) < 0.75
    # The scan has scatter, which the narrow-beam value of water leaves as a slight dome.
    for correction in {"mu_map": WATER}, {"mu_outline": 0.15}:
        assert 1 < _center_over_rim(_middle(path, dr.OSEM(), **correction)) < 1.15


@pytest.mark.slow
def test_the_posterior_mean_needs_no_tuning(path, run, tmp_path):
    flags = "--slices", "28:29", "--method", "mmse", "--beta", "auto"
    assert run("reconstruct", path, "-o", tmp_path / "volume.zarr", *flags)[0] == 0
    result = dr.open_result(tmp_path / "volume.zarr")
    converged = dr.reconstruct(dr.open_scan(path, slices="28:29"), dr.MLEM(iterations=500)).image
    center, (rows, columns) = RADII < 7, np.indices(RADII.shape)
    assert result.image[:, center].std() < converged[:, center].std() / 4
    for row, column in (46, 74), (46, 53), (64, 43), (82, 53):
        insert = np.hypot(rows - row, columns - column) < 2.1
        assert result.image[:, insert].mean() < 0.7 * result.image[:, center].mean()
    assert 0 < result.std[:, RADII > 40].mean() < result.std[:, center].mean() / 5


def test_the_outline_is_the_cylinders(path):
    areas = (dr.open_scan(path, mu_outline=0.15).mu_map[12:36] > 0).sum(axis=(1, 2))
    np.testing.assert_allclose(np.sqrt(areas / np.pi), 31, atol=1)


@pytest.mark.slow
def test_blur_modeling_raises_the_contrast_of_the_cold_inserts(path):
    method = dr.OSEM(iterations=16, likelihood=False)
    plain = _middle(path, method, mu_map=WATER)
    sharp = _middle(path, method, mu_map=WATER, psf=(1.466, 0.0163))
    rows, columns = np.indices(plain.shape)
    for row, column in (64, 43), (82, 53), (82, 74), (64, 84):
        insert = np.hypot(rows - row, columns - column) < 2.1
        before, after = (
            1 - each[insert].mean() / each[RADII < 7].mean() for each in (plain, sharp)
        )
        assert after > before + 0.02
