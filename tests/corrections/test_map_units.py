"""Following the advice about a map's units gives water where the body is, and air around it."""

import numpy as np
import pytest

import daskrecon as dr

GEOMETRY = dr.ParallelBeam(angles=np.arange(0, 360, 45), bins=32, bin_size=4)
RADII = np.hypot(GEOMETRY.grid.x - 9, GEOMETRY.grid.y[:, None] + 5)
BODY, OUTSIDE = (RADII < 35) * 1.0, RADII > 62
NOISE = np.random.default_rng(0).normal(size=BODY.shape)


def per_cm(values, geometry=GEOMETRY, slices=1, **options):
    return dr.Scan(np.ones((8, slices, 32)), geometry, mu_map=values, **options).mu_map[0]


def as_ct(values):
    return per_cm(values, mu_units="hu", energy=140.5)


NOT_CT = {
    "times 1,000": (154 * BODY).astype("u2"),
    "times 10,000, with noise": 1540 * BODY + 150 * NOISE,
    "offset 1000": 1000 * BODY,
    "offset 1024": 24 + 1000 * BODY + 10 * NOISE,
    "offset, with padding": np.where(OUTSIDE, -2000, 24 + 1000 * BODY),
}


@pytest.mark.parametrize("name", NOT_CT)
def test_a_map_without_air_is_not_called_hounsfield(name):
    with pytest.raises(dr.InputError, match="no air at -1000.*subtract.*rescale") as error:
        per_cm(NOT_CT[name])
    assert "looks like Hounsfield" not in str(error.value)
    with pytest.warns(dr.DataWarning, match="all of it counts as tissue"):
        as_ct(NOT_CT[name])


@pytest.mark.parametrize(
    "values",
    [
        NOT_CT["offset 1000"] - 1000,
        NOT_CT["offset 1024"] - 1024,
        NOT_CT["offset, with padding"] - 1024,
    ],
)
def test_the_advice_for_ct_numbers_gives_water_and_air(values):
    with pytest.raises(dr.InputError, match="looks like Hounsfield"):
        per_cm(values)
    np.testing.assert_allclose(as_ct(values), 0.1536 * BODY, atol=0.007)


def test_a_body_with_padding_all_round_it_is_not_doubted():
    np.testing.assert_allclose(as_ct(np.where(BODY, 0, -3024)), 0.1536 * BODY, atol=1e-3)


def test_a_map_per_cm_is_not_taken_for_ct_numbers():
    with pytest.warns(dr.DataWarning, match="no air"):
        as_ct(0.15 * BODY)


def test_per_mm_is_advised_only_where_it_gives_tissue():
    with pytest.raises(dr.InputError, match=r"per-mm if 0.15 per cm .* per voxel, divide"):
        per_cm(0.015 * BODY)
    with pytest.raises(dr.InputError, match="too little even for per mm"):
        per_cm(1.5e-4 * BODY)


@pytest.mark.parametrize(("value", "message"), [(0.154 * 0.4, "per voxel"), (1.0, "a density")])
def test_a_map_unlike_tissue_is_used_with_a_warning(value, message):
    with pytest.warns(dr.DataWarning, match=message):
        assert per_cm(value * BODY).max() == value
    assert per_cm(value * BODY, mu_units="per-cm").max() == value


def test_a_body_between_the_sampled_slices_is_looked_at():
    values = np.zeros((40, 32, 32))
    values[4] = 154 * BODY
    with pytest.raises(dr.InputError, match="no air"):
        per_cm(values, slices=40)


def test_units_that_do_not_fit_the_bins_are_mended_and_not_renamed():
    with pytest.raises(dr.InputError, match=r"per-bin; pass --bin-size in mm$"):
        per_cm(0.15 * BODY, GEOMETRY.replace(bin_size=None), mu_units="per-cm")
    with pytest.raises(dr.InputError, match="divide it by their size in cm"):
        per_cm(0.06 * BODY, mu_units="per-bin")
