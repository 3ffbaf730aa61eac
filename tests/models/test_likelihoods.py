"""Every model's derivatives, against finite differences of its own mean."""

import numpy as np
import pytest
from scipy.special import xlogy

from daskrecon.plans.loading import load_lanes
from daskrecon.plans.recipe import Recipe
from daskrecon.scanners.registry import scanner_of
from daskrecon.solvers import METHODS
from tests.twins import assert_close, small_scan

SCANS = {
    "emission": lambda: small_scan(2, 12, 7, background=0.3),
    "transmission": lambda: small_scan(2, 12, 7, "transmission", background=0.3),
    "line sources": lambda: small_scan(2, 12, 7, "thorax"),
    "time of flight": lambda: small_scan(2, 12, 7, "time-of-flight", background=0.3),
    "spect": lambda: small_scan(3, 12, 7, "spect", background=0.3),
}


def model_of(scan):
    recipe = Recipe(METHODS["fbp"](), scanner_of(scan.geometry).blocks(), False)
    layers = load_lanes(scan)
    return recipe.assembly(scan, layers).model(layers), layers["truth"]


@pytest.mark.parametrize("name", SCANS)
def test_derivatives(name):
    model, truth = model_of(SCANS[name]())
    image = truth + np.float32(0.2 * truth.max())
    direction = image * np.random.default_rng(0).uniform(-0.5, 1, image.shape).astype(np.float32)

    def value(x):
        mean = model.mean(x).astype(float)
        return (xlogy(model.counts, mean) - mean).sum()

    gradient, values = model.gradient(image)
    assert values.sum() == pytest.approx(value(image), rel=1e-6)
    assert model.log_likelihood(image).sum() == pytest.approx(value(image), rel=1e-6)
    ahead, behind = (image + np.float32(step) * direction for step in (0.01, -0.01))
    assert np.vdot(gradient, direction) == pytest.approx(
        (value(ahead) - value(behind)) / 0.02, rel=1e-3
    )
    assert_close(
        model.mean_change(image, direction), (model.mean(ahead) - model.mean(behind)) / 0.02, 1e-3
    )
    change = (model.gradient(behind)[0] - model.gradient(ahead)[0]) / 0.02
    assert_close(model.hessian_times(image, direction), change, 1e-3)
