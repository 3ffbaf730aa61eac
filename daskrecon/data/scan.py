"""A scan: its measurements, the clock that they share, and the images that lie on its grid."""

import copy
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.attenuation import MuUnits
from daskrecon.corrections.placement import grid_affine
from daskrecon.data import fitting, merging
from daskrecon.data.measurement import ROLES, Measured, Measurement, Role, placed_in
from daskrecon.display import Described
from daskrecon.errors import InputError, warn
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import Chunking, computed, part_of
from daskrecon.models.clock import Clock
from daskrecon.models.layers import LAYERS
from daskrecon.models.metadata import Kind, ScanMetadata
from daskrecon.models.provenance import Provenance
from daskrecon.stores.input_files import inputs_of

if TYPE_CHECKING:
    from daskrecon.stores.events import EventCounts

_MADE_BY = {
    "normalization": "pass --norm",
    "randoms": "they come from a list's delayed events, or --singles",
    "scatter": "pass --scatter, or see simulate_scatter",
}


class Scan(Described):
    """Counts and everything known about them. Arrays may be NumPy, dask or zarr; none is copied.

    Parameters
    ----------
    counts : array_like
        (view, slice, bin), or (view, bin) for one slice. Time of flight adds a last axis. Where
        the geometry sets the slices itself, the second axis is its rows. Gates or time frames add
        a first axis, which the other arrays, but for `blank`, `dark` and `rois`, may have too.
    geometry : Geometry
    kind : {"emission", "transmission", "line-integrals"}, optional
        Transmission if there is a `blank`, else emission.
    background, efficiency, blank, dark : array_like, optional
        A number, one view (slice, bin), one slice (view, bin), or the shape of the counts. An
        emission bin expects ``efficiency * projection + background``, and a transmission bin
        ``(blank - dark) exp(-integral) + background`` more than `dark`. A bin with no efficiency,
        or with no more blank than dark, is left out.
    mu_map, anatomy, truth, support : array_like, Result or nibabel image, optional
        Attenuation per cm; the guide for Bowsher weights; the true image of a simulation; and
        where the image may be nonzero. A bare array lies on the grid; the others are resampled.
    rois : array_like or mapping, optional
        Regions to report the mean of: an image of whole-number labels, or masks by name.
    mu_units : {"per-cm", "per-mm", "per-bin", "hu"}, optional
        Without it, a `mu_map` that does not look like per cm is refused.
    energy : float, optional
        The photon energy in keV, for converting CT numbers.
    calibration : float, optional
        The Bq that give one count in one view without attenuation; the image is then in Bq/mL.
        For a `DetectorCylinder`, the Bq/mL that give one count for each mm at an efficiency of one.
    half_life, duration : float, optional
        Of the isotope and of the scan, in seconds; the image is then as at the scan's start.
    origin : (x, y, z), optional
        Where the axis meets slice 0, in the patient's LPS millimeters.
    frame_durations : array_like, optional
        In seconds, of frames that follow one another; they need no `duration`. Each frame's image
        is in the units of the first, which the `calibration` is for.
    """

    def __init__(
        self,
        counts: Any,
        geometry: Geometry,
        *,
        kind: Kind | None = None,
        background: Any = None,
        efficiency: Any = None,
        blank: Any = None,
        dark: Any = None,
        mu_map: Any = None,
        anatomy: Any = None,
        truth: Any = None,
        support: Any = None,
        rois: Any = None,
        mu_units: MuUnits | None = None,
        energy: float | None = None,
        calibration: float | None = None,
        half_life: float | None = None,
        duration: float | None = None,
        origin: tuple[float, float, float] = (0.0, 0.0, 0.0),
        frame_durations: Any = None,
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(
                f"the geometry should be one such as ParallelBeam, but is {type(geometry).__name__}"
            )
        given = {"background": background, "efficiency": efficiency, "blank": blank, "dark": dark}
        given |= {"anatomy": anatomy, "truth": truth, "support": support, "rois": rois}
        self.inputs = inputs_of(counts, given, mu_map)
        if not isinstance(counts, Measured):
            counts = Measured.as_given(counts, geometry, frame_durations, half_life, duration)
            if mu_map is None and (mu_units or energy):
                warn(f"{'mu_units' if mu_units else 'energy'} has no effect without a mu_map")
        self.geometry = geometry
        self.facts = ScanMetadata(
            kind=kind or ("emission" if blank is None else "transmission"),
            flat=counts.flat,
            origin=origin,
            calibration=calibration,
            frames=counts.frames,
        )
        self._measure(counts.measurements, counts.clock)
        # Every array has a slice axis here, of length one where all slices share it.
        self.images: dict[str, Any] = {}
        # How the file was read, for people; and the patient's identity, for DICOM output alone.
        self.notes: tuple[str, ...] = ()
        self.identity: Any = None
        self.provenance = Provenance()
        # For a scan that spans its scanner, and has been turned to match the patient.
        self.scanner = fitting.scanner_at(self, origin)
        given["mu_map"] = fitting.per_cm(self, mu_map, mu_units, energy)
        self.__dict__ = vars(self.with_layers(**given))
        fitting.check_kind(self)

    @property
    def kind(self) -> Kind:
        return self.facts.kind

    @property
    def slices(self) -> int:
        """Of the image."""
        return extent.slices if (extent := self.geometry.extent) else self.rows

    @property
    def rows(self) -> int:
        """Internal: of each view. For most scanners they are the slices."""
        return int(self.measurements[0].counts.shape[1])

    @property
    def counts(self) -> Any:
        """As given: a NumPy array, or a dask array for a file or a store."""
        return self.layer("counts")

    @property
    def truth(self) -> Any:
        return self.layer("truth")

    @property
    def mu_map(self) -> Any:
        return self.layer("mu_map")

    @property
    def affine(self) -> Array:
        """From an index (slice, y, x, 1) of the image to the patient's LPS millimeters."""
        return grid_affine(self.geometry, self.facts.origin)

    @property
    def frame_times(self) -> Array | None:
        """(frame, 2): the start and the duration in seconds; of gates, within the cycle."""
        return np.array(frames.times) if (frames := self.facts.frames) and frames.times else None

    def frame(self, index: int) -> Self:
        """One gate or time frame, as a scan of its own."""
        count = self.facts.frames.count if self.facts.frames else 0
        if not -count <= index < count:
            raise InputError(f"this scan has {count} frames, and none is {index}")
        return self.with_measurements(self.by_frame[index], frames=None)

    def correction(self, name: str) -> Self:
        """A term such as "normalization", "randoms" or "scatter", as a scan to `plot` or `save`.

        Its counts are the efficiency of each bin, or the counts that are expected there in all
        frames together.
        """
        import dask.array as da

        beds, role = self.summed().measurements, self.corrections.get(name)
        parts = [each.terms[name].values if name in each.terms else None for each in beds]
        if role is None:
            advice = _MADE_BY.get(name, f"it should be one of {', '.join(_MADE_BY)}")
            raise InputError(f"this scan has no correction named {name!r}; {advice}")
        if all(each is None for each in parts):
            raise InputError(
                f"this scan's store is of an earlier release, which kept the {name} only as a part "
                f"of the {role}; open the scan's own file again"
            )
        values = merging.concatenated(beds, parts, ROLES[role].identity)
        geometry, full = self.geometry, self.layers["counts"].shape
        if (pet := geometry.pet_3d) and role == "efficiency" and values.shape[3:] == (1,):
            values, full, geometry = values[..., 0], full[:3], pet.without_time()
        alone = type(self)(da.broadcast_to(values, full), geometry, origin=self.facts.origin)
        return alone.changed(inputs=self.inputs)

    def layer(self, name: str) -> Any:
        """One of the arrays by the name of its parameter, or None."""
        if self.facts.frames and merging.is_of_each_frame(self.by_frame, name):
            return merging.stacked([frame.layer(name) for frame in self.each_frame()])
        values = self.layers.get(name)
        if name == "efficiency" and self.is_joined:
            beds = self.by_frame[0]
            values = merging.efficiency_of_beds(beds, [*map(self.exposure, beds)])
        if values is None or not self.facts.flat:
            return values
        return values[:, 0] if LAYERS[name].space == "sinogram" else values[0]

    def select(self, start: int, stop: int) -> Self:
        """The slices from `start` up to but not including `stop`, in their place."""
        if not 0 <= start < stop <= self.slices:
            raise InputError(
                f"slices should lie within 0:{self.slices}, but are {start}:{stop}; the second "
                "number is the first slice left out"
            )
        geometry, rows = self.geometry, range(start, stop)
        if geometry.cuts_into_slabs and stop - start < self.slices:
            geometry, rows = geometry.slab(start, stop)
        elif geometry.extent and stop - start < self.slices:
            raise InputError(
                f"each row of a {self.geometry.name} scan sees several slices, so all "
                f"{self.slices} are reconstructed together; leave out --slices"
            )

        def cut(name: str, values: Any) -> Any:
            axis = LAYERS[name].slice_axis
            span = rows if axis else range(start, stop)
            return part_of(values, axis, span) if values.shape[axis] > 1 else values

        x, y, z = self.facts.origin
        facts = self.facts.replace(
            first_slice=self.facts.first_slice + start,
            origin=(x, y, z - start * self.geometry.voxel_size[0]),
        )
        part = self.mapped(cut).with_geometry(geometry) if stop - start < self.slices else self
        return part.changed(facts=facts)

    def save(self, path: Any, *, overwrite: bool = False, chunks: Chunking | None = None) -> None:
        """Write the scan to a .zarr store for `open_scan`, its counts to .npy, or `plot` to .png.

        `chunks` is "slices" or "views". Views suit jobs whose slices are coupled, and are the
        default where rows are not slices.
        """
        from daskrecon.data.scan_saving import save_scan

        save_scan(self, path, overwrite, chunks)

    def plot(self, view: int | None = None) -> Any:
        """A matplotlib figure of the middle slice's sinogram, and of one view."""
        from daskrecon.plots import plot_sinogram

        counts = self.layers["counts"]
        frame = computed(counts[view or 0]) if self.rows > 1 else None
        return plot_sinogram(computed(counts[:, self.rows // 2]), frame, self.geometry)

    def describe(self) -> dict[str, Any]:
        shape = " x ".join(map(str, self.counts.shape))
        axes = "view, bin" if self.facts.flat else "view, slice, bin"
        if self.geometry.extent:
            axes = "view, row, bin" + ", time" * (len(self.geometry.sinogram_shape) > 2)
        axes = "frame, " * bool(self.facts.frames) + axes
        facts = {"kind": self.kind, "counts": f"{shape} ({axes})"} | self.geometry.describe()
        if self.facts.frames:
            facts["frames"] = self.facts.frames.describe()
        if self.geometry.extent:
            facts["slices"] = self.slices
        if extras := [name for name in self.layers if name != "counts"]:
            facts["also holds"] = ", ".join(extras)
        if lists := self.summed().lists:
            said = [f"{each.seconds:g} s of events, sorted into {each.location}" for each in lists]
            facts["list"] = said if len(said) > 1 else said[0]
        if names := [*self.corrections, *["scatter, to be simulated"] * bool(self.facts.scatter)]:
            facts["corrections"] = ", ".join(names)
        facts["image units"] = self.facts.units(self.geometry)
        return facts | ({"assumed": list(self.notes)} if self.notes else {})

    # What follows is for the other packages, and not for users.

    @functools.cached_property
    def by_frame(self) -> list[list[Measurement]]:
        """Internal: the measurements that see each image."""
        return [[*each] for _, each in itertools.groupby(self.measurements, lambda m: m.unknown)]

    @functools.cached_property
    def layers(self) -> dict[str, Any]:
        """Internal: its arrays by name; of frames, their sum; of beds, one after the other."""
        beds = self.summed().measurements
        names = dict.fromkeys(name for each in beds for name in each.layers)
        return {name: merging.layer_of_beds(beds, name) for name in names} | {
            name: values for name, values in self.images.items() if name not in names
        }

    @property
    def corrections(self) -> dict[str, Role]:
        """Internal."""
        return {n: role for each in self.measurements for n, role in each.corrections.items()}

    @property
    def is_joined(self) -> bool:
        """Internal: whether it has several beds or photopeaks."""
        return self.measurements[0].placement is not None

    @property
    def lists(self) -> list["EventCounts"]:
        """Internal: each measurement's events, if the counts are their histograms."""
        return [events for each in self.measurements if (events := each.events)]

    def exposure(self, measurement: Measurement) -> float:
        """Internal: its counts for the same activity, over those that the image's units are for."""
        return measurement.sensitivity * self.clock.exposure(measurement.interval)

    def gain(self, measurement: Measurement) -> float:
        """Internal: its counts for each unit of an emission image, beside the projector's share."""
        return self.facts.gain(self.geometry) * self.exposure(measurement)

    def each_frame(self) -> list[Self]:
        """Internal: the scan itself, if it has no frames."""
        return [*map(self.frame, range(len(self.by_frame)))] if self.facts.frames else [self]

    def summed(self) -> Self:
        """Internal: its frames added up. Bq/mL are then their mean, and other units their total."""
        if (frames := self.facts.frames) is None:
            return self
        total = 1 if self.facts.calibration else sum(frames.exposures)
        beds, clock = merging.summed(self.by_frame, self.clock, total, self.kind)
        return self.with_measurements(beds, clock, frames=None)

    def parts(self) -> list[Self]:
        """Internal: each measurement as a scan of its own slices, with its part of the map."""
        (x, y, z), found = self.facts.origin, []
        for each in self.measurements:
            part = self.with_measurements([each], frames=None)
            if bed := each.placement:
                own = {n: v for n, v in each.arrays.items() if LAYERS[n].space == "sinogram"}
                if (mu := part.layers.get("mu_map")) is not None:
                    own["mu_map"] = bed.own_slices(computed(mu), attenuation=True)
                origin = x, y, z - bed.first_slice * self.geometry.voxel_size[0]
                part = part.changed(geometry=each.geometry, images={}).with_measurements(
                    [each.replace(arrays=own, placement=None)], origin=origin
                )
            found.append(part)
        return found

    def select_views(self, views: range) -> Self:
        """Internal: a block of consecutive views, with the images that their model needs."""
        images = {name: self.images[name] for name in self.images.keys() & {"mu_map", "anatomy"}}
        blocks = (each.of_views(views) for each in self.measurements)
        return self.changed(measurements=tuple(filter(None, blocks)), images=images)

    def changed(self, **attributes: Any) -> Self:
        """Internal: a copy with some attributes replaced, unchecked."""
        other = copy.copy(self)
        for derived in "by_frame", "layers":
            vars(other).pop(derived, None)
        vars(other).update(attributes)
        return other

    def with_measurements(
        self, measurements: Sequence[Measurement], clock: Clock | None = None, **facts: Any
    ) -> Self:
        """Internal."""
        other = self.changed(facts=self.facts.replace(**facts))
        other._measure(measurements, clock or self.clock)
        return other

    def with_geometry(self, geometry: Geometry) -> Self:
        """Internal: the same arrays, unchecked."""
        return self.changed(geometry=geometry, measurements=placed_in(geometry, self.measurements))

    def with_layers(self, **layers: Any) -> Self:
        """Internal: a copy with more arrays, fitted like those given at first."""
        scan = self.changed()
        for name, values in layers.items():
            scan = scan if values is None else fitting.with_layer(scan, name, values)
        return scan

    def holding(self, layers: Mapping[str, Any]) -> Self:
        """Internal: one measurement with these arrays and no others, unchecked."""
        own = {name: each for name, each in layers.items() if LAYERS[name].space == "sinogram"}
        images = {name: each for name, each in layers.items() if name not in own}
        scan = self.changed(images=images, facts=self.facts.replace(frames=None))
        return scan.changed(measurements=(self.measurements[0].holding(own),))

    def mapped(self, function: Callable[[str, Any], Any]) -> Self:
        """Internal: the function gets each array with the name of its layer."""
        return self.changed(
            images={name: function(name, values) for name, values in self.images.items()},
            measurements=tuple(each.mapped(function) for each in self.measurements),
        )

    def flattened(self) -> Self:
        """Internal: with each measurement's terms of a role as one, as a task needs them."""
        return self.changed(measurements=tuple(m.holding(m.layers) for m in self.measurements))

    def _measure(self, measurements: Sequence[Measurement], clock: Clock) -> None:
        self.measurements: tuple[Measurement, ...] = tuple(measurements)
        self.clock: Clock = clock
        first, frames = self.measurements[0], self.facts.frames
        life = None if self.is_joined and not frames else clock.half_life
        duration = first.interval.duration if life and not (frames and frames.decays) else None
        exposure = first.sensitivity * clock.exposure(first.interval.replace(duration=None))
        is_plain = frames or self.is_joined or abs(exposure - 1) < 1e-12
        self.facts = self.facts.replace(
            half_life=life, duration=duration, exposure=None if is_plain else exposure
        )
