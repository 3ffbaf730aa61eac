"""What a list of angles covers, and the lists that it is often mistaken for."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.checks.finding import Finding, named
from daskrecon.checks.sample import Sample

# Degrees. No image can be made from less, and two turns in radians are less.
_LEAST_SPAN = 13.0
# A step this far from the usual one begins another head's views.
_NEXT_HEAD = 10.0
_MOST_HEADS = 4


class Alternative(NamedTuple):
    angles: Array
    advice: str  # continues "the data fit better if"
    repeats: bool = False  # whether it may put two views at one angle


def _gaps(angles: Array | Sequence[float]) -> Array:
    turn = np.unique(np.mod(angles, 360))
    return np.diff(turn, append=turn[0] + 360)


def is_whole_turn(angles: Array | Sequence[float]) -> bool:
    return bool(_gaps(angles).max() < 45)


def has_opposites(angles: Array) -> bool:
    """Whether the views come within a few steps of half a turn. Only then does the axis show."""
    gaps = _gaps(angles)
    return len(gaps) > 2 and bool(gaps.max() <= 180 + 2.5 * np.median(gaps))


def too_narrow(angles: Array) -> Finding | None:
    if len(angles) < 3 or (span := float(np.ptp(angles))) >= _LEAST_SPAN:
        return None
    radians = f"as radians they would span {np.degrees(span):.4g}°, so " * (span > 1)
    return Finding(
        "angles",
        f"the {len(angles)} angles span only {span:.3g}°, too little for an image; {radians}pass "
        "--angles in degrees",
    )


def alternatives(sample: Sample) -> Iterator[Alternative]:
    angles, views = sample.angles, sample.views
    step = (angles[-1] - angles[0]) / (views[-1] - views[0])
    span, start = step * sample.geometry.sinogram_shape[0], angles[0] - step * views[0]
    even = np.allclose(np.diff(angles), step * np.diff(views), atol=abs(step) / 2)
    spans = {abs(span) / 2, abs(span) * 2, 180, 360} if even else set()
    for other in sorted({round(each, 2) for each in spans}):
        if 150 < other < 400 and abs(other / abs(span) - 1) > 0.04:
            factor = other / abs(span)
            yield Alternative(
                start + (angles - start) * factor,
                f"the angles span {other:.4g}° and not {abs(span):.4g}°; pass --angles "
                f"{start:.6g}:{start + span * factor:.6g}",
            )
    if np.ptp(angles) < 90 or not even:
        yield Alternative(np.degrees(angles), "the angles are radians; pass --angles in degrees")
    if np.ptp(angles) > 5000:
        twice = "the angles were turned into degrees twice; pass --angles as they were before"
        yield Alternative(np.radians(angles), twice)
    for head in _heads(angles):
        # It turns back from where it began, or has its views stored last to first.
        for repeats, turned in (
            (True, 2 * angles[head[0]] - angles[head]),
            (False, angles[head[::-1]]),
        ):
            changed = angles.copy()
            changed[head] = turned
            advice = (
                f"{named('view', views[head])} run the other way, from {turned[0]:.5g}° to "
                f"{turned[-1]:.5g}°, as when a head does; pass --angles with a list of them all"
            )
            yield Alternative(changed, advice, repeats)


def _heads(angles: Array) -> list[Array]:
    """The runs of views that may be one head's. Of two, either one reversed is the same misfit."""
    places, steps = np.arange(len(angles)), np.diff(angles)
    jumps = np.flatnonzero(np.abs(steps - np.median(steps)) > _NEXT_HEAD) + 1
    if 0 < len(jumps) < _MOST_HEADS:
        splits = [np.split(places, jumps)]
    else:
        splits = [np.split(places, heads) for heads in (2, 3) if len(places) % heads == 0]
    return [head for split in splits for head in split[len(split) == 2 :]]
