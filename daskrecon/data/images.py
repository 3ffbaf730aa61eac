"""What results and studies share: images on a grid, to look at and to save."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from daskrecon.arrays import Array, cut
from daskrecon.checks.finding import Finding, described
from daskrecon.corrections.placement import Placeable, PlacedImage, grid_affine
from daskrecon.data.masks import frame_of
from daskrecon.data.shapes import fit_image
from daskrecon.display import Described
from daskrecon.errors import InputError
from daskrecon.files.base import Volume
from daskrecon.files.dicom import read_identity
from daskrecon.files.exporting import export, is_store_name
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import computed, on_threads, slab_chunks
from daskrecon.lazy.dask_array import da
from daskrecon.lazy.regions import lazy_array
from daskrecon.lazy.retrying import writing
from daskrecon.models.metadata import Frames
from daskrecon.solvers.base import Method
from daskrecon.stores.input_files import NO_INPUTS, InputFiles, noting_inputs
from daskrecon.stores.location import Location
from daskrecon.stores.results import Record, ResultStore, Table
from daskrecon.stores.writer import StoreWriter, check_target, remove_store

_LARGEST_KEPT = 1 << 30
_MOST_PANELS = 16


@dataclass(frozen=True)
class _Exported:
    """Stands for an image that went to a file and is too large to keep in memory as well."""

    location: Location
    shape: tuple[int, ...]

    def __getitem__(self, where: Any) -> Array:
        raise InputError(
            f"this image is only in {self.location}; use a .zarr output to read it here"
        )

    def lazy(self) -> "da.Array":
        return lazy_array(self, self.shape, np.float32, self.shape)


class Images(Described, Placeable):
    """Images on one grid, with how they were made. The first is the main one."""

    def __init__(
        self,
        record: Record,
        images: Mapping[str, Any],
        tables: Mapping[str, Table],
        location: Location | None = None,
    ) -> None:
        self._record, self._images, self._tables = record, images, dict(tables)
        self._location = location
        self._identity: Any = None
        self._inputs = NO_INPUTS
        self._loaded: dict[str, Array] = {}

    @property
    def geometry(self) -> Geometry:
        return self._record.geometry

    @property
    def method(self) -> Method:
        """As it ran, with the options that were chosen from the data filled in."""
        return self._record.method

    @property
    def units(self) -> str:
        return self._record.facts.units(self.geometry)

    @property
    def affine(self) -> Array:
        """From an index (slice, y, x, 1) to the patient's LPS millimeters."""
        return grid_affine(self.geometry, self._record.facts.origin)

    @property
    def frame_times(self) -> Array | None:
        """(frame, 2): the start and the duration in seconds; of gates, within the cycle."""
        frames = self._record.facts.frames
        return np.array(frames.times) if frames and frames.times else None

    @property
    def roi_names(self) -> tuple[str, ...]:
        return self._record.facts.roi_names

    @property
    def findings(self) -> tuple[Finding, ...] | None:
        """What the check found before the job began; None if it was not run."""
        found = self._record.notes.get("findings")
        return (
            None
            if found is None
            else tuple(Finding(each["cause"], each["message"]) for each in found)
        )

    def frame(self, index: int) -> Self:
        """One gate or time frame, as a result of its own."""
        count = self.frames.count if self.frames else 0
        if not -count <= index < count:
            raise InputError(f"this result has {count} frames, and none is {index}")
        tables = {
            name: Table(
                values.take(index, axes.index("frame")), tuple(a for a in axes if a != "frame")
            )
            for name, (values, axes) in self._tables.items()
        }
        record = replace(self._record, facts=self._record.facts.replace(frames=None))
        images = {name: each[..., index, :, :, :] for name, each in self._images.items()}
        result = type(self)(record, images, tables)
        result.identify(self._identity, self.inputs)
        return result

    def lazy(self, name: str | None = None) -> "da.Array":
        """An image as a dask array, for one too large to load; by default the main one."""
        values = self._as_given(self._image(name))
        lazy: da.Array = da.asarray(values)
        return lazy

    def plot(self, name: str | None = None, *, slices: Any = None) -> Any:
        """A matplotlib figure: three planes through the middle, or the given `slices`. Of
        several frames, it has one slice of each."""
        from daskrecon.plots import plot_images, plot_volume

        volume = self._image(name)
        title = self.method.name.upper() + ("" if name is None else f", {name}")
        for option, values in self._record.sweep.items():
            middle = computed(volume[:, self._record.slices // 2])
            cuts = {f"{option} = {value}": cut for value, cut in zip(values, middle, strict=True)}
            return plot_images(cuts, self.geometry, self.units, title)
        if frames := self._record.facts.frames:
            at = self._record.slices // 2 if slices is None else int(np.ravel(slices)[0])
            shown = range(0, frames.count, -(-frames.count // _MOST_PANELS))
            cuts = {frames.name_of(k): computed(volume[k, at]) for k in shown}
            return plot_images(cuts, self.geometry, self.units, f"{title}, slice {at}")
        return plot_volume(volume, self.geometry, self.units, title, slices)

    def plot_profile(
        self,
        *,
        slice: int | None = None,
        row: int | None = None,
        column: int | None = None,
        beside: Mapping[str, Any] | None = None,
    ) -> Any:
        """A figure of the values along a row (the middle one by default) or down a column.

        `beside` has other images by name to draw too, such as ``{"truth": scan.truth}``.
        """
        from daskrecon.plots import plot_profile

        shape = self._volume(None).values.shape
        wanted = [
            length // 2 if at is None else at
            for at, length in zip((slice, row, column), shape, strict=True)
        ]
        if None not in (row, column) or not all(
            0 <= a < n for a, n in zip(wanted, shape, strict=True)
        ):
            raise InputError(
                f"a profile takes a slice, and a row or a column, within {shape}, but got slice "
                f"{slice}, row {row} and column {column}"
            )

        def line(image: Any) -> Array:
            values = fit_image(image, "an image of the profile", shape)
            cut = computed(values[min(wanted[0], len(values) - 1)])
            return cut[wanted[1]] if column is None else cut[:, column]

        lines = {self.method.name.upper(): line(self._image(None))}
        for name, other in (beside or {}).items():
            lines[name] = line(other._image(None) if isinstance(other, Images) else other)
        band = line(self._images["std"]) if "std" in self._images else None
        return plot_profile(lines, band, "x" if column is None else "y", self.geometry, self.units)

    def browse(self, name: str | None = None) -> Any:
        """A slider through the slices, and one through any frames, for a notebook."""
        from daskrecon.plots import slice_slider

        frames = self._record.facts.frames
        names = [*map(frames.name_of, range(frames.count))] if frames else []
        return slice_slider(
            self._volume(name, framed=True).values, self.geometry, self.units, names
        )

    def save(self, path: Any, *, overwrite: bool = False, study: Any = None) -> None:
        """Write to a store or a file, by the suffix. Beside volume.nii, `std` is volume_std.nii.

        DICOM output joins the study of its scan. A store does not know which that was, so for a
        result from one, give any DICOM file of it as `study`.
        """
        location = Location.of(path)
        if study is not None and not location.url.lower().endswith(".dcm"):
            raise InputError(f"a study's identity goes into .dcm alone, but the output is {path}")
        if is_store_name(location):
            return self._save_store(location, overwrite)
        with noting_inputs() as of_study:
            identity = (
                self._identity if study is None else read_identity(Path(Location.of(study).url))
            )
        volumes = {name: self._volume(name, identity, framed=True) for name in self._record.images}
        return export(volumes, location, overwrite, self.inputs | of_study())

    def is_of(self, scan: Any) -> bool:
        """Internal: whether that has the same geometry, place and units."""
        own, other = (
            each.replace(roi_names=(), scatter=None) for each in (self._record.facts, scan.facts)
        )
        return (self.geometry, own, self._record.slices) == (scan.geometry, other, scan.slices)

    @property
    def frames(self) -> Frames | None:
        """Internal."""
        return self._record.facts.frames

    @property
    def inputs(self) -> InputFiles:
        """Internal: what went into it, and the store that it is read from."""
        return self._inputs | InputFiles((self._location.url,) if self._location else ())

    def identify(self, identity: Any, inputs: InputFiles) -> None:
        """Internal: the study that DICOM output belongs to, and the files that went into it."""
        self._identity, self._inputs = identity, inputs

    def move_to_file(self, location: Location, overwrite: bool) -> None:
        """Internal: export the images, and remove the store that they were made in."""
        assert self._location is not None
        self.save(location, overwrite=overwrite)
        fits = sum(values.nbytes for values in self._images.values()) <= _LARGEST_KEPT
        gone = _Exported(location, self._record.shape)
        self._images = {
            name: computed(values) if fits else gone.lazy() for name, values in self._images.items()
        }
        remove_store(self._location)
        self._location = None

    def placed(self) -> PlacedImage:
        """Internal: the main image with its position, so that it can serve as a map."""
        frame = frame_of(self._identity)
        return PlacedImage(self._volume(None).values, self.affine, frame_of_reference=frame)

    def describe(self) -> dict[str, Any]:
        shape = " x ".join(map(str, self._as_given(np.broadcast_to(0, self._record.shape)).shape))
        facts = {
            "method": self.method.describe(self.geometry.sinogram_shape[0], self._record.sweep)
        }
        facts |= {"holds": ", ".join(self._record.images)} if len(self._images) > 1 else {}
        facts |= {"shape": shape, "units": self.units} | self.geometry.describe()
        if frames := self._record.facts.frames:
            facts["frames"] = frames.describe()
        return (
            facts
            | {"findings": described(self.findings)}
            | ({"store": str(self._location)} if self._location else {})
        )

    def _image(self, name: str | None) -> Any:
        if name is not None and name not in self._images:
            raise InputError(f"this holds {', '.join(self._images)}, but no {name}")
        return self._images[name or self._record.images[0]]

    def _as_given(self, values: Any) -> Any:
        return values[..., 0, :, :] if self._record.facts.flat else values

    def _load(self, name: str) -> Any:
        if name in self._images and name not in self._loaded:
            self._loaded[name] = self._as_given(on_threads(self._images[name]))
        return self._loaded.get(name)

    def _volume(self, name: str | None, identity: Any = None, *, framed: bool = False) -> Volume:
        if (frames := self._record.facts.frames) and not framed:
            raise InputError(
                f"expected one volume, but this has {frames.describe()}; take frame(k)"
            )
        if self._record.sweep:
            raise InputError("a sweep has a volume for each value; keep it as .zarr, and index it")
        values, flat = self._image(name), self._record.facts.flat
        label = f"{self.method.name.upper()} {name}"
        return Volume(values, flat, self.geometry, self.affine, self.units, identity, label, frames)

    def _save_store(self, location: Location, overwrite: bool) -> None:
        record, root = self._record, check_target(location, self._record.kind)
        if location == self._location and root and Record.from_json(root) == record:
            return
        self.inputs.protect(location)
        with StoreWriter(location) as writer:
            if (writer.finished or writer.begun) and not overwrite:
                raise InputError(
                    f"{location} holds a result already; pass --overwrite to replace it"
                )
            writer.begin(record.kind, record.to_json(), afresh=True)
            with writing(location):
                store = ResultStore.create(writer.place, record)
                for name, values in self._images.items():
                    thickness = slab_chunks(values.shape, values.ndim - 3)[-3]
                    for first, volume in zip(
                        range(0, record.all_slices, record.slices),
                        np.moveaxis(values, -4, 0) if record.facts.frames else [values],
                        strict=True,
                    ):
                        for span in cut(0, record.slices, thickness):
                            part = computed(volume[..., span.start : span.stop, :, :])
                            store.write(name, range(first + span.start, first + span.stop), part)
            store.finish(writer, self._tables)
