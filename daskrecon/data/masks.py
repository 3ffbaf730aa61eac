"""Regions on a grid, from an image of labels, from masks by name or from outlines."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from daskrecon.arrays import Array
from daskrecon.corrections.regions import Regions, VoxelGrid, voxels_of, with_thickness
from daskrecon.errors import InputError, warn
from daskrecon.lazy.arrays import computed

_MOST_LABELS = 256

# Gives an image or an array on the grid, where one slice may stand for all.
OnGrid = Callable[[Any], Any]


def masks_of(rois: Any, scan: Any, on_grid: OnGrid) -> dict[str, Any]:
    """A mask for each region, on a scan's grid."""
    shape = scan.slices, *scan.geometry.grid.shape
    grid = VoxelGrid(scan.affine, shape, frame_of(scan.identity))
    if isinstance(rois, Regions):
        found = voxels_by_name(rois, grid, on_grid)
        return {name: as_mask(voxels, shape) for name, voxels in found.items()}
    check_frames(rois, grid.frame_of_reference)
    if isinstance(rois, Mapping):
        masks = {str(name): on_grid(mask) > 0 for name, mask in rois.items()}
    else:
        labels = on_grid(rois)
        masks = {name: labels == value for name, value in _named(np.unique(labels)).items()}
    _refuse_empty({name: mask.any() for name, mask in masks.items()})
    return masks


def voxels_by_name(rois: Any, grid: VoxelGrid, on_grid: OnGrid) -> dict[str, Array]:
    """The flat indices of each region's voxels, which take memory by its size alone."""

    def whole(image: Any) -> Array:
        return np.broadcast_to(computed(on_grid(image)), grid.shape)

    check_frames(rois, grid.frame_of_reference)
    if isinstance(rois, Regions):
        return _those_in_view(rois, grid)
    if isinstance(rois, Mapping):
        found = {str(name): np.flatnonzero(whole(mask) > 0) for name, mask in rois.items()}
    else:
        voxels = np.flatnonzero(labels := whole(rois))
        voxels = voxels[np.argsort(labels.flat[voxels], kind="stable")]
        values, starts = np.unique(labels.flat[voxels], return_index=True)
        found = dict(zip(_named(values), np.split(voxels, starts[1:]), strict=False))
    _refuse_empty({name: len(each) for name, each in found.items()})
    return found


def as_mask(voxels: Array, shape: tuple[int, ...]) -> Array:
    mask = np.zeros(shape, bool)
    mask.flat[voxels] = True
    return mask


def frame_of(identity: Any) -> str | None:
    """The Frame of Reference UID of a scan from DICOM."""
    return identity.elements.get("FrameOfReferenceUID") if identity else None


def check_frames(rois: Any, own: str | None) -> None:
    """Warns of regions whose frame of reference is known, and is not this one."""
    named = rois if isinstance(rois, Mapping) else {"labels": rois}
    frames = {name: getattr(each, "frame_of_reference", None) for name, each in named.items()}
    if others := [name for name, frame in frames.items() if own and frame and frame != own]:
        warn(
            f"the regions {others!s:.200} have another frame of reference than the image, and may "
            "be of another study; check that they are registered"
        )


def _named(distinct: Any) -> dict[str, Any]:
    values = [value for value in computed(distinct).tolist() if value != 0]
    if len(values) > _MOST_LABELS or not all(float(v).is_integer() for v in values):
        raise InputError(
            f"rois should hold up to {_MOST_LABELS} whole-number labels, but holds "
            f"{len(values)} values from {min(values):g} to {max(values):g}"
        )
    return {str(int(value)): value for value in values}


def _refuse_empty(holds: Mapping[str, Any]) -> None:
    if (empty := [name for name, some in holds.items() if not some]) or not holds:
        raise InputError(f"every region should hold a voxel, but {empty or 'all'} hold none")


def _those_in_view(rois: Regions, grid: VoxelGrid) -> dict[str, Array]:
    """A file's regions were drawn on another image, which may reach further or be finer."""
    if not np.isfinite(grid.affine).all() or abs(np.linalg.det(grid.affine)) < 1e-30:
        raise InputError(
            "the image's affine should place it, but is singular or NaN; export it again"
        )
    found: dict[str, Array] = {}
    doubts: dict[str, list[str]] = {}
    for name, drawn in rois.items():
        region = with_thickness(drawn, grid)
        if len(voxels := voxels_of(region, grid)):
            found[name] = voxels
            if region.doubt:
                doubts.setdefault(region.doubt, []).append(name)
    if not found:
        raise InputError(
            f"none of the {len(rois)} regions holds a voxel of the image; see whether they are of "
            "this study, or pass the scan's --origin"
        )
    for doubt, names in doubts.items():
        warn(f"the regions {names!s:.200} {doubt}; check their volumes")
    if lost := [name for name in rois if name not in found]:
        warn(f"the regions {lost!s:.200} hold no voxel of the image, and are left out")
    return found
