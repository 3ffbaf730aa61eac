"""Reading a bounded part of a scan, for the checks."""

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.checks.sample import Sample
from daskrecon.scans.layers import LAYERS, check_values, computed, slab_chunks
from daskrecon.scans.scan import Scan

# A clinical scan of 128³ is read whole. One row is always read, however long.
_MOST_VALUES = 1 << 21
_SINOGRAMS = ("counts", "background", "efficiency", "blank", "dark")


def sampled_spans(scan: Scan) -> list[range]:
    """All slices, or evenly spread runs of them that each lie within one chunk."""
    counts = scan.layers["counts"]
    allowed = max(1, _MOST_VALUES * scan.slices // counts.size)
    if allowed >= scan.slices:
        return [range(scan.slices)]
    chunk = slab_chunks(counts.shape, 1)[1]
    length = min(chunk, allowed)
    runs = allowed // length
    middles = (np.arange(runs) + 0.5) * scan.slices / runs
    starts = np.unique(middles // chunk * chunk).astype(int).tolist()
    return [range(start, min(start + length, scan.slices)) for start in starts]


def read_spans(scan: Scan, name: str, spans: list[range]) -> Array:
    """A layer at these slices, or as it is where all slices share it."""
    values, axis = scan.layers[name], LAYERS[name].slice_axis
    if values.shape[axis] == 1:
        spans = [range(1)]
    parts = [values[(slice(None),) * axis + (slice(each.start, each.stop),)] for each in spans]
    with np.errstate(over="ignore", invalid="ignore"):
        read = plain(computed(parts[0] if len(parts) == 1 else np.concatenate(parts, axis)))
        doubtful = not np.isfinite(read.sum())
    if doubtful or LAYERS[name].negatives == "refuse":
        indices = [index for span in spans for index in span]
        for index, cut in zip(indices, np.moveaxis(read, axis, 0), strict=True):
            check_values(name, cut, scan.facts.first_slice + index)
    return read


def take_sample(scan: Scan) -> Sample:
    spans = sampled_spans(scan)
    layers = {
        name: _without_parts(scan, name, read_spans(scan, name, spans))
        for name in _SINOGRAMS
        if name in scan.layers
    }
    rows = np.array([index for span in spans for index in span]) + scan.facts.first_slice
    return Sample.of(scan.geometry, scan.kind, layers, rows)


def _without_parts(scan: Scan, name: str, values: Array) -> Array:
    """Added up over the time bins, or over the sources."""
    if values.ndim == 3:
        return values
    if name == "background":
        return values.mean(axis=-1) * scan.layers["counts"].shape[-1]
    return values.mean(axis=-1) if name == "efficiency" else values.sum(axis=-1)
