"""Every operator is listed here, and proved twice."""

import numpy as np
import pytest

import daskrecon as dr
from daskrecon.operators.fourier import FourierOperator
from daskrecon.operators.gaussian import Blur
from daskrecon.scanners.registry import scanner_of
from tests.twins import assert_close, turn


def _beam(size, **more):
    sizes = {"bins": size + 3, "bin_size": 4, "size": (size, size + 1), "pixel_size": (5, 3.5)}
    return dr.ParallelBeam(angles=turn(7, 30), center=size / 2, slice_size=3, **sizes | more)


def _of(geometry, lanes=None):
    scanner = scanner_of(geometry)
    mu = lanes and np.random.default_rng(0).random((*geometry.grid.shape, lanes), np.float32) / 3
    return scanner.emission(scanner.blocks(), mu)[0]


def _cylinder(size, lanes, **more):
    rings = {"rings": 1 + lanes // 2, "ring_spacing": 5, "slices": lanes, "size": (size, size + 1)}
    return _of(
        dr.DetectorCylinder(detectors=2 * size + 8, radius=2 * size, bins=size, **rings | more)
    )


BLUR = {"radius": np.linspace(60, 120, 7), "psf": (2, 0.05)}
OPERATORS = {
    "strips": lambda size, lanes: _of(_beam(size)),
    "fourier": lambda size, lanes: FourierOperator(_beam(size)),
    "coarse fourier": lambda size, lanes: FourierOperator(_beam(size, pixel_size=11)),
    "attenuated": lambda size, lanes: _of(_beam(size), lanes),
    "coarse attenuated": lambda size, lanes: _of(_beam(size, pixel_size=11), lanes),
    "blurred": lambda size, lanes: _of(_beam(size, **BLUR)),
    "attenuated and blurred": lambda size, lanes: _of(_beam(size, **BLUR), lanes),
    "ring": lambda size, lanes: _of(dr.DetectorRing(detectors=2 * size + 8, radius=99, size=size)),
    "positron range": lambda size, lanes: _of(
        dr.DetectorRing(detectors=size + 9, radius=99, size=size, positron_range=30)
    ),
    "time of flight": lambda size, lanes: _of(
        dr.TimeOfFlight(
            angles=turn(7, 30),
            bins=size,
            bin_size=4,
            time_bins=5,
            time_bin_size=9,
            along_fwhm=30,
            across_fwhm=7,
        )
    ),
    "line sources": lambda size, lanes: _of(
        dr.LineSources(
            angles=turn(7, 30),
            bins=size,
            bin_size=4,
            positions=[-5, 3],
            collimation=9,
            source_distance=500,
            detector_distance=99,
        )
    ),
    "cylinder": _cylinder,
    "cylinder with everything": lambda size, lanes: _cylinder(
        size,
        lanes,
        span=3,
        psf_fwhm=size / 4,
        slice_size=2,
        time_bins=4,
        time_bin_size=9,
        along_fwhm=20,
    ),
    "sieve": lambda size, lanes: Blur(beam := _beam(size, **BLUR), 9).before(_of(beam, lanes)),
}


def _dense(function, shape):
    units = np.eye(np.prod(shape), dtype=np.float32)
    return np.array([function(unit.reshape(shape)).ravel() for unit in units])


@pytest.mark.parametrize("name", OPERATORS)
def test_back_is_the_transpose(name):
    operator = OPERATORS[name](4, 3).restrict(np.array([5, 1]))
    forward = _dense(operator.forward, (*operator.geometry.grid.shape, 3))
    assert forward.any()
    rows = forward.shape[1] // np.prod(operator.sinogram_shape)
    assert_close(_dense(operator.back, (*operator.sinogram_shape, rows)).T, forward, 1e-6)


@pytest.mark.parametrize("lanes", [1, 9, 40])
@pytest.mark.parametrize("name", OPERATORS)
def test_dot_products_agree(name, lanes):
    operator, rng = OPERATORS[name](48, lanes), np.random.default_rng(1)
    image = rng.standard_normal((*operator.geometry.grid.shape, lanes), np.float32)
    projection = operator.forward(image)
    sinogram = rng.standard_normal(projection.shape, np.float32) + projection / projection.std()
    left = np.vdot(projection.astype(float), sinogram)
    assert np.vdot(image.astype(float), operator.back(sinogram)) == pytest.approx(left, rel=1e-6)
    fused = operator.forward_back(image, lambda views, values: values * sinogram[views])
    assert_close(fused, operator.back(projection * sinogram), 1e-6)
