"""One look at all the input, on the workers, before any work starts or anything is written."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from daskrecon.arrays import Array, cut, plain
from daskrecon.cluster.runner import Piece, Runner
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.lazy.arrays import computed
from daskrecon.lazy.by_view import one_view, source_of
from daskrecon.models.assembly import open_beam
from daskrecon.models.layers import LAYERS, check_values
from daskrecon.plans.loading import clips, held_layers, load_lanes, slab_of
from daskrecon.specs import digest

# A task looks at as many slabs as make about this much, since one alone is too little work.
_LEAST_BYTES, _MOST_BYTES = 1 << 20, 1 << 24
_NO_COUNTS = {"counts": np.zeros((1, 1, 1))}
_PILOT_SLICES = 32  # of a cone, whose volume may not fit the memory


@dataclass
class _Findings:
    """By slice or by view, so that nothing depends on how the work was cut."""

    hashes: list[str]
    totals: list[float] = field(default_factory=list)
    negatives: Counter[str] = field(default_factory=Counter)
    dead: int = 0


@dataclass(frozen=True)
class Survey:
    fingerprint: str
    pilot: range  # the slices to choose a method's options from
    fewest: float  # counts in a slice that has any
    beside: Any = None  # the value of the piece that ran beside it


def survey(runner: Runner, scan: Scan, slab: int, beside: Piece | None = None) -> Survey:
    """Refuse what cannot be used, and warn of what will be changed."""
    frames = scan.each_frame()
    looks = chain.from_iterable(
        _looks_at_views(runner, each) if scan.geometry.extent else _looks(runner, each, slab)
        for each in frames
    )
    pieces = (Piece("check-input", *look, at) for at, look in enumerate(looks))
    values = {
        piece.tag: value for piece, value in runner.each(chain([beside] if beside else [], pieces))
    }
    found = [values[at] for at in range(len(values) - bool(beside))]
    for name, count in sum((part.negatives for part in found), Counter[str]()).items():
        what = "counts" if name == "counts" else f"values of {name}"
        warn(f"{count} negative {what} were clipped to zero")
    if dead := sum(part.dead for part in found):
        if dead == scan.layers["counts"].size * len(frames):
            raise InputError("the blank is nowhere above the dark counts; are the two swapped?")
        warn(f"{dead} bins have no more blank than dark counts, and were left out")
    totals = np.concatenate([part.totals for part in found])
    fingerprint = digest([line for part in found for line in part.hashes])
    if scan.geometry.extent:
        totals = totals.reshape(len(frames), -1).sum(axis=1) / scan.slices
        pilot = range(first := _typical(scan, totals) * scan.slices, first + scan.slices)
        if scan.geometry.cuts_into_slabs:
            pilot = pilot[max(0, len(pilot) - _PILOT_SLICES) // 2 :][:_PILOT_SLICES]
    else:
        pilot = range(typical := _typical(scan, totals), typical + 1)
    return Survey(fingerprint, pilot, totals[totals > 0].min(initial=np.inf), values.get(None))


def _task_share(runner: Runner, scan: Scan) -> float:
    sources = ((values, source_of(values)) for values in scan.layers.values())
    size = 4 * sum(values.size for values, source in sources if not (source and source.digest))
    size += 8 * sum(sum(events.sizes) for events in scan.lists) + 1
    return float(np.clip(size / runner.cores, _LEAST_BYTES, _MOST_BYTES) / size)


def _looks(runner: Runner, scan: Scan, slab: int) -> Iterator[tuple[Any, Any]]:
    slabs = max(1, int(_task_share(runner, scan) * scan.slices / slab))
    for span in cut(0, scan.slices, slab * slabs):
        yield _look, (slab_of(runner, scan, span),)


def _looks_at_views(runner: Runner, scan: Scan) -> Iterator[tuple[Any, Any]]:
    everything = range(scan.slices)
    if images := {name: scan.layers[name] for name in held_layers(scan)}:
        yield _look, (slab_of(runner, scan.holding(images | _NO_COUNTS), everything), [*images])
    for own in scan.measurements:
        part = scan.changed(measurements=(own,))
        part = part.holding({name: own.layers[name] for name in own.layers.keys() - images})
        length = max(1, int(_task_share(runner, part) * len(own.views)))
        for span in cut(own.views.start, own.views.stop, length):
            yield _look_at_views, (slab_of(runner, part, everything, span),)


def _typical(scan: Scan, totals: Array) -> int:
    """A slice through the object: one of the brighter, or for transmission of the darker."""
    order = np.argsort(totals, kind="stable")
    if scan.kind == "transmission":
        return int(order[len(order) // 4])
    running = np.cumsum(np.abs(totals[order]))
    return int(order[np.searchsorted(running, running[-1] / 2)])


def _look(slab: Scan, names: list[str] | None = None) -> _Findings:
    by_slice = (
        (name, np.moveaxis(computed(slab.layers[name]), LAYERS[name].slice_axis, 0))
        for name in sorted(names or slab.layers)
    )
    first = slab.facts.first_slice
    return _findings(slab, by_slice, range(first, first + slab.slices), "slice")


def _look_at_views(block: Scan) -> _Findings:
    """What is made from checked parts is known by their digest, and is not worked out for this."""
    (own,) = block.measurements
    views = own.views
    sources = {name: source_of(block.layers[name]) for name in sorted(block.layers)}
    known = {name: source.digest for name, source in sources.items() if source and source.digest}
    by_view = ((name, computed(block.layers[name])) for name in sources if name not in known)
    findings = _findings(block, by_view, views, "view")
    if known:
        findings.hashes = [digest([line, known]) for line in findings.hashes]
    if events := own.events:
        counted = (events.counted(own.first_view + at) for at in range(len(views)))
        findings.totals = [float(counts.sum()) for _, counts in counted]
    elif "counts" in known:
        findings.totals = [
            float(one_view(block.layers["counts"], at).sum()) for at in range(len(views))
        ]
    return findings


def _findings(
    part: Scan, layers: Iterator[tuple[str, Array]], indices: range, along: str
) -> _Findings:
    hashes = [hashlib.sha256() for _ in indices]
    findings = _Findings([])
    for name, layer in layers:
        for at, hashed in enumerate(hashes):
            with np.errstate(over="ignore"):
                values = plain(layer[min(at, len(layer) - 1)])
            hashed.update(f"{name}{values.shape}".encode())
            hashed.update(values.data)
            check_values(name, values, indices[at], along)
            if clips(part, name) and (count := int(np.count_nonzero(values < 0))):
                findings.negatives[name] += count
            if name == "counts":
                findings.totals.append(float(values.sum(dtype=np.float64)))
    if "blank" in part.layers:
        findings.dead = _dead_bins(part)
    findings.hashes = [hashed.hexdigest() for hashed in hashes]
    return findings


def _dead_bins(slab: Scan) -> int:
    """Not counting those that the geometry leaves unlit, or that have no efficiency anyway."""
    layers = load_lanes(
        slab, [name for name in ("blank", "dark", "efficiency") if name in slab.layers]
    )
    wanted, blank = layers.pop("efficiency", np.ones(1)) > 0, open_beam(layers)
    dead = wanted & ~(blank.any(axis=2) if blank.ndim == 4 else blank > 0)
    lit = np.zeros((slab.geometry.sinogram_shape[1], 1), bool)
    for beam in slab.geometry.beams:
        lit[beam.bins] = True
    dead = dead & lit
    return int(np.count_nonzero(dead) * (slab.layers["counts"].size // dead.size))
