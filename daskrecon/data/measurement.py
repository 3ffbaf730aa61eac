"""One set of counts, and all that its expected counts follow from."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from daskrecon.data.frames import by_frame, frames_of
from daskrecon.data.shapes import fit_counts
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import as_array, part_of
from daskrecon.lazy.by_view import combined
from daskrecon.models.clock import Clock, Interval
from daskrecon.models.layers import LAYERS
from daskrecon.models.metadata import Frames
from daskrecon.operators.composed import ImageMap
from daskrecon.scanners.multi_bed.bed import Bed, beds_of

if TYPE_CHECKING:
    from daskrecon.stores.events import EventCounts

Role: TypeAlias = Literal["efficiency", "background"]
ROLES: dict[Role, np.ufunc] = {"efficiency": np.multiply, "background": np.add}


class Term(NamedTuple):
    """A sinogram that is a factor of the efficiency, or adds to the background."""

    role: Role
    values: Any
    # The corrections that went into it and were not kept apart, as in a store of version 2.
    holds: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Measurement:
    """mean = sensitivity · exposure(interval) · Π factors · A(maps(image[unknown])) + Σ additive.

    Frames see different images. Beds and photopeaks see the same one.
    """

    geometry: Geometry
    # Its counts, blank and dark; and images, such as a map, that it has in place of the scan's.
    arrays: Mapping[str, Any]
    terms: Mapping[str, Term] = dataclasses.field(default_factory=dict)
    interval: Interval = dataclasses.field(default_factory=Interval)
    placement: Bed | None = None  # within a volume that is longer than its own
    unknown: int = 0
    sensitivity: float = 1.0  # beside the first's: a photopeak's yield, or its own calibration
    first_view: int = 0  # of a block of views, whose geometry stays whole

    @property
    def counts(self) -> Any:
        return self.arrays["counts"]

    @property
    def events(self) -> "EventCounts | None":
        """The list, if the counts are its histogram."""
        from daskrecon.stores.events import events_of

        return events_of(self.counts) if self.geometry.pet_3d else None

    @property
    def part(self) -> int:
        return self.placement.part if self.placement else 0

    @property
    def maps(self) -> tuple[ImageMap, ...]:
        """From the unknowns towards the scanner."""
        return (self.placement,) if self.placement else ()

    @property
    def views(self) -> range:
        """Those that it holds, as the whole scan numbers them."""
        start = self.first_view + (self.placement.views.start if self.placement else 0)
        return range(start, start + len(self.counts))

    @property
    def corrections(self) -> dict[str, Role]:
        """The names of what has gone into its terms."""
        return {
            name: term.role
            for own, term in self.terms.items()
            for name in (term.holds if own in ROLES else [own])
        }

    @functools.cached_property
    def layers(self) -> dict[str, Any]:
        """Its arrays, with the terms of each role as one."""
        layers = dict(self.arrays)
        for role, values, _ in self.terms.values():
            if role in layers:
                join = combined if self.geometry.extent else lambda ufunc, a, b: ufunc(a, b)
                values = join(ROLES[role], layers[role], values)
            layers[role] = values
        return layers

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def holding(self, layers: Mapping[str, Any]) -> Self:
        """With these `layers` and no others."""
        arrays = {name: values for name, values in layers.items() if name not in ROLES}
        terms = {role: Term(role, layers[role]) for role in ROLES if role in layers}
        return self.replace(arrays=arrays, terms=terms)

    def mapped(self, function: Callable[[str, Any], Any]) -> Self:
        """The function gets each array with the name of its layer."""
        return self.replace(
            arrays={name: function(name, values) for name, values in self.arrays.items()},
            terms={n: t._replace(values=function(t.role, t.values)) for n, t in self.terms.items()},
        )

    def with_term(self, name: str, role: Role, values: Any) -> Self:
        """A term that is named for its role takes the place of all others in that role."""
        kept = {n: term for n, term in self.terms.items() if name != term.role}
        return self.replace(terms=kept | {name: Term(role, values)})

    def of_views(self, views: range) -> Self | None:
        """Those of the whole scan's that it holds, if any."""
        own = self.views
        start, stop = max(views.start, own.start) - own.start, min(views.stop, own.stop) - own.start

        def cut(name: str, values: Any) -> Any:
            is_cut = LAYERS[name].space == "sinogram" and len(values) > 1
            return part_of(values, 0, range(start, stop)) if is_cut else values

        return (
            self.mapped(cut).replace(first_view=self.first_view + start) if start < stop else None
        )


def placed_in(geometry: Geometry, measurements: Sequence[Measurement]) -> tuple[Measurement, ...]:
    """Each with its own part of that geometry."""
    if not (beds := beds_of(geometry)):
        return tuple(each.replace(geometry=geometry, placement=None) for each in measurements)
    own = [bed.own_geometry for bed in beds]
    return tuple(m.replace(geometry=own[m.part], placement=beds[m.part]) for m in measurements)


class Measured(NamedTuple):
    """What a `Scan` makes of its counts and their times."""

    measurements: Sequence[Measurement]
    clock: Clock
    flat: bool = False  # the counts came without a slice axis
    frames: Frames | None = None

    @classmethod
    def as_given(
        cls, counts: Any, geometry: Geometry, durations: Any, half_life: Any, duration: Any
    ) -> Self:
        stack = by_frame(counts, "counts", axes := len(geometry.sinogram_shape) + 1)
        if durations is not None and not stack:
            raise InputError(f"frame_durations go with counts of {axes + 1} axes, the frames first")
        if (half_life is None) != (duration is None) and durations is None:
            raise InputError("decay needs both --half-life and --duration, in seconds")
        if duration is not None and durations is not None:
            warn("duration has no effect beside frame_durations")
        frames = frames_of(len(stack), durations) if stack else None
        times = Interval(duration=duration), Clock(half_life=half_life)
        return cls.of(stack or [counts], geometry, frames, *times)

    @classmethod
    def of(
        cls,
        counts: Sequence[Any],
        geometry: Geometry,
        frames: Frames | None,
        whole: Interval,
        clock: Clock,
    ) -> Self:
        """Each frame's `counts` are cut into those of its beds."""
        timing, unit = frames.timing(whole) if frames else ([(whole, 1.0)], clock.seconds)
        if frames and frames.decays:
            clock = clock.replace(reference=frames.reference)
        beds = beds_of(geometry)
        measurements, flat = list[Measurement](), False
        for unknown, (given, (interval, sensitivity)) in enumerate(
            zip(counts, timing, strict=True)
        ):
            values, flat = fit_counts(as_array(given, "counts"), geometry)
            if measurements and values.shape[1:] != measurements[0].counts.shape[1:]:
                raise InputError(f"all frames should have one shape, but one has {values.shape}")
            one = Measurement(
                geometry, {"counts": values}, {}, interval, None, unknown, sensitivity
            )
            measurements += [
                one.replace(arrays={"counts": part_of(values, 0, bed.views)}, placement=bed)
                for bed in beds
            ] or [one]
        return cls(placed_in(geometry, measurements), clock.replace(seconds=unit), flat, frames)
