"""FBP and least squares."""

from typing import get_args

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr
from skimage.transform import iradon

import daskrecon as dr
from daskrecon.operators.ramp_filter import FilterName
from tests.twins import assert_close, rms, small_scan, strip_matrix, turn

DISC = dr.Phantom(
    ellipsoids=[dr.Ellipsoid(center=(8, -5, 0), radii=(40, 28, 1e4), angle=25, activity=1)]
)
UNEVEN = np.concatenate([turn(80, 0, 60), turn(45, 60, 120)])


def _inside_error(geometry, method):
    scan = dr.simulate_scan(DISC, geometry, noise=False)
    x, y = np.meshgrid(geometry.grid.x - 8, geometry.grid.y + 5)
    inside = np.hypot(x, y) < 20
    return rms(dr.reconstruct(scan, method).image[inside], scan.truth[inside])


@pytest.mark.parametrize(
    "angles",
    [turn(90, 0, 180), turn(120), turn(121), np.linspace(0, 180, 91), turn(135, 10, 270), UNEVEN],
    ids=["half", "full", "odd", "both ends", "three quarters", "uneven"],
)
def test_any_angles_give_the_true_value(angles):
    assert _inside_error(dr.ParallelBeam(angles=angles, bins=64, bin_size=2), dr.FBP()) < 0.005


def test_an_offset_detector_on_a_full_turn():
    geometry = dr.ParallelBeam(angles=turn(180), bins=44, bin_size=2, center=10.2, size=60)
    assert _inside_error(geometry, dr.FBP()) < 0.01


@pytest.mark.parametrize("window", get_args(FilterName))
def test_every_window_keeps_the_value_and_cuts_noise(window):
    geometry = dr.ParallelBeam(angles=turn(90, 0, 180), bins=64, bin_size=2)
    assert _inside_error(geometry, dr.FBP(filter=window)) < 0.005
    noise = dr.Scan(np.random.default_rng(0).normal(size=(90, 64)), geometry, kind="line-integrals")
    wide, narrow = (dr.reconstruct(noise, dr.FBP(filter=window, cutoff=c)).image for c in (1, 0.5))
    assert narrow.std() < 0.7 * wide.std()


@pytest.mark.parametrize("window", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_windows_agree_with_scikit_image(window):
    geometry = dr.ParallelBeam(angles=turn(90, 0, 180), bins=65)
    scan = dr.simulate_scan("torso", geometry.replace(bin_size=6), slices=1, noise=False)
    sinogram = scan.counts[:, 0]
    ours = dr.reconstruct(dr.Scan(sinogram, geometry), dr.FBP(filter=window)).image
    theirs = iradon(sinogram.T, np.array(geometry.angles), filter_name=window)
    assert rms(ours[10:-10, 10:-10], theirs[10:-10, 10:-10]) < 0.03


@pytest.mark.parametrize("method", [dr.FBP(), dr.CGLS()])
@pytest.mark.parametrize(("bin_size", "per"), [(2.0, 10), (None, 1)])
def test_line_integrals_give_attenuation_per_cm_or_per_bin(method, bin_size, per):
    geometry = dr.ParallelBeam(
        angles=turn(90), bins=64, bin_size=bin_size, size=32, pixel_size=2 * (bin_size or 1)
    )
    chords = 2 * np.sqrt(np.maximum(25**2 - (np.arange(64) - 31.5) ** 2, 0)) * geometry.sampling
    scan = dr.Scan(np.tile(0.02 * chords / per, (90, 1)), geometry, kind="line-integrals")
    result = dr.reconstruct(scan, method)
    assert result.image[10:22, 10:22].mean() == pytest.approx(0.02, rel=0.01)
    assert result.units == ("1/cm" if bin_size else "1/bin")


def test_fbp_takes_out_background_efficiency_and_dead_bins():
    scan = small_scan(slices=2, size=48, views=60, noise=False)
    efficiency = np.random.default_rng(0).random((2, 48)) + 0.5
    expected = dr.reconstruct(scan, dr.FBP()).image

    def image():
        seen = dr.Scan(
            scan.counts * efficiency + 3, scan.geometry, efficiency=efficiency, background=3
        )
        return dr.reconstruct(seen, dr.FBP()).image

    assert_close(image(), expected)
    efficiency[:, 12] = 0
    assert rms(image(), expected) < 0.03


def test_cgls_follows_scipys_lsqr():
    scan = small_scan(slices=1, size=14, views=11)
    dense, counts = strip_matrix(scan.geometry), scan.counts.ravel().astype(float)
    expected = lsqr(dense, counts, iter_lim=5, atol=0, btol=0)[0]
    result = dr.reconstruct(scan, dr.CGLS(iterations=5))
    assert_close(result.image.ravel(), expected, 1e-3)
    error = np.sum((dense @ expected - counts) ** 2)
    assert result.history["squared_error"][-1] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("kind", [dr.ParallelBeam, dr.FanBeam])
def test_fbp_gives_a_dead_views_weight_to_the_others_and_names_missing_angles(kind):
    fields = {"angles": np.arange(120) * 3, "bins": 48, "bin_size": 9}
    fields |= {"source_distance": 1200, "detector_distance": 50} if kind is dr.FanBeam else {}
    scan = dr.simulate_scan("transmission", kind(**fields), slices=2, blank=1e4, noise=False)
    efficiency = np.ones(scan.counts.shape)
    efficiency[20:40, 0] = 0
    whole = dr.reconstruct(scan, "fbp").image
    found = dr.reconstruct(
        dr.open_scan(scan, efficiency=efficiency), "fbp", plan="blockwise", check=False
    ).image
    np.testing.assert_allclose(found[1], whole[1], atol=1e-5)
    assert found[0].sum() == pytest.approx(whole[0].sum(), rel=0.01)
    short = dr.Scan(
        scan.counts[:50], scan.geometry.replace(angles=fields["angles"][:50]), blank=1e4
    )
    with pytest.warns(dr.DataWarning, match=f"needs {50 if kind is dr.FanBeam else 30}° more"):
        dr.reconstruct(short, "fbp", check=False)
