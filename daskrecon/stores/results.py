"""A result in zarr: images with a chunk for each slice, small tables, and how it was made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array, cut
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.retrying import writing
from daskrecon.models.metadata import ScanMetadata
from daskrecon.scanners import geometry_from_json
from daskrecon.solvers import method_from_json
from daskrecon.solvers.base import Method
from daskrecon.specs import digest
from daskrecon.stores.arrays import StoredArray
from daskrecon.stores.location import Location
from daskrecon.stores.root import WORK, Seal, write_group
from daskrecon.stores.writer import FRAME_TIMES, StoreWriter

MOMENTS = "moments"  # the group of a study's running sums
_WRITTEN_AT_ONCE = 1 << 23  # bytes


class Table(NamedTuple):
    values: Array
    axes: tuple[str, ...]


@dataclass(frozen=True)
class Record:
    """All of a result but its numbers."""

    kind: str  # "result" or "replicates"
    geometry: Geometry
    facts: ScanMetadata
    slices: int
    method: Method  # with the options that were chosen from the data filled in
    images: tuple[str, ...]
    # What was asked, a hash of the input, and what else each kind of job notes.
    notes: dict[str, Any] = field(default_factory=dict)

    @property
    def sweep(self) -> dict[str, list[Any]]:
        return dict(self.notes.get("sweep") or {})

    @property
    def leading(self) -> dict[str, int]:
        """The axes that each image has before its slices."""
        frames = {"frame": self.facts.frames.count} if self.facts.frames else {}
        return {name: len(values) for name, values in self.sweep.items()} | frames

    @property
    def all_slices(self) -> int:
        """A job numbers the slices on, from frame to frame."""
        return self.slices * (self.facts.frames.count if self.facts.frames else 1)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of each image, with the slice axis even if the scan had none."""
        return (*self.leading.values(), self.slices, *self.geometry.grid.shape)

    def to_json(self) -> dict[str, Any]:
        return self.notes | {
            "geometry": self.geometry.to_json(),
            "facts": self.facts.to_json(),
            "slices": self.slices,
            "method": self.method.to_json(),
            "images": list(self.images),
        }

    @classmethod
    def from_json(cls, root: dict[str, Any]) -> "Record":
        notes = {name: value for name, value in root.items() if name != "ome"}
        try:
            return cls(
                notes.pop("kind"),
                geometry_from_json(notes.pop("geometry")),
                ScanMetadata(**notes.pop("facts")),
                notes.pop("slices"),
                method_from_json(notes.pop("method")),
                tuple(notes.pop("images")),
                notes,
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"the result is damaged: its attributes lack {error}") from None


@dataclass(frozen=True)
class ResultStore:
    """On a disk, tasks write to a folder that is named after their job, and `finish` moves that in.

    A worker that wakes up after another job has replaced the store thus cannot harm it.
    """

    location: Location
    record: Record
    arrays: Mapping[str, StoredArray]

    @classmethod
    def create(cls, location: Location, record: Record, more: Sequence[str] = ()) -> "ResultStore":
        """The record's images, and `more` like them. Slices that have been written stay."""
        sizes = dict(zip([*record.leading, "slice", "y", "x"], record.shape, strict=True))
        attributes = {"units": record.facts.units(record.geometry), "coordinates": "z"}
        if record.facts.flat:
            del sizes["slice"], attributes["coordinates"]
        shape = tuple(sizes.values())
        layout = shape, (1,) * (len(shape) - 2) + shape[-2:], list(sizes)
        blank = cls(location, record, {})
        there = location.names() if location.is_local else ()
        for name in set(blank._moved_names()).intersection(there):
            # An earlier try was cut off while it finished.
            if not (place := blank.unfinished(name)).exists():
                (location / name).move_onto(place)
        arrays = {
            name: StoredArray.create(blank.unfinished(name), *layout, attributes=attributes)
            for name in (*record.images, *more)
        }
        return cls(location, record, arrays)

    @property
    def job(self) -> str:
        """The same for two jobs only if they may use each other's work."""
        return digest([self.record.notes.get(name) for name in ("specification", "fingerprint")])

    @property
    def private(self) -> Location:
        return self.location / WORK / f"job-{self.job}"

    def unfinished(self, name: str) -> Location:
        """Where an image, or the moments, lie until `finish`. An object store cannot rename."""
        if not self.location.is_local:
            return self.location / name
        total = "" if name == MOMENTS else self.record.notes.get("replicates", "")
        return self.private / f"{name}{total}"

    def _moved_names(self) -> list[str]:
        return [*self.record.images, MOMENTS] if self.location.is_local else []

    @classmethod
    def open(cls, location: Location, root: dict[str, Any]) -> "ResultStore":
        """A finished one, which refuses to be read once it has been replaced."""
        record, seal = Record.from_json(root), Seal.of(location, root)
        arrays = {name: StoredArray.open(location / name, seal) for name in record.images}
        return cls(location, record, arrays)

    def write(self, name: str, span: range, values: Array) -> None:
        """`values` is (..., slice, y, x)."""
        if self.record.facts.flat:
            self.arrays[name][self._where(span)] = values[..., 0, :, :]
            return
        # A few at a time, since zarr makes copies of all that it is given.
        at_once = max(1, _WRITTEN_AT_ONCE * len(span) // values.nbytes)
        for part in cut(0, len(span), at_once):
            where = self._where(span[part.start : part.stop])
            self.arrays[name][where] = values[..., part.start : part.stop, :, :]

    def read(self, name: str, span: range) -> Array:
        values = self.arrays[name][self._where(span)]
        return values[..., None, :, :] if self.record.facts.flat else values

    def lazy(self, name: str) -> Any:
        array, flat = self.arrays[name], self.record.facts.flat
        return array.lazy(None)[..., None, :, :] if flat else array.lazy(len(self.record.leading))

    def check_shape(self, name: str) -> None:
        array, shape = self.arrays[name], self.record.shape
        stored = (*shape[:-3], *shape[-2:]) if self.record.facts.flat else shape
        if array.as_zarr().shape != stored:
            raise InputError(f"{array.location} is damaged: its shape is not {shape}")

    def finish(
        self, writer: StoreWriter, tables: Mapping[str, Table], record: Record | None = None
    ) -> "ResultStore":
        """Write all but the images, and commit, with this `record` if it has changed."""
        record, (x, y, z) = record or self.record, self.record.facts.origin
        units, grid = "mm" if record.geometry.in_mm else "bin", record.geometry.grid
        writer.lease.proof.check()
        with writing(writer.location):
            StoredArray.save(self.location / "x", grid.x + x, ["x"], units=units)
            StoredArray.save(self.location / "y", grid.y + y, ["y"], units=units)
            if not record.facts.flat:
                depths = z - np.arange(record.slices) * record.geometry.voxel_size[0]
                StoredArray.save(self.location / "z", depths, ["slice"], units=units)
            if record.facts.frames and record.facts.frames.times:
                columns = np.transpose(record.facts.frames.times)
                for name, seconds in zip(FRAME_TIMES, columns, strict=True):
                    StoredArray.save(self.location / name, seconds, ["frame"], units="s")
            for group in {name.split("/")[0] for name in tables if "/" in name}:
                write_group(self.location / group)
            for name, (values, axes) in tables.items():
                StoredArray.save(self.location / name, values, axes)
            for name in self._moved_names():
                if self.unfinished(name).exists():
                    self.unfinished(name).move_onto(self.location / name)
        more = {"created": True, "tables": list(tables), "ome": _ome_metadata(record)}
        root = writer.commit(record.kind, record.to_json() | more)
        place, seal = writer.location, Seal.of(writer.location, root)
        arrays = {
            name: StoredArray(place / name, self.arrays[name].description, seal)
            for name in record.images
        }
        return ResultStore(place, Record.from_json(root), arrays)

    def tables(self) -> dict[str, Table]:
        seal, tables = self.arrays[self.record.images[0]].seal, {}
        for name in self.record.notes["tables"]:
            array = StoredArray.open(self.location / name, seal)
            tables[name] = Table(array[...], tuple(array.as_zarr().metadata.dimension_names or ()))
        return tables

    def _where(self, span: range) -> Any:
        frame, start = divmod(span.start, self.record.slices)
        along = () if self.record.facts.flat else (slice(start, start + len(span)),)
        return (..., *[frame] * bool(self.record.facts.frames), *along, slice(None), slice(None))


def _ome_metadata(record: Record) -> dict[str, Any]:
    """OME-Zarr 0.5. Its scales are positive, so the slice axis is the patient's -z."""
    geometry, (x, y, z) = record.geometry, record.facts.origin
    unit = {"unit": "millimeter"} if geometry.in_mm else {}
    kept, extra = slice(int(record.facts.flat), None), len(record.leading)
    axes = [
        {"name": name, "type": "channel" if name in record.sweep else "time"}
        for name in record.leading
    ]
    axes += [{"name": name, "type": "space"} | unit for name in ("slice", "y", "x")[kept]]
    corner = [-z + 0.0, float(y + geometry.grid.y[0]), float(x + geometry.grid.x[0])]
    moves = [
        {"type": "scale", "scale": [1.0] * extra + list(geometry.voxel_size)[kept]},
        {"type": "translation", "translation": [0.0] * extra + corner[kept]},
    ]
    images = [
        {
            "name": name,
            "axes": axes,
            "datasets": [{"path": name, "coordinateTransformations": moves}],
        }
        for name in record.images
    ]
    return {"version": "0.5", "multiscales": images}
