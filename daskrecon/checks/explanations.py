"""Other descriptions of a scan, each with how much better the counts fit it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.checks.axial import find_axial_step
from daskrecon.checks.consistency import Spectra, view_groups
from daskrecon.checks.detector import with_gains
from daskrecon.checks.finding import Finding, named
from daskrecon.checks.sample import Cells, Sample, mean_groups
from daskrecon.checks.steps import Step, find_step

# The coarse copy. The work grows with the cube of the views.
_MOST_VIEWS, _MOST_BINS = 72, 128
# Views that are compared at the full width of a large detector.
_FINE_VIEWS = 32
# An explanation must lower the misfit by this many times what is left of it in each value: like a
# squared standard score. Each is well above the most that thousands of right scans reached.
_SURE_AXIS, _SURE_ANGLES, _SURE_SIDEWAYS, _SURE_AXIAL, _SURE_GAIN = 40, 50, 60, 28, 45
# And it must matter. Attenuation alone shifts the views by a part of a bin, and dims them in steps.
_LEAST_SHIFT = 0.9  # bins
_LEAST_STEP = 0.6  # bins, of which only the part across the camera shows
_LEAST_GAIN = 0.2  # as a logarithm
_LEAST_RATIO = 1.05  # of the misfits at two sets of angles
# The misfit of coarse detail for each value, which is near 1 or below it for right scans.
_WORST_FIT = 2.5
# Angles show in the detail up to this ωR, and a head's sensitivity in the very coarsest.
_FOR_ANGLES, _FOR_GAIN = 14.0, 3.0
# A run of views and two distances can fit anything a little better than one number does.
_MOTION_HANDICAP = 0.85


class Explanation(NamedTuple):
    finding: Finding
    drop: float  # in the misfit
    corrected: Callable[[], Sample]
    factors: Array | float = 1.0  # what it multiplies the coarse spectra by


@dataclasses.dataclass(frozen=True)
class Explainer:
    sample: Sample

    def best(self, causes: set[str]) -> Explanation | None:
        """Of those with one of these causes, that the counts bear out."""
        makers = {
            "axis": [self._axis],
            "head": [self._gain],
            "motion": [self._sideways, self._axial],
        }
        found = [
            each
            for cause in sorted(causes & makers.keys())
            for make in makers[cause]
            for each in make()
        ]
        best = max(found, key=lambda each: each.drop, default=None)
        return ("angles" in causes and self._angles(best)) or best

    def misfit(self) -> float:
        """Of the coarse detail, over the worst that a right scan has."""
        spectra = self._centered.up_to(_FOR_ANGLES)
        return spectra.misfit() / spectra.freedom / _WORST_FIT

    @functools.cached_property
    def _groups(self) -> Array:
        return view_groups(self.sample.angles, _MOST_VIEWS)

    @functools.cached_property
    def _coarse(self) -> tuple[Sample, Array]:
        """Views at scattered angles cannot be pooled, so only some of those are used."""
        views = len(self.sample.views)
        if len(self._groups) <= 2 * _MOST_VIEWS:
            return self.sample, self._groups
        kept = np.linspace(0, views - 1, _MOST_VIEWS).astype(int)
        return self.sample.with_views(kept), np.arange(len(kept))

    @functools.cached_property
    def _first_views(self) -> Array:
        """The place in the sample where each of the coarse views begins."""
        sample, groups = self._coarse
        return np.searchsorted(self.sample.views, sample.views[groups])

    @functools.cached_property
    def _stated(self) -> Spectra:
        return Spectra.across(*self._coarse, _MOST_BINS)

    @functools.cached_property
    def _centered(self) -> Spectra:
        return self._stated.centered()

    def _for_each_view(self, coarse: Array) -> Array:
        return np.repeat(coarse, np.diff(self._first_views, append=len(self.sample.views)))

    def _axis(self) -> Iterator[Explanation]:
        sample = self.sample
        shift, drop, score = _best_shift(self._centered, len(sample.span) / 2.2)
        if len(sample.span) > _MOST_BINS and (
            score > _SURE_AXIS or abs(shift) < _coarse_bin(sample)
        ):
            shift, score = _refined(sample, shift)
        elif score > _SURE_AXIS and abs(shift) >= _LEAST_SHIFT:
            # The first window lay about the wrong place.
            again = Explainer(sample.replace(axis=_on_detector(sample, shift)))._centered
            shift += _best_shift(again, 2 + abs(shift) / 2)[0]
        center = round(_on_detector(sample, shift), 1)
        if score > _SURE_AXIS and abs(center - sample.axis) >= _LEAST_SHIFT:
            message = (
                f"the data fit far better with the axis at bin {center:.1f} than at "
                f"{sample.axis:.1f}; pass --center {center:.1f}"
            )
            # Attenuation misleads `auto` where no view has its opposite.
            trusted = not sample.is_camera or is_whole_turn(sample.angles)
            finding = Finding("axis", message + " or --center auto" * trusted)
            yield Explanation(
                finding,
                drop,
                lambda: sample.replace(axis=center),
                np.exp(1j * shift * self._stated.frequencies)[:, None],
            )

    def _angles(self, rival: Explanation | None) -> Explanation | None:
        """They must fit better than the stated ones do with the axis anywhere, or with `rival`."""
        sample, (coarse, groups) = self.sample, self._coarse
        loose = self._stated.replace(finest=_FOR_ANGLES)
        # Two views at one angle have the same attenuation, so none is allowed for there.
        tight = loose.replace(one_sided=False)
        places, farthest = np.searchsorted(sample.views, coarse.views), len(sample.span) / 8

        @functools.cache
        def stated_misfit(repeats: bool) -> float:
            stated = tight if repeats else loose
            mended = stated.misfit(stated.values * rival.factors) if rival else math.inf
            return min(_least_misfit(stated, farthest), mended)

        found = []
        for angles, what, repeats in _other_angles(sample):
            other = (tight if repeats else loose).replace(
                angles=np.radians(mean_groups(angles[places], 0, groups))
            )
            before, after = stated_misfit(repeats), _least_misfit(other, farthest)
            if before > _LEAST_RATIO * after and _score(before, after, other) > _SURE_ANGLES:
                left = _least_misfit(other.replace(one_sided=loose.one_sided), farthest)
                if left < _WORST_FIT * other.freedom:
                    found.append((left, angles, what, before / after))
        if not found:
            return None
        _, angles, what, ratio = min(found, key=lambda each: each[0])
        finding = Finding("angles", f"the data fit {ratio:.3g} times better if {what}")
        return Explanation(finding, math.inf, lambda: sample.replace(angles=angles))

    def _gain(self) -> Iterator[Explanation]:
        sample, spectra = self.sample, self._centered.in_one_lane().up_to(_FOR_GAIN)
        if sample.kind == "transmission":
            return
        # Emission is compared by its root.
        power = 0.5 if sample.kind == "emission" else 1.0
        step = find_step(
            spectra, np.array(-power), np.ones((len(spectra.angles), 1)), relative=True
        )
        size, whole = float(step.size[0]), self._centered
        if abs(size) > _LEAST_GAIN and _step_score(spectra, step) > _SURE_GAIN:
            inside = self._for_each_view(step.views)
            weak = inside if size < 0 else ~inside
            if weak.mean() > 0.75:
                weak, size = ~weak, abs(size)
            else:
                size = -abs(size)
            message = (
                f"{named('view', sample.views[weak])}: {math.exp(size):.0%} of the counts that the "
                "others imply, with a step between neighboring views, as from a weak head or "
                f"another exposure; pass --efficiency with {math.exp(size):.2f} for those views"
            )
            drop = whole.misfit() - whole.misfit(
                whole.values * np.exp(-power * step.change)[:, None, None]
            )
            gains = np.exp(size * weak)
            yield Explanation(
                Finding("head", message),
                max(drop, step.drop),
                lambda: self._trimmed(with_gains(sample, gains), step.views),
                np.exp(-power * step.change)[:, None, None],
            )

    def _sideways(self) -> Iterator[Explanation]:
        sample, spectra = self.sample, self._centered
        rate, least = 1j * spectra.frequencies[:, None], max(_LEAST_STEP, _coarse_bin(sample) / 3)
        waves = np.stack([np.cos(spectra.angles), -np.sin(spectra.angles)], axis=1)
        # The object moves within the room, or it and the detector slip past one another.
        for shapes in waves, np.ones((len(waves), 1)):
            step = find_step(spectra, rate, shapes)
            # To move the object in all views is no movement.
            unexplained = step.change - waves @ np.linalg.lstsq(waves, step.change)[0]
            if (
                least < np.ptp(unexplained) < spectra.reach
                and _step_score(spectra, step) > _SURE_SIDEWAYS
            ):
                length = sample.geometry.sampling * float(np.linalg.norm(step.size))
                yield Explanation(
                    self._moved(step.views, f"{_length(sample, length)} across the axis"),
                    _MOTION_HANDICAP * step.drop,
                    functools.partial(self._shifted, step),
                    np.exp(step.change[:, None, None] * rate),
                )

    def _axial(self) -> Iterator[Explanation]:
        sample, step = self.sample, find_axial_step(*self._coarse)
        if (
            step
            and abs(step.rows) > 0.8 * _LEAST_SHIFT
            and step.score > _SURE_AXIAL * (1 + self._stated.cut_off)
        ):
            length = sample.geometry.voxel_size[0] * abs(step.rows)
            finding = self._moved(step.views, f"{_length(sample, length)} along the axis")
            # The bands then hold other parts of the object, so they are taken as one.
            whole = sample.replace(frames=sample.frames.pooled(1, np.zeros(1, int)))
            yield Explanation(finding, step.score, lambda: whole)

    def _shifted(self, step: Step) -> Sample:
        return self._trimmed(self.sample.moved_back(self._for_each_view(step.change)), step.views)

    def _trimmed(self, sample: Sample, run: Array) -> Sample:
        """Without the pooled views at the ends of a run, within which the step may lie."""
        if len(run) == len(sample.views):
            return sample
        steps = np.diff(run)
        doubtful = self._for_each_view(np.append(steps, False) | np.append(False, steps))
        return sample.with_views(np.flatnonzero(~doubtful))

    def _moved(self, run: Array, how: str) -> Finding:
        inside = self._for_each_view(run)
        fewer = inside if inside.mean() <= 0.5 else ~inside
        return Finding(
            "motion",
            f"the patient or object seems to have moved by {how}, between "
            f"{named('view', self.sample.views[fewer])} and the others; shift those views back, or "
            "if they are few leave them out with an --efficiency that is zero there",
        )


def is_whole_turn(angles: Array) -> bool:
    turn = np.sort(np.mod(angles, 360))
    return bool(np.diff(turn, append=turn[0] + 360).max() < 45)


def _coarse_bin(sample: Sample) -> int:
    return -(-len(sample.span) // _MOST_BINS)


def _on_detector(sample: Sample, shift: float) -> float:
    return float(np.clip(sample.axis + shift, sample.span.start, sample.span.stop - 1))


def _length(sample: Sample, length: float) -> str:
    return (
        f"{length:.0f} mm"
        if sample.geometry.in_mm and length >= 10
        else (f"{length:.2g} {'mm' if sample.geometry.in_mm else 'bins'}")
    )


def _score(before: float, after: float, spectra: Spectra) -> float:
    # Data that fit far better than the covariance expects do not make every change a sure one.
    return (before - after) / max(after / spectra.freedom, 0.3) / (4 if spectra.cut_off else 1)


def _step_score(spectra: Spectra, step: Step) -> float:
    before = spectra.misfit()
    return _score(before, before - step.drop, spectra)


def _best_shift(spectra: Spectra, farthest: float) -> tuple[float, float, float]:
    """Of the axis, in bins; the drop in the misfit; and its score."""
    step = 0.25 / float(spectra.frequencies[-1])
    count = math.ceil(farthest / step)
    shifts = np.arange(-count, count + 1) * step
    misfits = spectra.misfits_by_shift(shifts)
    best = int(np.clip(misfits.argmin(), 1, 2 * count - 1))
    left, least, right = misfits[best - 1 : best + 2]
    between = np.clip((left - right) / max(2 * (left - 2 * least + right), 1e-30), -1, 1)
    before = float(misfits[count])
    return float(shifts[best] + step * between), before - least, _score(before, least, spectra)


def _least_misfit(spectra: Spectra, farthest: float) -> float:
    return float(spectra.misfits_by_shift(np.linspace(-farthest, farthest, 65)).min())


def _refined(sample: Sample, shift: float) -> tuple[float, float]:
    """The shift and its score, from the views that are most nearly opposite, in full detail."""
    turn = np.mod(sample.angles, 360)
    order = np.argsort(turn)
    opposite = np.mod(turn + 180, 360)
    after = np.searchsorted(turn[order], opposite) % len(turn)
    candidates = order[[after - 1, after]]
    misses = np.abs((turn[candidates] - opposite + 180) % 360 - 180)
    partner, miss = candidates[misses.argmin(axis=0), np.arange(len(turn))], misses.min(axis=0)
    # Among equally good pairs, a spread of them.
    spread = np.arange(len(turn)) * 0.618 % 1
    chosen = np.lexsort((spread, np.round(miss / np.median(np.diff(turn[order]) + 1e-9))))[
        :_FINE_VIEWS
    ]
    kept = np.union1d(chosen, partner[chosen])
    moved = sample.with_views(kept).replace(axis=_on_detector(sample, shift))
    spectra = Spectra.across(moved, np.arange(len(kept)), len(sample.span))
    more = _best_shift(spectra, 2 * _coarse_bin(sample))[0]
    before, after = spectra.misfits_by_shift(np.array([sample.axis - moved.axis, more]))
    return moved.axis + more - sample.axis, _score(before, after, spectra)


def _other_angles(sample: Sample) -> Iterator[tuple[Array, str, bool]]:
    """Each with the rest of its sentence, and whether it may put two views at one angle."""
    angles, count = sample.angles, len(sample.angles)
    first, step = angles[0], (angles[-1] - angles[0]) / (sample.views[-1] - sample.views[0])
    span = step * sample.geometry.sinogram_shape[0]
    even = np.allclose(np.diff(angles), step * np.diff(sample.views), atol=abs(step) / 2)
    for factor in (
        np.unique(np.round([0.5, 2, 180 / abs(span), 360 / abs(span)], 6))
        if even and abs(span) > 60
        else ()
    ):
        if 150 < abs(span) * factor < 750 and abs(factor - 1) > 0.04:
            start = first - step * sample.views[0]
            yield (
                first + (angles - first) * factor,
                f"the angles span {abs(span) * factor:.4g}° and not {abs(span):.4g}°; pass "
                f"--angles {start:.6g}:{start + span * factor:.6g}",
                False,
            )
    if np.ptp(angles) < 90 or not even:
        yield np.degrees(angles), "the angles are radians; pass --angles in degrees", False
    if np.ptp(angles) > 5000:
        yield (
            np.radians(angles),
            "the angles were turned into degrees twice; correct --angles",
            False,
        )
    jumps = np.flatnonzero(np.abs(np.diff(angles) - np.median(np.diff(angles))) > 10) + 1
    splits = [np.split(np.arange(count), jumps)] if 0 < len(jumps) < 4 else []
    splits += [
        np.array_split(np.arange(count), heads)
        for heads in (2, 3)
        if count % heads == 0 and not splits
    ]
    for heads in splits:
        for head in heads[len(heads) == 2 :]:
            for repeats, turned in (
                (True, 2 * angles[head[0]] - angles[head]),
                (False, angles[head][::-1]),
            ):
                other = angles.copy()
                other[head] = turned
                yield (
                    other,
                    f"{named('view', sample.views[head])} run the other way, from {turned[0]:.5g}° "
                    f"to {turned[-1]:.5g}°, as when a head does; pass --angles with a list of them all",
                    repeats,
                )
