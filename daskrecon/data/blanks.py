"""Blank scans where there are several sources."""

from typing import Any

from daskrecon.arrays import divide, plain
from daskrecon.data.shapes import fit_sinogram
from daskrecon.errors import InputError
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import computed


def has_sources(geometry: Geometry) -> bool:
    return geometry.sources > 1 or geometry.source_profile is not None


def fit_blanks(blank: Any, geometry: Geometry, slices: int) -> Any:
    """(view, slice, bin, source), where the first two may have length one."""
    views, bins = geometry.sinogram_shape
    full, profile = (views, slices, bins, geometry.sources), geometry.source_profile
    if blank.shape == full[2:] or blank.ndim == 4:
        blank = blank.reshape((1, 1, *full[2:])) if blank.ndim == 2 else blank
        if blank.shape[2:] != full[2:] or any(
            n not in (1, m) for n, m in zip(blank.shape, full, strict=True)
        ):
            raise InputError(
                f"blanks by source should have shape {full} or {full[2:]}, but have {blank.shape}"
            )
        if profile is not None and computed((blank * (profile == 0)).any()):
            raise InputError(
                "a blank has counts in a bin that its source does not light; widen the geometry's "
                "collimation to cover it"
            )
        return blank
    if profile is None:
        raise InputError(
            f"each of the {geometry.sources} sources needs its own blank, in shape {full} or "
            f"{full[2:]}, but the blank has shape {blank.shape}"
        )
    shares = profile if blank.ndim == 0 else divide(profile, profile.sum(axis=1, keepdims=True))
    return fit_sinogram(blank, "blank", full[:3], False)[..., None] * plain(shares)
