"""A patient or an object that moved, across the axis or along it."""

import functools
from collections.abc import Iterator

import numpy as np

from daskrecon.arrays import Array
from daskrecon.checks.consistency import Spectra
from daskrecon.checks.explanations.axial import find_axial_step
from daskrecon.checks.explanations.coarse import BROAD, LEAST_SHIFT, Coarse, Explanation, score
from daskrecon.checks.explanations.steps import Step, find_step
from daskrecon.checks.finding import Finding, named
from daskrecon.checks.sample import Sample

# The scores that right scans stay below.
_SURE_ACROSS, _SURE_ALONG = 60, 28
# In bins: the part of a movement that no shift of the whole scan accounts for.
_LEAST_STEP = 0.6
# Over a smaller share of the views, a movement towards the camera could be anything.
_SHORTEST_RUN = 0.12
# A run of views and two distances fit anything a little better than one number does.
_HANDICAP = 0.85


def movements(coarse: Coarse) -> Iterator[Explanation]:
    spectra = coarse.centered
    waves = np.stack([np.cos(spectra.angles), -np.sin(spectra.angles)], axis=1)
    rate = 1j * spectra.frequencies[:, None]
    least = max(_LEAST_STEP, coarse.bin_width / 3)
    # The object moves within the room, or it and the detector slip past one another.
    for shapes, shortest in (waves, _SHORTEST_RUN), (np.ones((len(waves), 1)), 0):
        step = find_step(spectra, rate, shapes)
        size, share = float(np.linalg.norm(step.size)), step.views.mean()
        own = np.ptp(step.change - waves @ np.linalg.lstsq(waves, step.change)[0])
        if not (
            least < own < spectra.reach and size > LEAST_SHIFT and shortest < share < 1 - shortest
        ):
            continue
        before = spectra.misfit()
        if score(_recentered(spectra, rate, waves), before - step.drop, spectra) > _SURE_ACROSS:
            yield Explanation(
                _moved(coarse, step.views, size * coarse.sample.geometry.sampling, "across"),
                _HANDICAP * step.drop,
                functools.partial(_moved_back, coarse, step),
                np.exp(step.change[:, None, None] * rate),
            )
    yield from _along(coarse)


def _recentered(spectra: Spectra, rate: Array, waves: Array) -> float:
    """The least misfit with the object elsewhere in all views, which is no movement."""
    gradient, hessian = spectra.up_to(BROAD).parabola(spectra.values, rate)
    place = np.linalg.lstsq(waves.T @ hessian @ waves, -waves.T @ gradient)[0]
    return min(spectra.misfit(), spectra.misfit(spectra.moved_back(waves @ place)))


def _moved_back(coarse: Coarse, step: Step) -> Sample:
    return coarse.trimmed(coarse.sample.moved_back(coarse.for_each_view(step.change)), step.views)


def _along(coarse: Coarse) -> Iterator[Explanation]:
    sample, step = coarse.sample, find_axial_step(coarse.used, coarse.groups)
    sure = _SURE_ALONG * (2 if coarse.stated.cut_off else 1)
    if step and abs(step.rows) > LEAST_SHIFT and step.score > sure:
        finding = _moved(
            coarse, step.views, abs(step.rows) * sample.geometry.voxel_size[0], "along"
        )
        # The bands then hold other parts of the object, so they are taken as one.
        whole = sample.replace(frames=sample.frames.pooled(1, np.zeros(1, int)))
        yield Explanation(finding, step.score, lambda: whole)


def _moved(coarse: Coarse, run: Array, length: float, way: str) -> Finding:
    sample, inside = coarse.sample, coarse.for_each_view(run)
    fewer = inside if inside.mean() <= 0.5 else ~inside
    size = f"{length:.0f}" if length >= 10 else f"{length:.2g}"
    return Finding(
        "motion",
        f"the patient or object seems to have moved by {size} "
        f"{'mm' if sample.geometry.in_mm else 'bins'} {way} the axis, between "
        f"{named('view', sample.views[fewer])} and the others; shift those views back, or if they "
        "are few leave them out with an --efficiency that is zero there",
    )
