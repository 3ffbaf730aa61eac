"""Choosing from the data what a method leaves open, once for the whole volume."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, plain, typical_value
from daskrecon.cluster.runner import Runner
from daskrecon.corrections.outline import outline_of
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.geometry.grid import Grid
from daskrecon.geometry.subpixels import binned, finer
from daskrecon.jobs.steps.input_survey import Survey
from daskrecon.jobs.steps.prior_curves import calibration
from daskrecon.models.emission import EmissionModel
from daskrecon.operators.gaussian import blur_in_plane
from daskrecon.plans.loading import given_images, load_lanes, slab_of
from daskrecon.plans.recipe import Recipe
from daskrecon.solvers.base import Method
from daskrecon.solvers.bayesian.base import GibbsMethod, first_image, hottest_spot
from daskrecon.solvers.bayesian.beta_estimators import BETAS, Curve, Roughness, by_em
from daskrecon.solvers.penalized import rounded

_HEADROOM, _DELTA_SHARE, _OUTLINE = 1.5, 0.4, 0.25


class BetaEstimate(NamedTuple):
    """`method` has β and all else filled in. `path` is EM's iterates. `expected` is the statistic
    (V, or the roughness M) under the prior at each of `betas`."""

    beta: float
    method: GibbsMethod
    path: list[float]
    betas: Array
    expected: Array


def tuned(
    runner: Runner, scan: Scan, recipe: Recipe, found: Survey, spans: Sequence[range]
) -> Method:
    method = recipe.method
    if not method.needs_tuning:
        return method
    pilot = found.pilot
    if not isinstance(method, GibbsMethod) or method.may_refine(scan.geometry):
        chosen: Method = runner.run("choose-options", _tune, recipe, slab_of(runner, scan, pilot))
        if not isinstance(method, GibbsMethod) or chosen != method:
            return chosen
    if method.beta is None:
        return estimated(runner, scan, recipe, pilot, spans).method
    method, _, top = _scaled(runner, scan, recipe, pilot, spans)
    return method.replace(maximum=top)


def _tune(recipe: Recipe, pilot: Scan) -> Method:
    return recipe.method.tuned(recipe.problem(pilot, load_lanes(pilot)))


class _Look(NamedTuple):
    """At an EM image; the last two are of its first slice."""

    highest: float
    hottest: float  # that a spot could be, were it all in one pixel
    typical: float
    inside: Array


def _first_look(recipe: Recipe, slab: Scan) -> _Look:
    layers = load_lanes(slab, [name for name in slab.layers if name != "start"])
    method, factor = recipe.method, recipe.method.fineness
    assert isinstance(method, GibbsMethod)
    grid, given = finer(slab.geometry, factor).grid, given_images(layers, factor).get("support")
    if method.maximum and method.delta and given is not None:
        return _Look(0, 0, method.delta / _DELTA_SHARE, (given[..., 0] > 0) & grid.support)
    image = first_image(recipe.problem(slab, layers))
    highest = float(image.max())
    peaks = highest, max(highest, hottest_spot(binned(image, grid, factor), slab.geometry))
    if not image[..., 0].any():
        return _Look(*peaks, 0.0, grid.support)
    if given is not None:
        return _Look(*peaks, typical_value(image[..., 0]), (given[..., 0] > 0) & grid.support)
    smooth, inside = _outlined(image[..., :1], grid)
    return _Look(*peaks, typical_value(smooth), inside & grid.support)


def _outlined(image: Array, grid: Grid) -> tuple[Array, Array]:
    """The slice, blurred until its outline holds most of it: few counts give only specks."""
    for pixels in 0, 3, 6, 12:
        smooth = blur_in_plane(image, grid, pixels * min(grid.spacing)) if pixels else image
        inside = outline_of(smooth[None, ..., 0], _OUTLINE)[0]
        if smooth[inside].sum() >= smooth.sum() / 2:
            break
    return smooth, inside


def _scaled(
    runner: Runner, scan: Scan, recipe: Recipe, pilot: range, spans: Sequence[range]
) -> tuple[GibbsMethod, Array, float]:
    """The method on the range that β is estimated on, the support, and the range to use."""
    method, shared = recipe.method, runner.share("method", recipe)
    assert isinstance(method, GibbsMethod)
    # The range must hold the hottest spot of any slice, so all are looked at.
    seen = [pilot] if method.maximum else [pilot, *spans]
    calls = ((shared, slab_of(runner, scan, span)) for span in seen)
    looks = runner.map("first-image", _first_look, calls)
    typical, inside = looks[0].typical, looks[0].inside
    if typical == 0:
        raise InputError(f"the scan has no counts to take {method.name}'s options from")
    maximum = method.maximum or rounded(_HEADROOM * max(look.highest for look in looks))
    top = method.maximum or rounded(_HEADROOM * max(look.hottest for look in looks))
    delta = method.delta or rounded(_DELTA_SHARE * typical)
    return method.replace(maximum=top if method.levels else maximum, delta=delta), inside, top


def estimated(
    runner: Runner,
    scan: Scan,
    recipe: Recipe,
    pilot: range,
    spans: Sequence[range],
    start: float = 1.0,
) -> BetaEstimate:
    asked = recipe.method
    assert isinstance(asked, GibbsMethod)
    if asked.prior != "geman-mcclure" or asked.bowsher:
        raise InputError(
            "β can be estimated for the geman-mcclure prior without Bowsher weights; pass --beta"
        )
    method, inside, top = _scaled(runner, scan, recipe, pilot, spans)
    energies, images = calibration(runner, method, finer(scan.geometry, method.fineness), inside)
    drawn = images if method.beta_estimator == "moments" else energies
    recipe = dataclasses.replace(recipe, method=method)
    slab = slab_of(runner, scan, pilot)
    path, expected = runner.run("estimate-beta", _estimate, recipe, slab, inside, drawn, start)
    if (beta := rounded(path[-1])) >= BETAS[-1]:
        warn(f"the image is smoother than the prior at any β tried, so β is held at {BETAS[-1]}")
    method = method.replace(beta=beta, maximum=top)
    return BetaEstimate(beta, method, path[:-1], np.array(BETAS), expected)


def _estimate(
    recipe: Recipe, pilot: Scan, inside: Array, drawn: Array, start: float
) -> tuple[list[float], Array]:
    method, layers = recipe.method, load_lanes(pilot)
    assert isinstance(method, GibbsMethod)
    support = plain(inside[..., None])
    problem = recipe.problem(pilot, layers).with_images(support=support)
    if method.beta_estimator == "em":
        return by_em(problem, method, Curve(np.array(BETAS), drawn), start), drawn
    model = next(problem.models)
    assert isinstance(model, EmissionModel)
    roughness = Roughness(model, support)
    expected = np.array(
        [roughness.expected(plain(images) * (method.maximum or 0)) for images in drawn]
    )
    return [Curve(np.array(BETAS), expected).root(roughness.observed())], expected
