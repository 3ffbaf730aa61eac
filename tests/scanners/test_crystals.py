"""The projector of a table of crystals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import daskrecon as dr
from daskrecon.operators.events import Bins
from daskrecon.scanners.crystals.scanner import CrystalOperator, _Tracer
from tests.scanners.cylinders import TIMING
from tests.twins import rms


def scattered(seed, **fields):
    rng = np.random.default_rng(seed)
    across = rng.uniform(100, 140, 60) * np.exp(2j * np.pi * rng.random(60))
    positions = np.stack([across.real, across.imag, [-50, 50, *rng.uniform(-50, 50, 58)]], axis=1)
    return dr.CrystalTable(positions=np.add(positions, (0, 0, 300)), **fields)


@pytest.mark.parametrize("timing", [{}, TIMING])
def test_a_gaussian_projects_as_its_formula_says(timing):
    geometry = scattered(0, size=(50, 40), pixel_size=(3, 4), slices=41, slice_size=2.5, **timing)
    center, sigma, grid = np.array([12, -15, 5]), 13, geometry.grid
    places = np.stack(np.meshgrid(grid.x, grid.y, np.linspace(-50, 50, 41)), axis=-1)
    image = np.exp(-((places - center) ** 2).sum(axis=-1) / 2 / sigma**2).astype(np.float32)
    found = CrystalOperator(geometry).forward(image)[..., 0]
    view, index = np.indices(found.shape[:2])
    first, second = (
        geometry.crystal_positions()[each % 60] - (0, 0, 300) for each in (view, view + index + 1)
    )
    towards = (first - second) / np.linalg.norm(first - second, axis=-1, keepdims=True)
    apart = center - (first + second) / 2
    along = (apart * towards).sum(axis=-1)
    expected = sigma * np.sqrt(2 * np.pi) * np.exp((along**2 - (apart**2).sum(-1)) / 2 / sigma**2)
    expected *= abs(along) < np.linalg.norm(first - second, axis=-1) / 2
    if timing:
        edges = np.array([-np.inf, *np.arange(-3.5, 4) * 25, np.inf])
        shares = np.diff(ndtr((edges - along[..., None]) / np.hypot(sigma, 45 / 2.3548)))
        expected = expected[..., None] * shares
    assert rms(found, expected) < 0.015
    assert rms(CrystalOperator(geometry).forward(image[..., ::-1])[..., 0], expected) > 0.2


@given(
    st.integers(0, 999),
    st.integers(1, 12),
    st.integers(1, 9),
    st.booleans(),
    st.sampled_from([0, 9]),
)
def test_back_is_the_adjoint_of_forward(seed, size, slices, timed, blur):
    grid = {"size": size, "pixel_size": 20, "slices": slices, "slice_size": 7, "psf_fwhm": blur}
    operator, rng = (
        CrystalOperator(scattered(seed, **grid | (TIMING if timed else {}))),
        np.random.default_rng(seed),
    )
    image = rng.random((size, size, slices), np.float32) * operator.geometry.grid.support[..., None]
    values = rng.random((forward := operator.forward(image)).shape, np.float32)
    assert np.vdot(forward, values) == pytest.approx(
        np.vdot(image, operator.back(values)), rel=1e-4
    )


@given(st.integers(0, 999), st.integers(1, 6))
def test_no_line_reads_beyond_the_image(seed, size):
    timing = TIMING | {"along_fwhm": 12}
    geometry = scattered(seed, size=size, pixel_size=9, slices=size, slice_size=9, **timing)
    tracer, values = _Tracer(geometry), np.empty((60, 30, 9), np.float32)
    room = np.full((99, *tracer.shape), np.nan, np.float32)
    room[49] = 1
    view, index, time = np.indices(values.shape)
    tracer.trace(room[49], Bins(view, index, time, 0 * view), values, back=False)
    assert np.isfinite(values).all()


def test_crystals_that_do_not_surround_the_axis_are_refused():
    for positions in np.zeros((8, 3)), np.linspace((0, 0, 0), (0, 0, 70), 8):
        with pytest.raises(dr.InputError, match="around the axis"):
            dr.CrystalTable(positions=positions)
