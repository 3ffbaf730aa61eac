import nibabel
import numpy as np
import pytest

import daskrecon as dr
from daskrecon.corrections.attenuation import from_ct_numbers
from tests.twins import assert_close, rms, small_scan, turn

GEOMETRY = dr.ParallelBeam(angles=turn(8), bins=40, bin_size=4, slice_size=5)
COUNTS = np.ones((8, 6, 40))


def _ramp(x, y, z):
    """Per cm, at LPS millimeters. Linear, so that interpolation and smoothing leave it as it is."""
    return 0.15 + 4e-4 * x + 2e-4 * y + 1e-3 * z


def _nifti(affine, shape=(110, 100, 90), values=_ramp):
    left, back, up = np.tensordot(affine[:3, :3], np.indices(shape), 1) + affine[:3, 3].reshape(
        3, 1, 1, 1
    )
    return nibabel.Nifti1Image(values(-left, -back, up).astype(np.float32), affine)


def _centered(matrix, shape=(110, 100, 90)):
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = matrix, -np.dot(matrix, np.subtract(shape, 1) / 2)
    return affine


TILT = np.array([[np.cos(0.3), -np.sin(0.3), 0], [np.sin(0.3), np.cos(0.3), 0], [0, 0, 1]])


@pytest.mark.parametrize(
    "matrix",
    [
        np.diag([2, 2.5, 1.5]),
        np.diag([-2, 2.5, -7]),
        [[0, 0, 3], [2, 0, 0], [0, -1.5, 0]],
        3 * TILT,
    ],
    ids=["finer", "flipped", "permuted", "turned"],
)
def test_a_map_is_resampled_through_its_affine(tmp_path, matrix):
    nibabel.save(_nifti(_centered(matrix)), tmp_path / "mu.nii.gz")
    scan = dr.open_scan(
        dr.Scan(COUNTS, GEOMETRY, origin=(5, -3, 20)), mu_map=tmp_path / "mu.nii.gz"
    )
    z, y, x = np.meshgrid(
        20 - 5 * np.arange(6), GEOMETRY.grid.y - 3, GEOMETRY.grid.x + 5, indexing="ij"
    )
    assert_close(scan.mu_map, _ramp(x, y, z), 1e-4)


def test_a_map_that_lies_elsewhere_is_refused_and_a_short_one_is_named():
    image = _nifti(_centered(np.diag([2, 2, 0.5])))
    with pytest.raises(dr.InputError, match="but the scan covers"):
        dr.Scan(COUNTS, GEOMETRY, mu_map=image, origin=(0, 0, 500))
    with pytest.warns(dr.DataWarning, match="does not reach 1 of the 6 slices"):
        dr.Scan(COUNTS, GEOMETRY, mu_map=image)


def test_other_units_are_named_and_converted():
    body = GEOMETRY.grid.support * 1.0
    with pytest.raises(dr.InputError, match="looks like Hounsfield units"):
        dr.Scan(COUNTS, GEOMETRY, mu_map=1000 * body - 1000)
    with pytest.raises(dr.InputError, match="looks like per mm"):
        dr.Scan(COUNTS, GEOMETRY, mu_map=0.015 * body)
    with pytest.raises(dr.InputError, match="looks like per cm"):
        dr.Scan(COUNTS, GEOMETRY.replace(bin_size=None), mu_map=0.15 * body)
    with pytest.raises(dr.InputError, match="--energy"):
        dr.Scan(COUNTS, GEOMETRY, mu_map=body, mu_units="hu")
    assert_close(
        dr.Scan(COUNTS, GEOMETRY, mu_map=0.015 * body, mu_units="per-mm").mu_map[0], 0.15 * body
    )
    scan = dr.Scan(COUNTS, GEOMETRY, mu_map=1000 * body - 1000, mu_units="hu", energy=140.5)
    assert_close(scan.mu_map[0], 0.1536 * body, 0.005)


def test_ct_numbers_give_the_published_values_for_pet():
    # Carney et al. (2006), at 120 kV: water 0.096, and 5.10e-5 (HU + 1000) + 0.0471 in bone.
    air, water, bone = from_ct_numbers(np.array([-3024, 0, 1000]), 511)
    assert (air, water) == (0, pytest.approx(0.096, rel=0.005))
    assert bone == pytest.approx(0.1491, rel=0.06)


def test_scatter_estimates_follow_their_formulas_and_keep_the_total():
    assert_close(dr.estimate_scatter(GEOMETRY, 8 * COUNTS), 4 * COUNTS)
    triple = dr.estimate_scatter(GEOMETRY, 8 * COUNTS, 3 * COUNTS, widths=(28, 4, 6))
    assert_close(triple, (8 / 4 + 3 / 6) * 28 / 2 * COUNTS)
    noisy = np.random.default_rng(0).poisson(4 * COUNTS)
    smooth = dr.estimate_scatter(GEOMETRY, noisy, factor=1)
    assert smooth.std() < noisy.std() / 4
    np.testing.assert_allclose(smooth.sum(axis=(1, 2)), noisy.sum(axis=(1, 2)), rtol=1e-5)


def test_scatter_enters_as_background_and_removes_the_bias():
    clean = small_scan(slices=2, size=32, views=36, noise=False)
    scatter = np.broadcast_to(clean.counts.mean() * np.hanning(32), clean.counts.shape)
    measured = dr.Scan(clean.counts + scatter, clean.geometry)
    options = {"lower_window": scatter * 2 / 7, "window_widths": (28, 4)}
    corrected = dr.open_scan(measured, scatter="tew", **options)
    np.testing.assert_array_equal(corrected.counts, measured.counts)
    method = dr.OSEM(iterations=10)
    assert dr.reconstruct(measured, method).image.sum() > 1.4 * clean.truth.sum()
    assert dr.reconstruct(corrected, method).image.sum() == pytest.approx(
        clean.truth.sum(), rel=0.01
    )


@pytest.mark.parametrize("method", [dr.FBP(), dr.OSEM()])
@pytest.mark.parametrize("pixel", [4, 8])
def test_a_calibration_gives_becquerels_per_milliliter(method, pixel):
    # 100 counts a second for each MBq, and 20 s a view; a cylinder of 50 kBq/mL.
    geometry = GEOMETRY.replace(angles=turn(60), pixel_size=pixel)
    chords = 2 * np.sqrt(np.maximum(60**2 - geometry.bin_positions**2, 0))
    counts = np.tile(50e3 * (chords * 4 * 5 / 1000) * 1e-4 * 20, (60, 1))
    result = dr.reconstruct(dr.Scan(counts, geometry, calibration=1 / (1e-4 * 20)), method)
    middle = np.hypot(geometry.grid.x, geometry.grid.y[:, None]) < 40
    assert (result.units, result.image[middle].mean()) == ("Bq/mL", pytest.approx(50e3, rel=0.01))


def test_decay_is_corrected_to_the_start_of_the_scan():
    scan = small_scan(slices=1)
    decayed = dr.Scan(scan.counts, scan.geometry, half_life=120, duration=240)
    mean_activity = np.mean(0.5 ** (np.linspace(0, 240, 100001) / 120))
    assert_close(dr.reconstruct(decayed).image * mean_activity, dr.reconstruct(scan).image, 1e-4)


def test_the_outline_of_a_chest_is_found_despite_its_lungs_and_heart():
    scan = dr.simulate_scan("torso", size=64, slices=6, attenuation=True, counts=1e5)
    found = dr.open_scan(scan.counts, geometry=scan.geometry, mu_outline=0.15).mu_map > 0
    assert rms(found * 1.0, (scan.mu_map > 0.03) * 1.0) ** 2 < 0.08
