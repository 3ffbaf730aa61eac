import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

import daskrecon as dr
from daskrecon.operators.sparse import SparseOperator
from daskrecon.scanners.registry import scanner_of
from tests.twins import assert_close, spot, turn

PAPER = dr.DetectorRing(detectors=128, radius=np.sqrt(2))


def test_the_papers_ring():
    matrix = dr.system_matrix(PAPER).to_csr()
    assert (matrix.shape[0], PAPER.grid.support.sum(), matrix.nnz) == (4160, 12892, 1649996)
    np.testing.assert_allclose(matrix.sum(axis=0), PAPER.grid.support.ravel(), atol=1e-5)


@given(st.integers(8, 200), st.floats(0.4, 0.9), st.integers(1, 3), st.integers(1, 20))
def test_any_ring_detects_each_emission_once(detectors, field, averaging, size):
    ring = dr.DetectorRing(
        detectors=detectors, radius=50, field_radius=50 * field, averaging=averaging, size=size
    )
    sums = dr.system_matrix(ring).to_csr().astype(float).sum(axis=0)
    np.testing.assert_allclose(sums, ring.grid.support.ravel(), atol=1e-6)
    assert len({frozenset(pair) for pair in ring.pairs.reshape(-1, 2).tolist()}) == np.prod(
        ring.sinogram_shape
    )


def _chi_square(counts, expected):
    used = expected > 5
    return chi2.sf(((counts - expected)[used] ** 2 / expected[used]).sum(), used.sum() - 1)


@pytest.mark.parametrize("detectors", [48, 45])
def test_events_from_a_point_fit_its_column(detectors):
    ring = dr.DetectorRing(detectors=detectors, radius=140, size=16)
    point = dr.Ellipsoid(
        center=(ring.grid.x[11], ring.grid.y[3], 0), radii=(1e-4, 1e-4, 1), activity=1
    )
    counts = dr.histogram_events(
        dr.simulate_events(dr.Phantom(ellipsoids=[point]), ring, 200_000), ring
    )
    image = np.zeros((16, 16))
    image[3, 11] = 200_000
    assert _chi_square(counts, dr.system_matrix(ring).forward(image)) > 0.01
    assert _chi_square(counts, dr.system_matrix(ring).forward(image.T) + 6) < 1e-9


@pytest.mark.parametrize("physics", [{}, {"attenuation": True}, {"positron_range": 30}], ids=str)
def test_events_from_the_head_fit_the_averaged_matrix(physics):
    blur = physics.get("positron_range", 0)
    ring = dr.DetectorRing(detectors=128, radius=160, size=192, averaging=2, positron_range=blur)
    scan = dr.simulate_scan("head", ring, counts=1e5, attenuation=physics.get("attenuation"))
    expected = dr.system_matrix(ring).forward(scan.truth, mu_map=scan.mu_map)
    assert _chi_square(scan.counts, expected) > 0.01
    if physics:
        ideal = dr.system_matrix(ring.replace(positron_range=0)).forward(scan.truth)
        assert _chi_square(scan.counts, ideal * expected.sum() / ideal.sum()) < 1e-6


def test_events_are_histogrammed_from_a_file(run, tmp_path):
    ring = dr.DetectorRing(detectors=32, radius=141)
    first, second = ring.pairs[5, 7]
    np.save(
        tmp_path / "events.npy",
        [[first, second, 2], [second, first, 2], [first, second, 0], [3, 4, 1]],
    )
    (tmp_path / "ring.json").write_text(
        json.dumps({"name": "ring", "detectors": 32, "radius": 141})
    )
    flags = "--events", "--geometry", tmp_path / "ring.json", "-o", tmp_path / "scan.zarr"
    status, _, errors = run("convert", tmp_path / "events.npy", *flags)
    counts = np.asarray(dr.open_scan(tmp_path / "scan.zarr").counts)
    assert (status, counts[5, :, 7].tolist(), counts.sum()) == (0, [1, 0, 2], 3)
    assert "1 events lie in tubes that miss" in errors
    with pytest.raises(dr.InputError, match="count from 0"):
        dr.histogram_events(np.array([[32, 1]]), ring)


@pytest.mark.parametrize("detectors", [96, 95])
@pytest.mark.parametrize(
    "method",
    [dr.FBP(), dr.MLEM(), dr.OSEM(), dr.CGLS(iterations=8), dr.MLEM(initial="fbp", iterations=2)],
    ids=lambda m: m.name,
)
def test_a_disc_comes_back_in_place_and_in_emissions(detectors, method):
    ring = dr.DetectorRing(detectors=detectors, radius=141, size=48, averaging=2)
    phantom = dr.Phantom(
        ellipsoids=[dr.Ellipsoid(center=(40, -25, 0), radii=(30, 30, 1), activity=1, mu=0.2)]
    )
    scan = dr.simulate_scan(phantom, ring, noise=False, attenuation=True, background=0.2)
    image = dr.reconstruct(scan, method).image
    x, y = np.meshgrid(ring.grid.x - 40, ring.grid.y + 25)
    *centroid, total = spot(image * (np.hypot(x, y) < 45), ring)
    np.testing.assert_allclose(centroid, (40, -25), atol=0.3)
    assert total == pytest.approx(scan.truth.sum(), rel=0.03)


def test_attenuation_factors_from_transmission_over_blank():
    scan = dr.simulate_scan("head", size=48, noise=False, attenuation=True)
    clear = dr.simulate_scan("head", size=48, noise=False)
    passed = np.divide(
        scan.counts, clear.counts, where=clear.counts > 0, out=np.ones_like(scan.counts)
    )
    passed[clear.counts > 0] *= clear.truth.sum() / scan.truth.sum()
    options = {
        "geometry": scan.geometry,
        "transmission": 900 * passed,
        "blank": 900,
        "transmission_fwhm": 0,
    }
    image = dr.reconstruct(dr.open_scan(scan.counts, **options)).image
    assert_close(
        image, dr.reconstruct(dr.Scan(scan.counts, scan.geometry, efficiency=passed)).image
    )
    assert image.sum() == pytest.approx(scan.truth.sum(), rel=0.01)


@pytest.mark.parametrize(
    "geometry",
    [
        dr.DetectorRing(detectors=36, radius=50, size=21, averaging=2),
        dr.ParallelBeam(angles=turn(24), bins=22),
        dr.ParallelBeam(angles=turn(24, 0, 180), bins=23, size=18, circle=False),
        dr.ParallelBeam(angles=turn(24, 7.5), bins=22, center=9.2),
    ],
    ids=["ring", "full turn", "half turn", "offset"],
)
@pytest.mark.parametrize("lanes", [1, 3])
def test_an_eighth_of_the_matrix_serves_a_few_slices(geometry, lanes):
    source, rng = scanner_of(geometry).blocks(), np.random.default_rng(0)
    operator, matrix = SparseOperator(geometry, source), dr.system_matrix(geometry).to_csr()
    assert operator._folded(lanes)[0].source.nbytes < source.nbytes / 6
    image, sinogram = (
        rng.random((*shape, lanes), np.float32)
        for shape in (geometry.grid.shape, geometry.sinogram_shape)
    )
    assert_close(operator.forward(image).reshape(-1, lanes), matrix @ image.reshape(-1, lanes))
    assert_close(operator.back(sinogram).reshape(-1, lanes), matrix.T @ sinogram.reshape(-1, lanes))
