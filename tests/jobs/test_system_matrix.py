import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import lsqr

import daskrecon as dr
from tests.twins import assert_close, small_scan, turn

GEOMETRY = dr.ParallelBeam(angles=turn(330, 30), bins=14, bin_size=5, size=(10, 12))
RNG = np.random.default_rng(0)
VOLUME, SINOGRAM = RNG.random((9, 10, 12), np.float32), RNG.random((330, 9, 14), np.float32)


def _never(*args, **kwargs):
    raise AssertionError("something was computed")


@given(st.tuples(*[st.integers(2, 12)] * 3), st.sampled_from(["plain", "attenuated", "blurred"]))
def test_lazy_projections_match_for_any_chunks(chunks, physics):
    matrix = dr.system_matrix(
        GEOMETRY.replace(radius=90, psf=(3, 0.02)) if physics == "blurred" else GEOMETRY
    )
    mu = {"mu_map": VOLUME / 4} if physics == "attenuated" else {}
    with dask.config.set(scheduler=_never):
        forward = matrix.forward(da.from_array(VOLUME, chunks), **mu)
        back = matrix.back(da.from_array(SINOGRAM, (20 * chunks[0], *chunks[1:])), **mu)
    assert (forward.dtype, back.dtype, forward.shape, back.shape) == (
        "f4",
        "f4",
        SINOGRAM.shape,
        VOLUME.shape,
    )
    assert_close(forward.compute(), matrix.forward(VOLUME, **mu))
    assert_close(back.compute(), matrix.back(SINOGRAM, **mu))


def test_a_graph_has_a_task_for_each_block_and_the_same_bits_anywhere(client, tmp_path):
    matrix = dr.system_matrix(GEOMETRY, store=tmp_path / "matrix.zarr", client=client)
    forward = matrix.forward(da.from_array(VOLUME, (3, -1, -1)))
    assert forward.numblocks == (6, 3, 1)
    assert len(forward.dask) == 6 * 3 + 6 + 3 + 1
    both = matrix.back(forward)
    np.testing.assert_array_equal(client.compute(both).result(), both.compute(scheduler="sync"))
    reopened = dr.system_matrix(store=tmp_path / "matrix.zarr")
    assert reopened.geometry == GEOMETRY
    assert_close(reopened.forward(VOLUME), forward.compute())


def test_scipy_can_use_it():
    matrix = dr.system_matrix(GEOMETRY)
    operator, csr = matrix.as_linear_operator(), matrix.to_csr()
    columns = VOLUME.reshape(9, -1).T
    assert_close(operator @ columns, csr @ columns)
    assert_close(operator.T @ (csr @ columns), csr.T @ (csr @ columns))
    truth = (VOLUME[0] * GEOMETRY.grid.support).ravel()
    assert_close(lsqr(operator, csr @ truth, atol=1e-7, btol=1e-7)[0], truth, 1e-3)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones((6, 4)), "SciPy sparse"),
        (scipy.sparse.csr_array(np.ones((4, 6))), r"should be \(6, 4\)"),
        (scipy.sparse.csr_array(-np.ones((6, 4))), "24 of its entries are negative"),
        (scipy.sparse.csr_array(([1.0], [99], [0, 1, 1, 1, 1, 1, 1]), (6, 4)), "malformed"),
    ],
)
def test_a_bad_matrix_is_refused(weights, message):
    with pytest.raises(dr.InputError, match=message):
        dr.system_matrix(dr.CustomGeometry(views=2, bins=3, size=2), weights=weights)


def test_a_matrix_of_another_geometry_is_refused(tmp_path):
    matrix = dr.system_matrix(GEOMETRY.replace(center=6), store=tmp_path / "matrix.zarr")
    with pytest.raises(dr.InputError, match="another geometry"):
        dr.reconstruct(dr.Scan(SINOGRAM, GEOMETRY), matrix=matrix)
    with pytest.raises(dr.InputError, match="another matrix"):
        dr.system_matrix(GEOMETRY, store=tmp_path / "matrix.zarr")


def test_a_users_damaged_matrix_is_an_error(tmp_path):
    weights = scipy.sparse.csr_array(np.full((6, 4), 0.37))
    geometry = dr.CustomGeometry(views=2, bins=3, size=2)
    matrix = dr.system_matrix(geometry, weights=weights, store=tmp_path / "matrix.zarr")
    (tmp_path / "matrix.zarr/blocks/c/0/0/0").unlink()
    with pytest.raises(dr.InputError, match="missing or corrupt"):
        matrix.forward(np.ones((2, 2)))


def test_empty_chunks_are_passed_over():
    matrix, volume = dr.system_matrix(small_scan().geometry), small_scan(4).truth
    sinogram = matrix.forward(volume)
    lazy = da.from_array(volume, ((0, 3, 0, 1), -1, -1))
    assert_close(matrix.forward(lazy, mu_map=None).compute(), sinogram)
    lazy = da.from_array(sinogram, ((0, len(sinogram)), (4, 0), -1))
    assert_close(matrix.back(lazy).compute(), matrix.back(sinogram))
