"""The gates or time frames of a scan: sinograms that share one geometry and its maps."""

import dataclasses
import functools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from daskrecon.arrays import plain
from daskrecon.data.blanks import has_sources
from daskrecon.errors import InputError
from daskrecon.lazy.arrays import as_array
from daskrecon.lazy.by_view import combined
from daskrecon.lazy.dask_array import da, is_dask
from daskrecon.models.facts import MOST_FRAMES, Frames
from daskrecon.models.layers import CORRECTIONS

if TYPE_CHECKING:
    from daskrecon.data.scan import Scan

# The layers whose frames add up to those of the whole scan.
ADDITIVE = "counts", "background", "blank", "dark"


class Frame(NamedTuple):
    """What one has in place of the whole scan's."""

    layers: dict[str, Any]
    corrections: dict[str, Any]


class Stack(tuple[Any, ...]):
    """A sinogram for each frame. Unlike one array's parts, each keeps its own way of being read."""


def by_frame(values: Any, name: str, axes: int) -> Stack | None:
    """None unless they have more than the `axes` of one frame."""
    if isinstance(values, Stack) or values is None:
        return values
    values = as_array(values, name)
    if values.ndim != axes + 1:
        return None
    if not 0 < len(values) <= MOST_FRAMES:
        raise InputError(f"{name} should have 1 to {MOST_FRAMES} frames, but has {len(values)}")
    return Stack(values[at] for at in range(len(values)))


def stacked(parts: Sequence[Any]) -> Any:
    is_lazy = any(is_dask(each) for each in parts)
    return (da.stack if is_lazy else np.stack)(list(parts))


def added(parts: Sequence[Any], *, by_views: bool = False) -> Any:
    """In floats, since a camera's 16 bits would overflow."""
    if by_views and any(is_dask(each) for each in parts):
        return combined(np.add, *parts)
    return functools.reduce(np.add, (each.astype(np.float32) for each in parts))


def frames_of(count: int, durations: Any, start: float = 0.0) -> Frames:
    """One after the other, from `start`. Without `durations`, they are equal and have no times."""
    if durations is None:
        return Frames(exposures=[1.0] * count)
    seconds = read_durations(durations)
    if len(seconds) != count:
        raise InputError(f"frame_durations should be {count}, one a frame, but are {len(seconds)}")
    return Frames.timed(start + np.cumsum(seconds) - seconds, seconds)


def read_durations(given: Any) -> list[float]:
    """Numbers, or a text such as "6x10,4x60"."""
    seconds: list[float] = []
    try:
        for part in given.split(",") if isinstance(given, str) else np.ravel(given):
            *times, length = re.split("[xX*]", str(part), maxsplit=1)
            seconds += [float(length)] * min(int(times[0]) if times else 1, MOST_FRAMES + 1)
    except ValueError:
        seconds = []
    if not 0 < len(seconds) <= MOST_FRAMES or not all(0 < each < np.inf for each in seconds):
        raise InputError(
            f"frame_durations should be up to {MOST_FRAMES} positive seconds, such as 6x10,4x60, "
            f"but are {given!r:.60}"
        )
    return seconds


def gathered(scan: "Scan", frames: Sequence["Scan"], timing: Frames) -> dict[str, Any]:
    """The attributes of `scan` with these frames."""
    if scan.kind != "emission" and (has_sources(scan.geometry) or np.ptp(timing.exposures)):
        raise InputError(f"frames of {scan.kind} should be equally long, with one source")
    first, by_views = frames[0], scan.geometry.extent is not None
    names = [name for name in ADDITIVE if name in first.layers]
    layers = {n: added([each.layers[n] for each in frames], by_views=by_views) for n in names}
    if scan.kind == "line-integrals":
        layers = {name: values / len(frames) for name, values in layers.items()}
    if (events := first.events) and (last := frames[-1].events) and last.time_range:
        whole = (events.time_range or events.clock)[0], last.time_range[1]
        layers["counts"] = dataclasses.replace(events, time_range=whole).lazy()
    if any(each.layers.get("efficiency") is not scan.layers.get("efficiency") for each in frames):
        names.append("efficiency")
        if any(each.layers["efficiency"] is not first.layers["efficiency"] for each in frames):
            shares = plain(np.divide(timing.exposures, sum(timing.exposures)))
            parts = zip(frames, shares, strict=True)
            layers["efficiency"] = added(
                [each.layers["efficiency"] * share for each, share in parts]
            )
    corrections = {
        name: added([each.corrections[name] for each in frames], by_views=True)
        if CORRECTIONS[name] in ADDITIVE
        else values
        for name, values in first.corrections.items()
    }
    own = (Frame({n: each.layers[n] for n in names}, each.corrections) for each in frames)
    return {
        "layers": first.layers | layers,
        "corrections": corrections,
        "facts": scan.facts.replace(frames=timing, exposure=None, scatter=first.facts.scatter),
        "by_frame": tuple(own),
    }
