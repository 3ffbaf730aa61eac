import itertools

import numpy as np
import pytest

from daskrecon.models.priors import FAMILIES, Prior, make_potential, neighborhood
from tests.twins import assert_close

DELTA, GAMMA, BETA, VOXEL = 0.3, 1.5, 0.7, (5.0, 3.0, 2.0)
FORMULAS = {
    "quadratic": lambda a, b: (a - b) ** 2 / 2,
    "huber": lambda a, b: np.where(
        abs(a - b) < DELTA, (a - b) ** 2 / 2, DELTA * (abs(a - b) - DELTA / 2)
    ),
    "log-cosh": lambda a, b: DELTA**2 * np.log(np.cosh((a - b) / DELTA)),
    "relative-difference": lambda a, b: (a - b) ** 2 / (a + b + GAMMA * abs(a - b) + DELTA),
    "geman-mcclure": lambda a, b: -1 / (1 + ((a - b) / DELTA) ** 2),
}
RNG = np.random.default_rng(0)
IMAGE, DIRECTION = RNG.random((2, 4, 5, 3), np.float32)
INSIDE = RNG.random(IMAGE.shape) > 0.15
VOXELS = [tuple(at) for at in np.argwhere(INSIDE)]


def _prior(name, dimensions=3, diagonals=True):
    potential = make_potential(name, delta=DELTA, gamma=GAMMA)
    return Prior(potential, BETA, *neighborhood(VOXEL, dimensions, diagonals))


def _cost(name, dimensions=3, diagonals=True):
    pairs = []
    for one, other in itertools.combinations(VOXELS, 2):
        step = np.subtract(one, other)
        allowed = (dimensions == 3 or step[2] == 0) and (diagonals or np.count_nonzero(step) == 1)
        if abs(step).max() == 1 and allowed:
            pairs.append((one, other, 2 / np.linalg.norm(step * (3, 2, 5))))
    ones, others, weights = (np.array(part) for part in zip(*pairs, strict=True))
    return lambda x: BETA * weights @ FORMULAS[name](x[*ones.T], x[*others.T])


def _differences(function, x, step=1e-5):
    units = np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([function(x + step * u) - function(x - step * u) for u in units], x.shape) / (
        2 * step
    )


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("dimensions", "diagonals"), [(3, True), (2, True), (3, False)])
def test_cost_and_gradient(name, dimensions, diagonals):
    prior, cost = _prior(name, dimensions, diagonals), _cost(name, dimensions, diagonals)
    bonds, exact = prior.bonds(INSIDE), IMAGE.astype(float)
    assert prior.cost(IMAGE, bonds).sum() == pytest.approx(cost(exact), rel=1e-6)
    assert_close(prior.gradient(IMAGE, bonds), _differences(cost, exact))


@pytest.mark.parametrize("name", FAMILIES)
def test_second_derivatives(name):
    prior, cost, exact, step = _prior(name), _cost(name), IMAGE.astype(float), 1e-4
    bonds = prior.bonds(INSIDE)
    ahead, behind = (
        _differences(cost, exact + sign * step * DIRECTION.astype(float)) for sign in (1, -1)
    )
    assert_close(prior.hessian_times(IMAGE, DIRECTION, bonds), (ahead - behind) / (2 * step), 1e-3)
    for voxel in VOXELS[::7]:
        unit = np.zeros_like(IMAGE)
        unit[voxel] = 1
        expected = prior.hessian_times(IMAGE, unit, bonds)[voxel]
        assert prior.hessian_diagonal(IMAGE, bonds)[voxel] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", sorted(set(FAMILIES) - {"relative-difference"}))
def test_the_bounding_parabola_lies_above_the_cost(name):
    prior, cost, exact = _prior(name), _cost(name), IMAGE.astype(float)
    bonds = prior.bonds(INSIDE)
    slope, curvature = prior.gradient(IMAGE, bonds), prior.bounding_curvature(IMAGE, bonds)
    for move in np.random.default_rng(1).normal(size=(30, *IMAGE.shape)) / 3:
        assert cost(exact + move) <= cost(exact) + (slope * move + curvature * move**2).sum() + 1e-5


def test_bowsher_weights_do_not_cross_an_anatomical_edge():
    prior, step = _prior("quadratic"), np.zeros((6, 6, 4), np.float32)
    step[:, 3:] = 1
    inside = np.ones_like(step)
    guided, unguided = prior.bonds(inside, 100 * step, keep=3), prior.bonds(inside)
    assert prior.cost(step, guided).sum() == 0 < prior.cost(step, unguided).sum()
    assert prior.cost(step.swapaxes(0, 1), guided).sum() > 0
    np.testing.assert_array_equal(prior.bonds(inside, 0 * step, keep=3), unguided)
