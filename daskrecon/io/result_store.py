"""A result in zarr: images with a chunk for each slice, small tables, and how it was made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array
from daskrecon.errors import InputError
from daskrecon.geometry import geometry_from_json
from daskrecon.geometry.base import Geometry
from daskrecon.io.location import Location
from daskrecon.io.stores import WORK, StoredArray, write_group, write_root
from daskrecon.scans.scan import ScanFacts
from daskrecon.solvers import method_from_json
from daskrecon.solvers.base import Method


class Table(NamedTuple):
    values: Array
    axes: tuple[str, ...]


@dataclass(frozen=True)
class Record:
    """All of a result but its numbers."""

    kind: str  # "result" or "replicates"
    geometry: Geometry
    facts: ScanFacts
    slices: int
    method: Method  # with the options that were chosen from the data filled in
    images: tuple[str, ...]
    # What was asked, a hash of the input, and what else each kind of job notes.
    notes: dict[str, Any] = field(default_factory=dict)

    @property
    def sweep(self) -> dict[str, list[Any]]:
        return dict(self.notes.get("sweep") or {})

    @property
    def shape(self) -> tuple[int, ...]:
        """Of each image, with the slice axis even if the scan had none."""
        return (*map(len, self.sweep.values()), self.slices, *self.geometry.grid.shape)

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
                ScanFacts(**notes.pop("facts")),
                notes.pop("slices"),
                method_from_json(notes.pop("method")),
                tuple(notes.pop("images")),
                notes,
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"the result is damaged: its attributes lack {error}") from None


@dataclass(frozen=True)
class ResultStore:
    location: Location
    record: Record

    def create(self) -> None:
        """Replace what is there, but for the lease. It is marked unfinished before all else."""
        self.mark(complete=False, created=False)
        for folder, kept in (self.location, WORK), (self.location / WORK, "writer"):
            for name in set(folder.names()) - {kept, "zarr.json"}:
                (folder / name).remove()
        for name in self.record.images:
            self.create_image(name)
        grid, (x, y, z) = self.record.geometry.grid, self.record.facts.origin
        units = "mm" if self.record.geometry.in_mm else "bin"
        StoredArray(self.location / "x").save(grid.x + x, ["x"], units=units)
        StoredArray(self.location / "y").save(grid.y + y, ["y"], units=units)
        if not self.record.facts.flat:
            depths = z - np.arange(self.record.slices) * self.record.geometry.voxel_size[0]
            StoredArray(self.location / "z").save(depths, ["slice"], units=units)
        self.mark(complete=False)

    def create_image(self, name: str) -> None:
        record = self.record
        sizes = dict(zip([*record.sweep, "slice", "y", "x"], record.shape, strict=True))
        attributes = {"units": record.facts.units(record.geometry), "coordinates": "z"}
        if record.facts.flat:
            del sizes["slice"], attributes["coordinates"]
        shape = tuple(sizes.values())
        chunks = (1,) * (len(shape) - 2) + shape[-2:]
        StoredArray(self.location / name).create(shape, chunks, list(sizes), attributes=attributes)

    def write(self, name: str, span: range, values: Array) -> None:
        """`values` is (..., slice, y, x)."""
        array = StoredArray(self.location / name)
        array[self._where(span)] = values[..., 0, :, :] if self.record.facts.flat else values

    def read(self, name: str, span: range) -> Array:
        values = StoredArray(self.location / name)[self._where(span)]
        return values[..., None, :, :] if self.record.facts.flat else values

    def lazy(self, name: str) -> Any:
        array, flat = StoredArray(self.location / name), self.record.facts.flat
        values = array.lazy(None)[..., None, :, :] if flat else array.lazy(len(self.record.sweep))
        if values.shape != self.record.shape:
            raise InputError(f"{array.location} is damaged: its shape is not {self.record.shape}")
        return values

    def finish(self, tables: Mapping[str, Table]) -> None:
        for group in {name.split("/")[0] for name in tables if "/" in name}:
            write_group(self.location / group)
        for name, (values, axes) in tables.items():
            StoredArray(self.location / name).save(values, axes)
        self.mark(complete=True, tables=list(tables), ome=_ome_metadata(self.record))

    def tables(self, names: Sequence[str]) -> dict[str, Table]:
        arrays = {name: StoredArray(self.location / name) for name in names}
        return {
            name: Table(array[...], tuple(array.open().metadata.dimension_names or ()))
            for name, array in arrays.items()
        }

    def mark(self, **state: Any) -> None:
        write_root(
            self.location, self.record.kind, self.record.to_json() | {"created": True} | state
        )

    def _where(self, span: range) -> Any:
        along = slice(span.start, span.stop)
        return ... if self.record.facts.flat else (..., along, slice(None), slice(None))


def _ome_metadata(record: Record) -> dict[str, Any]:
    """OME-Zarr 0.5. Its scales are positive, so the slice axis is the patient's -z."""
    geometry, (x, y, z) = record.geometry, record.facts.origin
    unit = {"unit": "millimeter"} if geometry.in_mm else {}
    kept, extra = slice(int(record.facts.flat), None), len(record.sweep)
    axes = [{"name": name, "type": "channel"} for name in record.sweep]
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
