"""A scan: counts, the geometry that they were taken in, and what else the model needs."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.attenuation import MuUnits, to_per_cm
from daskrecon.corrections.placement import (
    Scanner,
    ScannerOrigin,
    as_placed,
    grid_affine,
    in_patient,
    likely_scanner,
    resample,
    scanner_for,
)
from daskrecon.data.blanks import fit_blanks, has_sources
from daskrecon.data.fitting import fit_counts, fit_image, fit_sinogram
from daskrecon.data.frames import Frame, by_frame, frames_of, gathered, stacked
from daskrecon.data.masks import masks_of
from daskrecon.display import Described
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import Chunking, as_array, computed, part_of
from daskrecon.models.acquisition import Acquisition
from daskrecon.models.facts import Frames, Kind, ScanFacts
from daskrecon.models.layers import CORRECTIONS, LAYERS
from daskrecon.scanners.pairs.geometry import PairGeometry
from daskrecon.stores.input_files import inputs_of

if TYPE_CHECKING:
    from daskrecon.stores.events import EventCounts


class Scan(Described):
    """Counts and everything known about them. Arrays may be NumPy, dask or zarr; none is copied.

    Parameters
    ----------
    counts : array_like
        (view, slice, bin), or (view, bin) for one slice. Time of flight adds a last axis. Where
        the geometry sets the slices itself, the second axis is its rows. Gates or time frames add
        a first axis, which the background and the efficiency may have too.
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
        self.inputs = inputs_of(counts, background, efficiency, blank, dark)
        self.inputs |= inputs_of(mu_map, anatomy, truth, support, rois)
        axes = len(geometry.sinogram_shape) + 1
        stack = by_frame(counts, "counts", axes)
        counts, flat = fit_counts(as_array(stack[0] if stack else counts, "counts"), geometry)
        self.geometry = geometry
        self.facts = ScanFacts(
            kind=kind or ("emission" if blank is None else "transmission"),
            flat=flat,
            origin=origin,
            calibration=calibration,
            half_life=half_life,
            duration=duration,
        )
        # Every layer has a slice axis here, of length one where all slices share it.
        self.layers: dict[str, Any] = {"counts": counts}
        self.corrections: dict[str, Any] = {}  # parts of those layers, by name
        self.by_frame: tuple[Frame, ...] = ()  # if it has any, `layers` are those of their sum
        self.first_view = 0  # of a block of views, whose geometry stays whole
        # How the file was read, for people; and the patient's identity, for DICOM output alone.
        self.notes: tuple[str, ...] = ()
        self.identity: Any = None
        self._acquisition = Acquisition()
        self._scanner: Scanner | None = None
        if isinstance(origin, ScannerOrigin):
            self._scanner = scanner_for(origin.position, self._middle)
        sinograms = {
            "background": background,
            "efficiency": efficiency,
            "blank": blank,
            "dark": dark,
        }
        stacks = {"counts": stack} if stack else {}
        for name in ("background", "efficiency") if stack else ():
            if found := by_frame(sinograms[name], name, axes):
                stacks[name], sinograms[name] = found, None
        images = {"anatomy": anatomy, "truth": truth, "support": support}
        self._add(sinograms | images | {"mu_map": self._per_cm(mu_map, mu_units, energy)})
        self._add_rois(rois)
        if stack:
            vars(self).update(vars(self._with_stacks(stacks, frame_durations)))
        elif frame_durations is not None:
            raise InputError(f"frame_durations go with counts of {axes + 1} axes, the frames first")
        self._check_kind()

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
        return int(self.layers["counts"].shape[1])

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
    def events(self) -> "EventCounts | None":
        """Internal: the list, if the counts are its histogram."""
        from daskrecon.stores.events import events_of

        return events_of(self.layers["counts"]) if self.geometry.extent else None

    @property
    def acquisition(self) -> Acquisition:
        """Internal."""
        own = self.by_frame[0].corrections if self.by_frame else self.corrections
        return self._acquisition.replace(
            applied=[*dict.fromkeys([*self._acquisition.applied, *own])]
        )

    def acquired(self, acquisition: Acquisition) -> Self:
        """Internal."""
        return self.changed(_acquisition=acquisition)

    @property
    def wants_scatter(self) -> bool:
        """Internal: whether scatter is yet to be simulated."""
        return self.facts.scatter is not None

    @property
    def frame_times(self) -> Array | None:
        """(frame, 2): the start and the duration in seconds; of gates, within the cycle."""
        return np.array(frames.times) if (frames := self.facts.frames) and frames.times else None

    def frame(self, index: int) -> Self:
        """One gate or time frame, as a scan of its own."""
        if not -len(self.by_frame) <= index < len(self.by_frame):
            raise InputError(f"this scan has {len(self.by_frame)} frames, and none is {index}")
        layers, corrections = self.by_frame[index]
        own = {"layers": self.layers | layers, "corrections": corrections}
        return self.changed(facts=self.facts.of_frame(index), by_frame=(), **own)

    def each_frame(self) -> list[Self]:
        """Internal: the scan itself, if it has no frames."""
        return [self.frame(at) for at in range(len(self.by_frame))] or [self]

    def summed(self) -> Self:
        """Internal: its frames added up."""
        if not self.by_frame:
            return self
        return self.changed(facts=self.facts.summed(self.geometry), by_frame=())

    def with_frames(self, frames: Sequence[Self], timing: Frames) -> Self:
        """Internal: `frames` differ from this scan in their sinograms alone."""
        return self.changed(**gathered(self, frames, timing))

    def _with_stacks(self, stacks: Mapping[str, Any], durations: Any) -> Self:
        count = len(stacks["counts"])
        for name, stack in stacks.items():
            if len(stack) != count:
                raise InputError(f"{name} should have the counts' {count} frames, not {len(stack)}")
        frames = [self.with_layers(**{n: stacks[n][at] for n in stacks}) for at in range(count)]
        return self.with_frames(frames, frames_of(count, durations))

    def correction(self, name: str) -> Self:
        """3-D PET's "normalization", "randoms" or "scatter", as a scan to `plot` or `save`.

        Its counts are the efficiency of each bin, or the counts that are expected there in all
        frames together.
        """
        if name not in self.corrections:
            advice = {
                "normalization": "pass --norm",
                "randoms": "they come from a list's delayed events, or --singles",
                "scatter": "simulate_scatter gives a scan that has",
            }.get(name, f"it should be one of {', '.join(CORRECTIONS)}")
            raise InputError(f"this scan has no correction named {name!r}; {advice}")
        import dask.array as da

        values, full = self.corrections[name], self.layers["counts"].shape
        geometry = self.geometry
        if name == "normalization" and len(full) > 3 and values.shape[3] == 1:
            values, full = values[..., 0], full[:3]
            geometry = geometry.replace(time_bins=None, time_bin_size=None, along_fwhm=None)
        alone = type(self)(da.broadcast_to(values, full), geometry, origin=self.facts.origin)
        return alone.changed(inputs=self.inputs)

    def layer(self, name: str) -> Any:
        """One of the arrays by the name of its parameter, or None."""
        if self.by_frame and name in self.by_frame[0].layers:
            return stacked([frame.layer(name) for frame in self.each_frame()])
        values = self.layers.get(name)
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

        def cut(layers: dict[str, Any]) -> dict[str, Any]:
            parts = dict(layers)
            for name, values in layers.items() if stop - start < self.slices else ():
                axis = LAYERS[name].slice_axis
                if values.shape[axis] > 1:
                    parts[name] = part_of(values, axis, rows if axis else range(start, stop))
            return parts

        frames = tuple(each._replace(layers=cut(each.layers)) for each in self.by_frame)
        x, y, z = self.facts.origin
        facts = self.facts.replace(
            first_slice=self.facts.first_slice + start,
            origin=(x, y, z - start * self.geometry.voxel_size[0]),
        )
        return self.changed(
            geometry=geometry, layers=cut(self.layers), facts=facts, by_frame=frames
        )

    def select_views(self, views: range) -> Self:
        """Internal: a block of consecutive views, with the images that their model needs."""
        layers = {
            name: part_of(values, 0, views) if len(values) > 1 else values
            for name, values in self.layers.items()
            if LAYERS[name].space == "sinogram"
        }
        layers |= {name: self.layers[name] for name in self.layers.keys() & {"mu_map", "anatomy"}}
        return self.changed(layers=layers, first_view=self.first_view + views.start)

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
            axes = "view, row, bin" + ", time" * (self.layers["counts"].ndim > 3)
        axes = "frame, " * bool(self.by_frame) + axes
        facts = {"kind": self.kind, "counts": f"{shape} ({axes})"} | self.geometry.describe()
        if self.facts.frames:
            facts["frames"] = self.facts.frames.describe()
        if self.geometry.extent:
            facts["slices"] = self.slices
        if extras := [name for name in self.layers if name != "counts"]:
            facts["also holds"] = ", ".join(extras)
        if events := self.events:
            facts["list"] = f"{events.seconds:g} s of events, sorted into {events.location}"
        if names := [*self.acquisition.applied, *["scatter, to be simulated"] * self.wants_scatter]:
            facts["corrections"] = ", ".join(names)
        facts["image units"] = self.facts.units(self.geometry)
        return facts | ({"assumed": list(self.notes)} if self.notes else {})

    def changed(self, **attributes: Any) -> Self:
        """Internal: a copy with some attributes replaced, unchecked."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def with_layers(self, rois: Any = None, **layers: Any) -> Self:
        """Internal: a copy with more arrays, fitted like those given at first."""
        other = self.changed(layers=dict(self.layers))
        other._add(layers)
        other._add_rois(rois)
        return other

    def with_correction(self, name: str, values: Any) -> Self:
        """Internal: a copy that has them in its efficiency or its background as well."""
        from daskrecon.lazy.by_view import combined

        if name in self.corrections:
            raise InputError(f"this scan has its {name} already; open its file again for another")
        layer = CORRECTIONS[name]
        operation = np.multiply if layer == "efficiency" else np.add
        layers = self.layers | {layer: combined(operation, self.layers.get(layer), values)}
        return self.changed(layers=layers, corrections=self.corrections | {name: values})

    @property
    def _length(self) -> float:
        """From the middle of the first slice to that of the last."""
        return (self.slices - 1) * self.geometry.voxel_size[0]

    @property
    def _middle(self) -> Array:
        return np.subtract(self.facts.origin, (0, 0, self._length / 2))

    def _per_cm(self, mu_map: Any, units: MuUnits | None, energy: float | None) -> Any:
        if mu_map is None:
            return None
        placed = as_placed(mu_map)
        values = as_array(mu_map if placed is None else placed.values, "mu_map")
        values = to_per_cm(values, units, energy, self.geometry.in_mm) if values.ndim else values
        return values if placed is None else dataclasses.replace(placed, values=values)

    def _add(self, layers: Mapping[str, Any]) -> None:
        for name, values in layers.items():
            if name == "counts":
                self.layers[name] = fit_counts(as_array(values, name), self.geometry)[0]
            elif name == "blank" and values is not None and has_sources(self.geometry):
                self.layers[name] = fit_blanks(as_array(values, name), self.geometry, self.rows)
            elif values is not None and LAYERS[name].space == "sinogram":
                full = self.layers["counts"].shape
                self.layers[name] = fit_sinogram(
                    as_array(values, name), name, full, self.facts.flat
                )
            elif values is not None:
                self.layers[name] = self._on_grid(values, name)

    def _on_grid(self, image: Any, name: str) -> Any:
        full = (self.slices, *self.geometry.grid.shape)
        if placed := as_placed(image):
            if placed.in_scanner is not None:
                pet = self.geometry.detects_pairs
                scanner = self._own_scanner() or likely_scanner(
                    placed, self.geometry, self._length, pet, name
                )
                placed = in_patient(placed, scanner, name) if pet else placed
            return resample(placed, self.affine, full, name, labels=LAYERS[name].labels)
        return fit_image(as_array(image, name), name, full)

    def _own_scanner(self) -> Scanner | None:
        geometry = self.geometry
        if isinstance(geometry, PairGeometry) and (geometry.axes or geometry.name == "cylinder"):
            return Scanner(geometry.orientation, self._middle)
        return self._scanner

    def _add_rois(self, rois: Any) -> None:
        if rois is None:
            return
        masks = masks_of(rois, self, lambda mask: self._on_grid(mask, "rois"))
        self.layers["rois"] = np.stack(np.broadcast_arrays(*masks.values()), axis=-1)
        self.facts = self.facts.replace(roi_names=tuple(masks))

    def _check_kind(self) -> None:
        facts = self.facts
        foreign = {
            "emission": {"blank", "dark"},
            "transmission": {"mu_map", "calibration", "half_life"},
            "line-integrals": {"blank", "dark", "mu_map", "calibration", "half_life"},
        }[self.kind]
        if unused := foreign & {*self.layers, *facts.to_json()}:
            raise InputError(
                f"a scan of kind {self.kind} has no use for {' or '.join(sorted(unused))}; leave "
                "that out, or correct --kind"
            )
        if self.kind != "emission" and isinstance(self.geometry, PairGeometry):
            raise InputError(
                f"a {self.geometry.name} geometry takes emission scans, not {self.kind}; correct "
                "--kind, or leave out --fully-3d to have a sinogram rebinned"
            )
        if self.kind == "transmission" and "blank" not in self.layers:
            raise InputError(
                "a transmission scan needs the counts without an object; pass --blank, or --kind "
                "line-integrals if its values are logged already"
            )
        if "dark" in self.layers and has_sources(self.geometry):
            raise InputError(
                "with several sources, take the dark counts off each blank, and give them as "
                "background instead"
            )
        is_timed = facts.frames is not None and facts.frames.decays
        if (facts.half_life is None) != (facts.duration is None) and not is_timed:
            raise InputError("decay needs both --half-life and --duration, in seconds")
        if facts.calibration and not self.geometry.in_mm:
            raise InputError("Bq/mL needs the size of the voxels; pass --bin-size in mm")
