"""Several measurements as one: frames added up, and beds with their views one after the other."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from daskrecon.arrays import Array, plain, sinogram_from_lanes, sinogram_to_lanes
from daskrecon.data.measurement import Measurement
from daskrecon.lazy.by_view import ByView, combined, one_view
from daskrecon.lazy.dask_array import da, is_dask
from daskrecon.lazy.regions import windowed
from daskrecon.models.clock import Clock, Interval
from daskrecon.models.layers import IMAGES
from daskrecon.models.metadata import Kind

# A view at a time, smaller sinograms would be read over and over.
LARGEST_LOADED = 1 << 27


def stacked(parts: Sequence[Any]) -> Any:
    library = da if any(is_dask(each) for each in parts) else np
    return library.stack(library.broadcast_arrays(*parts))


def added(parts: Sequence[Any], *, by_views: bool = False) -> Any:
    """In floats, since a camera's 16 bits would overflow."""
    if by_views and any(is_dask(each) for each in parts):
        return combined(np.add, *parts)
    return functools.reduce(np.add, (each.astype(np.float32) for each in parts))


def is_of_each_frame(frames: Sequence[Sequence[Measurement]], name: str) -> bool:
    """Whether users see it with a first axis of frames."""
    if name not in ("efficiency", *IMAGES):
        return any(name in each.layers for each in frames[0])
    if name == "efficiency" and (
        frames[0][0].placement or name in frames[0][0].corrections.values()
    ):
        return True
    return any(each[0].layers.get(name) is not frames[0][0].layers.get(name) for each in frames)


def summed(
    frames: Sequence[Sequence[Measurement]], clock: Clock, total: float, kind: Kind
) -> tuple[list[Measurement], Clock]:
    """Each bed's frames as one, in units of `total` times the clock's seconds."""
    beds = [_summed(each, clock, kind == "line-integrals") for each in zip(*frames, strict=True)]
    if clock.seconds:
        return beds, clock.replace(seconds=clock.seconds * total, asked=None)
    return [each.replace(sensitivity=each.sensitivity / total) for each in beds], clock


def _summed(frames: Sequence[Measurement], clock: Clock, is_linear: bool) -> Measurement:
    first, by_views = frames[0], frames[0].geometry.extent is not None
    lengths = [each.sensitivity * (each.interval.seconds or 1) for each in frames]
    shares = plain(np.divide(lengths, sum(lengths)))

    def merged(name: str, parts: list[Any]) -> Any:
        if name in ("efficiency", *IMAGES):
            if all(each is parts[0] for each in parts):
                return parts[0]
            return added([each * share for each, share in zip(parts, shares, strict=True)])
        if name == "counts" and (events := first.events) and (last := frames[-1].events):
            (start, _), (_, stop) = (each.time_range or each.clock for each in (events, last))
            if events.content == last.content and all(map(_follows, frames, frames[1:])):
                return dataclasses.replace(events, time_range=(start, stop)).lazy()
        total = added(parts, by_views=by_views)
        return total / len(parts) if is_linear else total

    arrays = {name: merged(name, [each.arrays[name] for each in frames]) for name in first.arrays}
    terms = {
        name: term._replace(
            values=merged(
                term.role, [each.terms[name].values for each in frames if name in each.terms]
            )
        )
        for name, term in {n: t for each in frames for n, t in each.terms.items()}.items()
    }
    interval = Interval.spanning([each.interval for each in frames])
    exposure = sum(each.sensitivity * clock.exposure(each.interval) for each in frames)
    return first.replace(
        arrays=arrays,
        terms=terms,
        interval=interval,
        unknown=0,
        sensitivity=exposure / clock.exposure(interval),
    )


def _follows(one: Measurement, other: Measurement) -> bool:
    ranges = [each.events and each.events.time_range for each in (one, other)]
    return bool(ranges[0] and ranges[1] and ranges[0][1] == ranges[1][0])


class _Concatenated(ByView):
    def __init__(self, parts: Sequence[Any], lengths: Sequence[int]) -> None:
        self._parts, self._starts = [*map(windowed, parts)], np.cumsum([0, *lengths]).tolist()
        self.shape = (self._starts[-1], *np.broadcast_shapes(*(each.shape[1:] for each in parts)))
        self.digest = None

    def view(self, index: int) -> Array:
        at = int(np.searchsorted(self._starts, index, "right")) - 1
        return np.broadcast_to(one_view(self._parts[at], index - self._starts[at]), self.shape[1:])


def concatenated(beds: Sequence[Measurement], parts: Sequence[Any], neutral: float = 0) -> Any:
    """A sinogram of each bed, or None, as one. Each has its views, or one for all of them."""
    if len(beds) == 1:
        return parts[0]
    axes = next(each.ndim for each in parts if each is not None)
    parts = [np.full((1,) * axes, neutral, np.float32) if p is None else p for p in parts]
    whole = _Concatenated(parts, [len(each.counts) for each in beds])
    is_loaded = all(isinstance(each, np.ndarray) for each in parts)
    is_small = 4 * np.prod(whole.shape) <= LARGEST_LOADED
    return whole[(slice(None),)] if is_loaded and is_small else whole.lazy()


def layer_of_beds(beds: Sequence[Measurement], name: str) -> Any:
    parts = [each.layers.get(name) for each in beds]
    return parts[0] if name in IMAGES else concatenated(beds, parts, name == "efficiency")


def efficiency_of_beds(beds: Sequence[Measurement], exposures: Sequence[float]) -> Any:
    """With each one's exposure, and with the pairs of detectors that its scanner would add."""
    return concatenated(beds, [_Whole(*each).lazy() for each in zip(beds, exposures, strict=True)])


class _Whole(ByView):
    def __init__(self, bed: Measurement, exposure: float) -> None:
        self._bed, self._exposure, self.digest = bed, np.float32(exposure), None
        given = bed.layers.get("efficiency", np.ones((1,) * bed.counts.ndim, np.float32))
        lines = (*bed.counts.shape[:3], 1)[: given.ndim] if bed.geometry.pet_3d else ()
        self._given, self.shape = windowed(given), np.broadcast_shapes(given.shape, lines)

    def view(self, index: int) -> Array:
        from daskrecon.scanners.registry import scanner_of

        given = sinogram_to_lanes(one_view(self._given, index)[None])
        own = given if "efficiency" in self._bed.layers else None
        whole = scanner_of(self._bed.geometry).efficiency(np.array([index]), own)
        whole = sinogram_from_lanes(given if whole is None else plain(whole))[0] * self._exposure
        return np.broadcast_to(whole, self.shape[1:])
