"""Values that are not counts of photons, such as transmissions divided by their flats."""

import numpy as np
import pytest

import daskrecon as dr
from tests.twins import rms

GEOMETRY = dr.ParallelBeam(angles=np.arange(48) * 3.75, bins=32)
OFFSETS = np.arange(32) - 15.5 - 2 * np.cos(np.radians(GEOMETRY.angles))[:, None]
CHORDS = 2 * np.sqrt(np.clip(11**2 - OFFSETS**2, 0, None))
INSIDE = np.s_[12:20, 13:21]


@pytest.mark.parametrize("mu", [0.1, 0.4])
@pytest.mark.parametrize("blank", [1e-6, 1, 100, 255, 1e4])
def test_fbp_gives_the_attenuation_at_any_scale(blank, mu):
    scan = dr.Scan(blank * np.exp(-mu * CHORDS), GEOMETRY, blank=blank)
    assert dr.reconstruct(scan, "fbp").image[INSIDE].mean() == pytest.approx(mu, rel=0.01)


@pytest.mark.parametrize("method", ["ossps", "psca", "cgls"])
def test_iterative_methods_do_too(method):
    scan = dr.Scan(np.exp(-0.1 * CHORDS), GEOMETRY, blank=1)
    assert dr.reconstruct(scan, method).image[INSIDE].mean() == pytest.approx(0.1, rel=0.03)


def test_a_bin_that_counted_no_photon_still_has_half_a_one():
    counts = np.random.default_rng(0).poisson(6 * np.exp(-0.1 * CHORDS))
    assert (counts == 0).mean() > 0.1
    integrals = np.log(6 / np.maximum(counts, 0.5))
    logged = dr.reconstruct(dr.Scan(integrals, GEOMETRY, kind="line-integrals"), check=False)
    image = dr.reconstruct(dr.Scan(counts, GEOMETRY, blank=6), "fbp").image
    assert rms(image, logged.image) < 1e-5


def test_transmissions_without_a_blank_are_not_taken_for_emission(tmp_path):
    np.save(path := tmp_path / "scan.npy", passed := np.exp(-0.1 * CHORDS))
    with pytest.raises(dr.InputError, match="1 if they are already divided"):
        dr.open_scan(path, angles="0:180")
    with pytest.warns(dr.DataWarning, match="highest at both edges"):
        dr.open_scan(passed, angles="0:180")
    assert dr.open_scan(path, angles="0:180", blank=1).kind == "transmission"
    assert dr.open_scan(1 - passed, angles="0:180").kind == "emission"


def test_a_sinogram_on_one_line_is_refused():
    with pytest.raises(dr.InputError, match="a line for each view"):
        dr.open_scan(CHORDS.reshape(1, -1), angles="0:180")
    assert dr.open_scan(CHORDS[:1], angles=[30]).geometry.angles == (30,)
