"""A change that sets in at one view and lasts for some: the best such run, and its size."""

from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.consistency import Spectra

# Newton's steps: the first on the detail up to this ωR, and each on three times as much.
_ROUNDS, _FIRST_PHASE = 4, 8.0
# A drop in the misfit of less than this many times the noise is not followed up.
_WORTH_REFINING = 20
_RIDGE = 0.001
# A parabola that is nearly flat asks for a factor beyond e to this power.
_WILDEST = 5
_MOST_HEADS = 3


class Step(NamedTuple):
    views: Array  # which are affected
    size: Array  # the weight of each shape
    change: Array  # for each view
    drop: float  # in the misfit


def _by_heads(views: int) -> Array:
    """(run, view): heads take their views at the same time, so a change shows in each of them."""
    runs = [
        np.arange(views) % (views // heads) >= np.arange(1, views // heads)[:, None]
        for heads in range(2, _MOST_HEADS + 1)
        if views % heads == 0
    ]
    return np.concatenate([np.zeros((0, views), bool), *runs])


def best_run(gradient: Array, hessian: Array, shapes: Array) -> tuple[Array, Array]:
    """The run, and the weights of the (view, shape) within it, that minimize the parabola."""
    views, count = shapes.shape
    slopes = gradient[:, None] * shapes
    curvatures = hessian[:, :, None, None] * shapes[:, None, :, None] * shapes[None, :, None, :]
    lines = np.concatenate([np.zeros((1, count)), slopes.cumsum(axis=0)])
    areas = np.pad(curvatures.cumsum(axis=0).cumsum(axis=1), [(1, 0), (1, 0), (0, 0), (0, 0)])
    start, stop = np.triu_indices(views + 1, 1)
    start, stop = (each[stop - start < views] for each in (start, stop))
    together = _by_heads(views).astype(float)
    linear = np.concatenate([lines[stop] - lines[start], together @ slopes])
    of_heads = (together @ curvatures.reshape(views, -1)).reshape(-1, views, count, count)
    square = np.concatenate(
        [
            areas[stop, stop] - areas[start, stop] - areas[stop, start] + areas[start, start],
            (of_heads * together[..., None, None]).sum(axis=1),
        ]
    )
    # A short run cannot tell a movement towards the camera, which is then taken as none.
    square += _RIDGE * np.trace(square, axis1=1, axis2=2)[:, None, None] * np.eye(count)
    sizes = -_solved(square, linear)
    best = int((sizes * linear).sum(axis=1).argmin())
    if best >= len(start):
        return together[best - len(start)] > 0, sizes[best]
    return (np.arange(views) >= start[best]) & (np.arange(views) < stop[best]), sizes[best]


def _solved(square: Array, linear: Array) -> Array:
    """Systems of one or two unknowns; LAPACK takes ten times as long over thousands of them.

    Those that have no minimum give zero.
    """
    if linear.shape[1] == 1:
        return divide(linear, square[:, 0])
    (a, b), (_, d) = square.transpose(1, 2, 0)
    x, y = linear.T
    determinants = (a * d - b * b) * (a > 0)
    return divide(np.stack([d * x - b * y, a * y - b * x], axis=1), determinants[:, None])


def find_step(spectra: Spectra, rate: Array, shapes: Array, *, relative: bool = False) -> Step:
    """A change of d in a view is undone by the factor `exp(d rate)` on its spectrum.

    If `relative`, a change of all views alike is none.
    """
    views, before = len(shapes), spectra.misfit()
    center = np.eye(views) - relative / views
    best = Step(np.zeros(views, bool), np.zeros(shapes.shape[1]), np.zeros(views), 0.0)
    values = spectra.values
    for round_ in range(_ROUNDS):
        # The misfit is a parabola only where the shift is a small part of a wave.
        used = spectra.up_to(_FIRST_PHASE * 3**round_)
        gradient, hessian = used.parabola(values, rate)
        gradient, hessian = center @ gradient, center @ hessian @ center
        run, size = best_run(gradient - hessian @ best.change, hessian, shapes)
        change = center @ (run * (shapes @ size))
        if np.abs(change[:, None, None] * rate.real).max() > _WILDEST:
            break
        tried = spectra.values * np.exp(change[:, None, None] * rate)
        drop = before - spectra.misfit(tried)
        if drop > best.drop:
            best, values = Step(run, size, change, drop), tried
        if round_ and best.drop < _WORTH_REFINING * before / spectra.freedom:
            break
    return best
