"""The bounded part of a scan that the checks read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.checks.examination import examine
from daskrecon.checks.finding import Finding
from daskrecon.checks.sample import Sample
from daskrecon.data.scan import Scan
from daskrecon.lazy.arrays import computed, part_of, slab_chunks
from daskrecon.lazy.dask_array import is_dask
from daskrecon.lazy.regions import windowed
from daskrecon.models.layers import LAYERS, check_values
from daskrecon.scanners.converging.geometry import Converging, MiddleRows, Panel
from daskrecon.scanners.custom.geometry import CustomGeometry

# A clinical scan of 128³ is read whole. Of a row with twice as many values, views are left out.
MOST_VALUES = 1 << 21
_SINOGRAMS = ("counts", "background", "efficiency", "blank", "dark")


class Examined(NamedTuple):
    findings: list[Finding]
    shown: Scan  # in a form whose rows are slices, where it has one
    scope: str  # what was looked at


def checked_form(scan: Scan) -> Scan:
    """The checks know rows that are slices. Of any other scan they see the sinograms alone."""
    if scan.geometry.extent is None:
        return scan
    if isinstance(scan.geometry, Panel):
        return _middle_rows(scan, scan.geometry)
    views, bins = scan.geometry.sinogram_shape
    layers = {name: scan.layers[name] for name in _SINOGRAMS if name in scan.layers}
    return scan.holding(layers).with_geometry(CustomGeometry(views=views, bins=bins))


def _middle_rows(scan: Scan, geometry: Panel) -> Scan:
    """They are nearly a fan. All rows of a pinhole add up to one."""
    count = geometry.extent.rows
    middle = int(np.clip(np.searchsorted(geometry.row_edges, 0), 0, count))
    half = count if geometry.inverts else max(2, count // 16)
    rows = range(max(0, min(middle, count - 1) - half), min(count, middle + half))
    layers = {
        name: part_of(values, 1, rows) if values.shape[1] > 1 else values
        for name in _SINOGRAMS
        if (values := windowed(scan.layers.get(name))) is not None
    }
    fields: dict[str, Any] = {
        name: value for name, value in geometry if name in Converging.model_fields
    }
    fields["size"] = geometry.grid.shape
    is_centered = {each[:2] for each in geometry.all_foci} == {(0, 0)}
    fan = MiddleRows.model_construct(**fields, has_twins=is_centered)
    return scan.holding(layers).with_geometry(fan)


def sampled_spans(scan: Scan) -> list[range]:
    """All slices, or evenly spread runs of them that each lie within one chunk."""
    counts = scan.layers["counts"]
    allowed = max(1, MOST_VALUES * scan.slices // counts.size)
    if allowed >= scan.slices or scan.geometry.extent:
        return [range(scan.slices)]
    # A chunk is read whole for any one of its rows.
    chunk = max(slab_chunks(counts.shape, 1)[1], counts.chunksize[1] if is_dask(counts) else 0)
    length = min(chunk, allowed)
    middles = (np.arange(allowed // length) + 0.5) * scan.slices / (allowed // length)
    starts = np.unique(middles // length * length).astype(int).tolist()
    return [
        range(start, min(start + length, scan.slices, (start // chunk + 1) * chunk))
        for start in starts
    ]


def sampled_parts(scan: Scan) -> list[Scan]:
    return [scan.select(span.start, span.stop) for span in sampled_spans(scan)]


def read_layer(parts: Sequence[Scan], name: str, stride: int = 1) -> Array:
    """Of all the parts together, with every `stride`th view. Slices that share it still do."""
    axis, read = LAYERS[name].slice_axis, []
    for part in parts:
        values = part.layers[name]
        with np.errstate(over="ignore", invalid="ignore"):
            values = plain(computed(values[::stride] if stride > 1 else values))
            doubtful = not np.isfinite(values.sum())
        if doubtful or LAYERS[name].negatives == "refuse":
            for index, cut in enumerate(np.moveaxis(values, axis, 0), part.facts.first_slice):
                check_values(name, cut, index)
        shape = (*values.shape[:axis], part.slices, *values.shape[axis + 1 :])
        read.append(values if len(parts) == 1 else np.broadcast_to(values, shape))
    return read[0] if len(parts) == 1 else np.concatenate(read, axis)


def take_sample(parts: Sequence[Scan]) -> Sample:
    scan = parts[0]
    counts = scan.layers["counts"]
    stride = max(1, counts.size // scan.slices // MOST_VALUES)
    layers = {
        name: _without_parts(scan, name, read_layer(parts, name, stride))
        for name in _SINOGRAMS
        if name in scan.layers
    }
    rows = np.concatenate([part.facts.first_slice + np.arange(part.slices) for part in parts])
    return Sample.of(scan.geometry, scan.kind, layers, np.arange(0, len(counts), stride), rows)


def _without_parts(scan: Scan, name: str, values: Array) -> Array:
    """Added up over the time bins, or over the sources."""
    if values.ndim == 3:
        return values
    if name == "background":
        return values.mean(axis=-1) * scan.layers["counts"].shape[-1]
    return values.mean(axis=-1) if name == "efficiency" else values.sum(axis=-1)


def findings_of(parts: Sequence[Scan], *, by_geometry: bool = True) -> list[Finding]:
    scan = parts[0]
    mu_map = read_layer(parts, "mu_map") if "mu_map" in scan.layers else None
    # --origin is where the axis meets the file's first slice, whichever were selected.
    x, y, z = scan.facts.origin
    origin = x, y, z + scan.facts.first_slice * scan.geometry.voxel_size[0]
    return examine(take_sample(parts), mu_map, origin, by_geometry=by_geometry)
