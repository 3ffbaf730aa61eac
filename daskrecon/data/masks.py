"""Regions as masks on a grid, from an image of labels or from masks by name."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from daskrecon.corrections.placement import NamedMasks, OutsideError
from daskrecon.errors import InputError, warn
from daskrecon.lazy.arrays import computed

_MOST_LABELS = 256


def masks_of(rois: Any, on_grid: Callable[[Any], Any]) -> dict[str, Any]:
    if isinstance(rois, NamedMasks):
        return _those_in_view(rois, on_grid)
    if not isinstance(rois, Mapping):
        labels = on_grid(rois)
        values = [value for value in computed(np.unique(labels)).tolist() if value != 0]
        if len(values) > _MOST_LABELS or not all(float(v).is_integer() for v in values):
            raise InputError(
                f"rois should hold up to {_MOST_LABELS} whole-number labels, but holds "
                f"{len(values)} values from {min(values):g} to {max(values):g}"
            )
        rois = {str(int(value)): labels == value for value in values}
    masks = {str(name): on_grid(mask) > 0 for name, mask in rois.items()}
    if not masks or any(not mask.any() for mask in masks.values()):
        empty = [name for name, mask in masks.items() if not mask.any()]
        raise InputError(f"every region should hold a voxel, but {empty or 'all'} hold none")
    return masks


def _those_in_view(rois: NamedMasks, on_grid: Callable[[Any], Any]) -> dict[str, Any]:
    """A file's regions were drawn on another image, which may reach further or be finer."""
    masks = {}
    for name, mask in rois.items():
        try:
            masks[name] = on_grid(mask) > 0
        except OutsideError:
            continue
    masks = {name: mask for name, mask in masks.items() if mask.any()}
    if not masks:
        raise InputError(
            f"none of the {len(rois)} regions holds a voxel of the image; see whether they are of "
            "this study, or pass the scan's --origin"
        )
    if lost := [name for name in rois if name not in masks]:
        warn(f"the regions {lost!s:.200} hold no voxel of the image, and are left out")
    return masks
