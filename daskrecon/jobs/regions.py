"""A table of a result's regions: their volumes and their activity, with error bars."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daskrecon.analysis.posterior import summarize_posterior
from daskrecon.arrays import Array
from daskrecon.corrections.placement import PlacedImage, as_placed, extent, resample
from daskrecon.corrections.regions import Region, VoxelGrid
from daskrecon.data.images import Images
from daskrecon.data.masks import as_mask, voxels_by_name
from daskrecon.data.result import Result
from daskrecon.data.scan import Scan
from daskrecon.data.shapes import fit_image
from daskrecon.data.study import Study
from daskrecon.data.table import Row, Table
from daskrecon.errors import InputError, warn
from daskrecon.files.dicom.image import DicomImage
from daskrecon.files.image_frames import BareImage
from daskrecon.jobs.reconstruct import reconstruct
from daskrecon.jobs.replicate import replicate
from daskrecon.lazy.arrays import as_array, computed
from daskrecon.opening.inputs import is_path, read_frames, read_regions
from daskrecon.stores.input_files import remembers_inputs

# A region's mean in a study or a chain, beside that of the image, if it is the same region.
_SAME_REGION = 1e-3
# How far that of the same scan may move with the plan, as a share of the largest mean.
_SAME_SCAN = 0.02
_OUR_AXES = (0, 0, 1), (0, 1, 0), (-1, 0, 0)
_TOTALS = {"Bq/mL": "Bq", "counts per view": "counts per view", "emissions": "emissions"}


class _Volume(NamedTuple):
    image: PlacedImage
    labels: Row  # which frame it is
    source: Images | None = None


@remembers_inputs
def measure_regions(
    result: Any,
    rois: Any,
    *,
    scan: Scan | None = None,
    replicates: int = 100,
    seed: int = 0,
    **options: Any,
) -> Table:
    """A row for each region and frame: its volume, mean, maximum and total.

    "std" is the standard deviation of the mean, and "total_std" that of the total. They are known
    for the regions that a study or `MMSE` was given, or else from `scan`. "voxel_std" is the RMS
    of the voxels' own, where the result has those.

    Parameters
    ----------
    result : Result, Study, or the path of a store or an image
    rois : path, array_like or mapping
        An image of labels, masks by name, a DICOM segmentation or an RT structure set. A voxel
        belongs to a region if its center does. If those miss the volume of a DICOM region, it
        gets the voxels that it covers most, as many as make up its volume.
    scan : Scan, optional
        The one that `result` was made from. It is resampled `replicates` times with this `seed`,
        and reconstructed by the result's method.
    **options
        Where that runs, as for `reconstruct`.
    """
    volumes = list(_volumes(read_frames(result)))
    regions = read_regions(rois)
    if scan is None and options:
        raise InputError(f"{', '.join(options)} is for resampling, and needs the scan")
    if is_path(result):
        affine = _affine_for(volumes[0].image, regions)
        volumes = [each._replace(image=replace(each.image, affine=affine)) for each in volumes]
    image = volumes[0].image
    grid = VoxelGrid(image.affine, image.values.shape, image.frame_of_reference)
    if isinstance(image, DicomImage):
        grid = grid._replace(series=image.series, positions=image.positions)
    voxels = voxels_by_name(regions, grid, functools.partial(_on_grid, image))
    scans = [None] * len(volumes) if scan is None else _its_frames(scan, volumes)
    rows = []
    for volume, frame in zip(volumes, scans, strict=True):
        own, source = _rows(volume, voxels), volume.source
        if frame is not None and source is not None:
            asked: dict[str, Any] = {
                "replicates": replicates,
                "seed": seed,
                "rois": {name: as_mask(each, grid.shape) for name, each in voxels.items()},
                "check": False,
            }
            if isinstance(source, Result):
                _doubt_scan(frame, volume, voxels, options)
            study = replicate(frame, source.method, **asked | options)
            deviations = {name: each["std"] for name, each in study.roi_statistics.items()}
        else:
            deviations = _own_deviations(source, own)
        rows += [_with_deviation(row, deviations) for row in own]
    return Table(rows)


def _volumes(result: Any) -> Iterator[_Volume]:
    if isinstance(result, list):
        for at, image in enumerate(result):
            times = image.times if isinstance(image, DicomImage) else None
            yield _Volume(image, _labels(at, times) if len(result) > 1 else {})
    elif isinstance(result, Images) and (frames := result.frames):
        for at in range(frames.count):
            labels = _labels(frames.first + at, frames.times[at] if frames.times else None)
            yield next(_volumes(result.frame(at)))._replace(labels=labels)
    elif isinstance(result, Images):
        if not result.geometry.in_mm:
            raise InputError(
                "a region's volume needs the voxels' size; reconstruct with --bin-size"
            )
        placed = result.placed()
        yield _Volume(replace(placed, units=result.units), {}, result)
    elif placed_image := as_placed(result):
        yield _Volume(placed_image, {})
    else:
        raise InputError("expected a result, or an image with its position such as NIfTI")


def _labels(frame: int, times: tuple[float, float] | None) -> Row:
    return {"frame": frame} | ({"start_s": times[0], "duration_s": times[1]} if times else {})


def _affine_for(image: PlacedImage, regions: Any) -> Array:
    """Where a file's image is taken to lie, if it or the regions do not say."""
    given = [*regions.values()] if isinstance(regions, Mapping) else [regions]
    placed = [each for each in given if isinstance(each, Region) or as_placed(each)]
    is_bare = isinstance(image, BareImage)
    is_ours = is_bare or np.array_equal(np.sign(image.affine[:3, :3].round(6)), _OUR_AXES)
    if not is_ours and len(placed) < len(given):
        raise InputError(
            "the regions are an array with no position, and this file has its axes in another "
            "order than (slice, y, x); give them as NIfTI, or measure a .zarr result"
        )
    if not placed or not image.floating:
        return image.affine
    if is_bare and (labels := as_placed(placed[0])):
        affine, shape = _in_our_order(labels)
        # An unknown size is NaN, and differs from none.
        differs = np.abs(affine[:3, :3] - image.affine[:3, :3]) > 1e-3
        if shape == image.values.shape and not differs.any():
            warn("the image does not say where it lies, and is taken to be on the regions' grid")
            return affine
    if np.isnan(image.affine).any():
        raise InputError(
            "the regions have a position, but the image has neither that nor a voxel size; give "
            "labels on its grid, or measure a .zarr, NIfTI or DICOM result"
        )
    warn(
        f"the image does not say where it lies, and is taken to cover "
        f"{extent(image.affine, image.values.shape)} (LPS, mm); if its scan had an origin, measure "
        "a .zarr, NIfTI or DICOM result"
    )
    return image.affine


def _in_our_order(image: PlacedImage) -> tuple[Array, tuple[int, ...]]:
    """The affine and the shape that it has as (slice, y, x)."""
    from nibabel.orientations import inv_ornt_aff, io_orientation, ornt_transform

    ours = np.eye(4)
    ours[:3, :3] = _OUR_AXES
    turn = ornt_transform(io_orientation(image.affine), io_orientation(ours))
    shape = tuple(image.values.shape[axis] for axis in np.argsort(turn[:, 0]))
    return image.affine @ inv_ornt_aff(turn, image.values.shape), shape


def _on_grid(image: PlacedImage, mask: Any) -> Any:
    if placed := as_placed(mask):
        return resample(placed, image.affine, image.values.shape, "rois", labels=True)
    return fit_image(as_array(mask, "rois"), "rois", image.values.shape)


def _its_frames(scan: Scan, volumes: list[_Volume]) -> list[Any]:
    if (source := volumes[0].source) is None:
        raise InputError("resampling needs the result's method, which only a .zarr store has")
    frames = scan.each_frame() if isinstance(scan, Scan) else []
    for frame, volume in zip(frames, volumes, strict=False):
        assert volume.source is not None
        # A result's frame keeps the whole scan's record of its timing.
        if not volume.source.is_of(frame.changed(facts=scan.facts.replace(frames=None))):
            frames = []
    if len(frames) != len(volumes):
        raise InputError(
            f"the scan should be the one that this {source.method.name} result was made from, but "
            "its geometry, units or frames differ; open it with the same options"
        )
    return frames


def _doubt_scan(
    scan: Scan, volume: _Volume, voxels: Mapping[str, Array], options: dict[str, Any]
) -> None:
    assert volume.source is not None
    options = {**options, "check": False}
    again = reconstruct(scan, volume.source.method, **options).placed()
    own, other = (
        np.array([values.flat[each].mean() for each in voxels.values()])
        for values in (computed(volume.image.values), computed(again.values))
    )
    if (apart := np.abs(other - own).max()) > _SAME_SCAN * np.abs(own).max():
        warn(
            f"this scan gives means that are up to {apart:.3g} {volume.image.units} from the "
            "result's, so its deviations are those of another image; open it with the same "
            "corrections"
        )


def _rows(volume: _Volume, voxels: Mapping[str, Array]) -> list[Row]:
    image, source, rows = volume.image, volume.source, []
    steps, units = image.affine[:3, :3], image.units or "unknown"
    milliliters = abs(np.cross(steps[0], steps[1]) @ steps[2]) / 1000
    held = computed(image.values).ravel()
    holds_totals = units in _TOTALS and units != "Bq/mL"
    std = source.std if isinstance(source, Result | Study) else None
    for name, own in voxels.items():
        values = held[own].astype(np.float64)
        row = {"region": name, **volume.labels, "voxels": len(values)}
        row |= {"volume_ml": len(values) * milliliters, "mean": values.mean(), "max": values.max()}
        row |= {"units": units, "total": values.sum() * (1 if holds_totals else milliliters)}
        row["total_units"] = _TOTALS.get(units, f"{units} x mL")
        if std is not None:
            row["voxel_std"] = math.sqrt(np.square(std.flat[own], dtype=float).mean())
        if math.isnan(milliliters):
            row |= dict.fromkeys(["volume_ml"] if holds_totals else ["volume_ml", "total"])
        row |= {key: each.item() for key, each in row.items() if isinstance(each, np.generic)}
        rows.append(row)
    return rows


def _own_deviations(source: Images | None, rows: list[Row]) -> dict[str, Any]:
    known: Mapping[str, Mapping[str, Any]] = {}
    if isinstance(source, Study):
        known = source.roi_statistics
    elif isinstance(source, Result) and "rhat" in source.history:
        known = summarize_posterior(source)["regions"]
    means = {row["region"]: row["mean"] for row in rows}
    found = {name: each for name, each in known.items() if name in means}
    if others := [
        n
        for n, each in found.items()
        if not math.isclose(each["mean"], means[n], rel_tol=_SAME_REGION)
    ]:
        warn(
            f"the result's regions {others!s:.100} are others of the same name; pass its own --rois"
        )
    return {name: each["std"] for name, each in found.items() if name not in others}


def _with_deviation(row: Row, deviations: Mapping[str, Any]) -> Row:
    if not deviations:
        return row
    if (std := deviations.get(row["region"])) is None:
        return row | {"std": None, "total_std": None}
    each = 1 if row["total_units"] == row["units"] else row["volume_ml"] / row["voxels"]
    return row | {"std": float(std), "total_std": float(std) * row["voxels"] * each}
