"""Counts that do not look like what they are taken for. Stating the option overrides each check."""

import numpy as np

from daskrecon.arrays import Array, divide
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError
from daskrecon.lazy.arrays import computed

_SAMPLED_VALUES = 1 << 24
_SHORTEST_AXIS = 16
# No detector sees through more: one photon in 500 million passes.
_LARGEST_INTEGRAL = 20.0


def _middle(scan: Scan) -> dict[str, Array]:
    """As many slices about the middle as are quick to read."""
    counts = scan.layers["counts"]
    half = max(1, _SAMPLED_VALUES * scan.slices // counts.size // 2)
    part = scan.select(max(0, scan.slices // 2 - half), min(scan.slices, scan.slices // 2 + half))
    names = part.layers.keys() & {"counts", "blank"}
    return {name: computed(part.layers[name]).astype(np.float32) for name in names}


def check_counts(scan: Scan, *, kind: bool, axes: bool) -> None:
    """`kind` and `axes` say which of the two were assumed, and not stated."""
    shape = scan.layers["counts"].shape
    if not (kind or axes) or len(shape) != 3 or shape[2] < _SHORTEST_AXIS:
        return
    layers = _middle(scan)
    if not np.isfinite(layers["counts"]).all() or layers.get("blank", np.ones(1)).ndim > 3:
        return
    if axes and shape[0] >= _SHORTEST_AXIS:
        _check_axes(layers["counts"], scan.facts.flat)
    if kind:
        _check_kind(scan.kind, layers["counts"], layers.get("blank"))


def _check_axes(counts: Array, flat: bool) -> None:
    """Every view sees the whole object, so the views' totals vary less than any others."""
    totals = (counts.sum(axis=others, dtype=np.float64) for others in ((1, 2), (0, 2), (0, 1)))
    views, slices, bins = (float(divide(each.std(), np.abs(each).mean())) for each in totals)
    if views > max(0.02, 3 * bins):
        likely = "bin,view" if flat else "bin,slice,view"
    elif counts.shape[1] >= _SHORTEST_AXIS and views > max(0.5, 10 * slices):
        likely = "slice,view,bin"
    else:
        return
    raise InputError(
        f"the first axis is taken for the views, but its totals vary by {views:.0%}, and those "
        f"along another far less; name the order, which looks like --axes {likely}"
    )


def _check_kind(kind: str, counts: Array, blank: Array | None) -> None:
    profile = counts.mean(axis=(0, 1))
    if blank is not None:
        profile = divide(profile, np.broadcast_to(blank.mean(axis=(0, 1)), profile.shape))
    rim = max(1, len(profile) // 32)
    edges = max(profile[:rim].mean(), profile[-rim:].mean())
    inside = profile[len(profile) // 4 : -len(profile) // 4]
    small = counts.max() < _LARGEST_INTEGRAL and (counts % 1 != 0).any()
    # Air gives integrals that scatter about zero, where a beam would be at its brightest.
    if small and (
        edges < inside.max() / 5 if kind == "transmission" else np.mean(counts < 0) > 0.02
    ):
        raise InputError(
            f"the values should be {kind} counts, but run from {counts.min():.3g} to "
            f"{counts.max():.3g} and look already logged; pass --kind line-integrals and no "
            f"--blank, or --kind {kind} if they are counts"
        )
    # Chance alone puts a few stray photons at both edges.
    by_chance = float((counts % 1 == 0).all())
    if kind == "emission" and min(profile[:rim].mean(), profile[-rim:].mean()) > max(
        1.2 * inside.mean(), 0.8 * profile.max(), by_chance
    ):
        raise InputError(
            "the values are taken for emission counts, but are highest at both edges, like a "
            "transmission scan's; pass --blank (1 if they are already divided by it), or --kind "
            "emission if they are"
        )
