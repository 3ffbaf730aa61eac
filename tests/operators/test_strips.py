import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from skimage.transform import radon

import daskrecon as dr
from daskrecon.operators.blocks import block_bytes, is_sound
from daskrecon.operators.sparse import SparseOperator
from daskrecon.operators.strips import StripBlocks
from tests.twins import assert_close, rms, strip_matrix, turn

geometries = st.builds(
    lambda bins, shift, **fields: dr.ParallelBeam(bins=bins, center=shift * (bins - 1), **fields),
    angles=st.lists(st.floats(-400, 400) | st.sampled_from([0, 45, 90]), min_size=1, max_size=2),
    bins=st.integers(2, 24),
    shift=st.floats(0, 1),
    bin_size=st.floats(0.5, 3),
    size=st.tuples(st.integers(1, 19), st.integers(1, 19)),
    pixel_size=st.tuples(st.floats(0.3, 4), st.floats(0.3, 4)),
    circle=st.booleans(),
)


@given(geometries)
def test_entries_are_the_clipped_areas(geometry):
    found = dr.system_matrix(geometry).to_csr().toarray()
    np.testing.assert_allclose(found, strip_matrix(geometry), atol=2e-5)


@given(geometries)
def test_blocks_are_sound_and_fit_their_chunks(geometry):
    source = StripBlocks(geometry)
    for place in np.ndindex(source.partition.shape):
        assert is_sound(source.block(*place), source.partition, *place)
        assert block_bytes(source.block(*place)) <= source.largest_block


@pytest.mark.parametrize("slices", [1, 2, 16, 17, 32, 33, 50])
def test_any_number_of_slices_matches_the_dense_matrix(slices):
    geometry = dr.ParallelBeam(angles=turn(5, 30), bins=23, size=(18, 21), pixel_size=(1.1, 0.9))
    dense, matrix = strip_matrix(geometry), dr.system_matrix(geometry)
    rng = np.random.default_rng(slices)
    volume, sinogram = rng.random((slices, 18, 21)), rng.random((5, slices, 23))
    expected = (volume.reshape(slices, -1) @ dense.T).reshape(slices, 5, 23).swapaxes(0, 1)
    assert_close(matrix.forward(volume), expected)
    expected = (sinogram.swapaxes(0, 1).reshape(slices, -1) @ dense).reshape(volume.shape)
    assert_close(matrix.back(sinogram), expected)


def test_the_sense_of_angle_is_scikit_images():
    image = np.zeros((65, 65))
    image[14:22, 40:50] = 1
    geometry = dr.ParallelBeam(angles=turn(12, 10, 180), bins=65)
    assert rms(dr.system_matrix(geometry).forward(image), radon(image, geometry.angles).T) < 0.03


@pytest.mark.parametrize("angle", [0, 45, 90, 180, 270])
def test_axis_parallel_rays_are_continuous(angle):
    geometry = dr.ParallelBeam(angles=[angle - 1e-7, angle, angle + 1e-7], bins=20, size=16)
    before, at, after = dr.system_matrix(geometry).forward(
        np.random.default_rng(0).random((16, 16))
    )
    assert_close(before, at)
    assert_close(after, at)


def test_on_the_fly_equals_stored_for_any_views():
    geometry = dr.ParallelBeam(angles=turn(150, 7), bins=90, center=40.3)
    image = np.random.default_rng(0).random((90, 90, 3), np.float32)
    views = np.random.default_rng(0).permutation(150)[:70]
    operator = SparseOperator(geometry, StripBlocks(geometry)).restrict(views)
    stored = dr.system_matrix(geometry).forward(np.moveaxis(image, -1, 0))
    assert_close(operator.forward(image), np.moveaxis(stored, 1, -1)[views], 1e-6)


def test_a_matrix_of_over_two_to_the_31_entries_is_addressed_rightly():
    geometry = dr.ParallelBeam(angles=turn(1500, 0, 180), bins=1024)
    source = StripBlocks(geometry)
    assert source.nbytes > 4 * 2**31
    x, y = np.meshgrid(geometry.grid.x, geometry.grid.y)
    disc = (np.hypot(x - 300, y - 200) < 100).astype(np.float32)[..., None]
    profile = SparseOperator(geometry, source).restrict(np.array([1499])).forward(disc)[0, :, 0]
    angle = np.radians(geometry.angles[-1])
    expected = 300 * np.cos(angle) - 200 * np.sin(angle)
    assert profile @ geometry.bin_positions / profile.sum() == pytest.approx(expected, abs=0.01)


def test_a_sinogram_of_over_two_to_the_31_elements_is_addressed_rightly():
    geometry = dr.ParallelBeam(angles=turn(1100, 0, 180), bins=65536, size=4, circle=False)
    # Pages that are never touched take no memory.
    try:
        sinogram = SparseOperator(geometry, StripBlocks(geometry)).forward(
            np.ones((4, 4, 32), "f4")
        )
    except MemoryError:
        pytest.skip("this machine will not reserve 9 GB of address space")
    assert sinogram.size > 2**31
    np.testing.assert_allclose(sinogram[-1].sum(axis=0), 16, rtol=1e-5)


@given(st.integers(1, 70), st.integers(2, 9), st.integers(1, 20), st.floats(0, 0.6))
def test_a_users_matrix_comes_back_unchanged(views, bins, side, density):
    weights = scipy.sparse.random_array(
        (views * bins, side * side), density=density, rng=1, dtype="f4"
    )
    matrix = dr.system_matrix(dr.CustomGeometry(views=views, bins=bins, size=side), weights=weights)
    assert (matrix.to_csr() != weights).nnz == 0
    image = np.random.default_rng(0).random((side, side))
    assert_close(matrix.forward(image).ravel(), weights @ image.ravel())


@pytest.mark.parametrize("lanes", [1, 5, 20])
@pytest.mark.parametrize(
    ("angles", "center", "paired"),
    [
        ([400, -20, 100, 160, 220, 280], None, True),
        ([400, -20, 100, 160, 220, 280], 6, False),
        ([40, -20, 100, 160, 220, 280.001], None, False),
        ([10, 190, 10, 190], None, True),
        ([10, 190, 10, 10], None, False),
    ],
)
def test_opposite_views_are_projected_once(angles, center, paired, lanes):
    geometry = dr.ParallelBeam(angles=angles, bins=12, center=center, size=(7, 10))
    assert (StripBlocks(geometry).opposites(np.arange(len(angles))) is not None) == paired
    rng, matrix, dense = (
        np.random.default_rng(0),
        dr.system_matrix(geometry),
        strip_matrix(geometry),
    )
    volume, rows = rng.random((lanes, 7, 10)), rng.random((lanes, len(angles), 12))
    expected = (volume.reshape(lanes, -1) @ dense.T).reshape(rows.shape)
    assert_close(matrix.forward(volume), expected.swapaxes(0, 1))
    expected = (rows.reshape(lanes, -1) @ dense).reshape(volume.shape)
    assert_close(matrix.back(rows.swapaxes(0, 1)), expected)
