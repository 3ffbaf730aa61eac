"""The check of joined scans: each part by itself, and the beds where they overlap."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.checks.finding import Finding
from daskrecon.data.sampling import Examined
from daskrecon.data.scan import Scan
from daskrecon.lazy.arrays import computed

# The ends of a camera's field count a little less, and orbits differ from bed to bed.
_ALIKE = 0.1
_SURE = 5.0
# Sinograms are compared in so many groups of views and of bins.
_CELLS = 8
# The share of a cell's counts by which two beds may differ for other reasons than their order.
_MODEL_ERROR = 0.02


def multi_bed_findings(scan: Scan, examined: Callable[[Scan], Examined]) -> Examined:
    beds, parts = [each.placement for each in scan.measurements if each.placement], scan.parts()
    looks = [*map(examined, parts)]
    found = [
        Finding(cause, f"in {bed.label}, {message}")
        for bed, look in zip(beds, looks, strict=True)
        for cause, message in look.findings
    ]
    # Only rows that are slices, or a cylinder's direct planes, can be laid over one another.
    can_overlap = scan.kind == "emission" and looks[0].shown.geometry.is_parallel
    for at, (one, other) in enumerate(itertools.pairwise(beds) if can_overlap else ()):
        if one.peak == other.peak:
            apart = (other.first_slice - one.first_slice) * scan.geometry.voxel_size[0]
            planes = [
                _exposed(looks[k].shown, scan.exposure(scan.measurements[k])) for k in (at, at + 1)
            ]
            is_level = parts[0].geometry.extent is None
            found += _of_overlap(planes[0], planes[1], apart, (one.label, other.label), is_level)
    return Examined(found, looks[0].shown, f"the beds' overlaps; in each part, {looks[0].scope}")


def _exposed(scan: Scan, exposure: float) -> Scan:
    efficiency = computed(scan.layers.get("efficiency", 1)) * exposure
    return scan.holding(scan.layers | {"efficiency": efficiency})


def _of_overlap(
    upper: Scan, lower: Scan, apart: float, labels: tuple[str, str], by_level: bool
) -> Iterator[Finding]:
    """`apart` is in mm. Only beds whose rows all count alike can be compared `by_level`."""
    angles = [
        np.asarray(beam.angles) for each in (upper, lower) if (beam := each.geometry.rotation)
    ]
    is_alike = angles[0].shape == angles[1].shape and np.allclose(angles[0], angles[1], atol=2)
    one, other = (_pooled(each, _CELLS if is_alike else 1) for each in (upper, lower))
    shift = apart / upper.geometry.voxel_size[0]
    stated, reverse = _shared(one, other, shift), _shared(other, one, shift)
    if not stated[0].size:
        return
    misfit, freedom = _misfit(*stated)
    is_misfit = misfit > freedom + _SURE * np.sqrt(2 * freedom)
    # An overlap that is empty the other way round fits too, but tells nothing.
    other_misfit, other_freedom = _misfit(*reverse)
    tells = other_freedom > freedom / 4
    if is_misfit and tells and other_misfit / other_freedom < misfit / freedom / 3:
        yield Finding(
            "beds",
            f"{labels[0]} and {labels[1]} do not match where they overlap, but do in the opposite "
            "order; their bed positions may have the wrong sign, which --bed-positions corrects",
        )
        return
    (a, a_variance), (b, b_variance) = (each.sum(axis=1) for each in stated)
    if by_level and abs(a - b) > max(_ALIKE * max(a, b), _SURE * np.sqrt(a_variance + b_variance)):
        yield Finding(
            "beds",
            f"where they overlap, {labels[1]} counts {divide(b, a):.2f} times what {labels[0]} "
            "does; see whether their positions (--bed-positions), durations and times are right",
        )


def _pooled(scan: Scan, cells: int) -> Array:
    """(2, row, cell): the net counts over the efficiency, and their variance."""
    shape = scan.layers["counts"].shape
    by_view, by_bin = (
        np.arange(shape[axis]) * cells // shape[axis] == np.arange(cells)[:, None]
        for axis in (0, 2)
    )
    counts, background, efficiency = (
        np.einsum(
            "gv,vrb...,hb->rgh...", by_view, np.broadcast_to(values, shape), by_bin, optimize=True
        )
        for name in ("counts", "background", "efficiency")
        for values in [computed(scan.layers.get(name, np.zeros(()))).astype(float)]
    )
    pooled = [divide(counts - background, efficiency), divide(counts + 1, efficiency**2)]
    return np.reshape(pooled, (2, shape[1], -1))


def _shared(upper: Array, lower: Array, shift: float) -> tuple[Array, Array]:
    """(2, cell) of each, in the live cells of the rows that both see, less the outermost."""
    places = np.arange(upper.shape[1]) + shift
    places = places[places <= upper.shape[1] - 1][1:-1]
    below, share = np.floor(places).astype(int), (places % 1)[:, None]
    above = upper[:, below] * (1 - share) + upper[:, below + 1] * share
    lower = lower[:, 1 : len(places) + 1]
    live = (above[1] > 0) & (lower[1] > 0)
    return above[:, live], lower[:, live]


def _misfit(one: Array, other: Array) -> tuple[float, int]:
    """Chi-square at equal totals, and the cells that have counts."""
    scale = divide(one[0].sum(), other[0].sum())
    noise, level = one[1] + scale**2 * other[1], one[0] + scale * other[0]
    is_counted = level**2 > 4 * noise
    terms = divide((one[0] - scale * other[0]) ** 2, noise + (_MODEL_ERROR * level) ** 2)
    return float(terms[is_counted].sum()), int(is_counted.sum())
