"""One look at all the input, on the workers, before any work starts or anything is written."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from daskrecon.arrays import Array, plain
from daskrecon.errors import InputError, warn
from daskrecon.jobs.assemble import clips, load_lanes, open_beam
from daskrecon.jobs.runner import Handle, Runner
from daskrecon.scans.layers import LAYERS, check_values, computed
from daskrecon.scans.scan import Scan
from daskrecon.specs import digest


@dataclass
class _Findings:
    """By slice, so that nothing depends on how the slabs were cut."""

    hashes: list[str]
    totals: list[float] = field(default_factory=list)
    negatives: Counter[str] = field(default_factory=Counter)
    dead: int = 0


@dataclass(frozen=True)
class Survey:
    fingerprint: str
    typical_slice: int


def survey(runner: Runner, scan: Scan, slabs: Sequence[Handle]) -> Survey:
    """Refuse what cannot be used, and warn of what will be changed."""
    found = runner.fetch(
        [runner.call("check-input", _look, slab, place=at) for at, slab in enumerate(slabs)]
    )
    for name, count in sum((part.negatives for part in found), Counter[str]()).items():
        what = "counts" if name == "counts" else f"values of {name}"
        warn(f"{count} negative {what} were clipped to zero")
    if dead := sum(part.dead for part in found):
        if dead == scan.layers["counts"].size:
            raise InputError("the blank is nowhere above the dark counts; are the two swapped?")
        warn(f"{dead} bins have no more blank than dark counts, and were left out")
    totals = np.concatenate([part.totals for part in found])
    return Survey(digest([line for part in found for line in part.hashes]), _typical(scan, totals))


def _typical(scan: Scan, totals: Array) -> int:
    """A slice through the object: one of the brighter, or for transmission of the darker."""
    order = np.argsort(totals, kind="stable")
    if scan.kind == "transmission":
        return int(order[len(order) // 4])
    running = np.cumsum(np.abs(totals[order]))
    return int(order[np.searchsorted(running, running[-1] / 2)])


def _look(slab: Scan) -> _Findings:
    hashes = [hashlib.sha256() for _ in range(slab.slices)]
    findings = _Findings([])
    for name in sorted(slab.layers):
        by_slice = np.moveaxis(computed(slab.layers[name]), LAYERS[name].slice_axis, 0)
        for index, hashed in enumerate(hashes):
            with np.errstate(over="ignore"):
                values = plain(by_slice[min(index, len(by_slice) - 1)])
            hashed.update(f"{name}{values.shape}".encode())
            hashed.update(values.data)
            check_values(name, values, slab.facts.first_slice + index)
            if clips(slab, name) and (count := int(np.count_nonzero(values < 0))):
                findings.negatives[name] += count
            if name == "counts":
                findings.totals.append(float(values.sum(dtype=np.float64)))
    if slab.kind == "transmission":
        findings.dead = _dead_bins(slab)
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
