"""How the arrays that a user gives are made to fit a scan."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from daskrecon.corrections.attenuation import MuUnits, to_per_cm
from daskrecon.corrections.placement import (
    Scanner,
    ScannerOrigin,
    as_placed,
    in_patient,
    likely_scanner,
    resample,
    scanner_for,
)
from daskrecon.data.blanks import fit_blanks, has_sources
from daskrecon.data.frames import Stack, by_frame
from daskrecon.data.masks import masks_of
from daskrecon.data.measurement import ROLES
from daskrecon.data.shapes import fit_image, fit_sinogram
from daskrecon.errors import InputError
from daskrecon.lazy.arrays import as_array, part_of
from daskrecon.models.layers import LAYERS

if TYPE_CHECKING:
    from daskrecon.data.scan import Scan

AnyScan = TypeVar("AnyScan", bound="Scan")


def with_layer(scan: AnyScan, name: str, values: Any) -> AnyScan:
    """An efficiency or a background takes the place of all the terms in that role."""
    if name == "rois":
        masks = masks_of(values, scan, lambda mask: _on_grid(scan, mask, name))
        images = scan.images | {name: np.stack(np.broadcast_arrays(*masks.values()), axis=-1)}
        return scan.changed(images=images, facts=scan.facts.replace(roi_names=tuple(masks)))
    is_image, stack = LAYERS[name].space == "image", _frames_in(scan, name, values)
    fit = functools.partial(_on_grid if is_image else _as_sinogram, scan, name=name)
    images = {other: each for other, each in scan.images.items() if other != name}
    fitted = [*map(fit, stack)] if stack else [fit(values)] * len(scan.by_frame)
    if is_image and not stack:
        images[name] = fitted[0]
    measurements = []
    for whole, beds in zip(fitted, scan.by_frame, strict=True):
        for bed in beds:
            is_cut = not is_image and len(beds) > 1 and len(whole) > 1
            own = part_of(whole, 0, bed.views) if is_cut else whole
            arrays = {other: each for other, each in bed.arrays.items() if other != name}
            measurements.append(
                bed.with_term(name, name, own)
                if name in ROLES
                else bed.replace(arrays=arrays if name in images else arrays | {name: own})
            )
    return scan.changed(images=images, measurements=tuple(measurements))


def _frames_in(scan: "Scan", name: str, values: Any) -> Stack | None:
    frames, axes = scan.facts.frames, len(scan.geometry.sinogram_shape) + 1
    stack = values if isinstance(values, Stack) else None
    if frames and not stack and LAYERS[name].space == "image":
        is_list = isinstance(values, list | tuple) and all(map(as_placed, values))
        stack = (
            Stack(values) if is_list else None if as_placed(values) else by_frame(values, name, 3)
        )
    elif frames and not stack and name not in ("blank", "dark"):
        stack = by_frame(values, name, axes)
    if stack and len(stack) != (count := frames.count if frames else 0):
        raise InputError(f"{name} should have the scan's {count} frames, not {len(stack)}")
    return stack


def _as_sinogram(scan: "Scan", values: Any, name: str) -> Any:
    values, (views, *rest) = as_array(values, name), scan.geometry.sinogram_shape
    if name == "blank" and has_sources(scan.geometry):
        return fit_blanks(values, scan.geometry, scan.rows)
    return fit_sinogram(values, name, (views, scan.rows, *rest), scan.facts.flat)


def per_cm(scan: "Scan", mu_map: Any, units: MuUnits | None, energy: float | None) -> Any:
    if mu_map is None:
        return None
    if stack := _frames_in(scan, "mu_map", mu_map):
        return Stack(per_cm(scan.frame(0), each, units, energy) for each in stack)
    placed = as_placed(mu_map)
    values = as_array(mu_map if placed is None else placed.values, "mu_map")
    values = to_per_cm(values, units, energy, scan.geometry.in_mm) if values.ndim else values
    return values if placed is None else dataclasses.replace(placed, values=values)


def _length(scan: "Scan") -> float:
    return (scan.slices - 1) * scan.geometry.voxel_size[0]


def scanner_at(scan: "Scan", origin: Any) -> Scanner | None:
    """Where it lies in the patient, if that is known."""
    middle, pet = np.subtract(origin, (0, 0, _length(scan) / 2)), scan.geometry.pet_3d
    if pet and pet.is_oriented:
        return Scanner(pet.orientation, middle)
    return scanner_for(origin.position, middle) if isinstance(origin, ScannerOrigin) else None


def _on_grid(scan: "Scan", image: Any, name: str) -> Any:
    geometry, full = scan.geometry, (scan.slices, *scan.geometry.grid.shape)
    if not (placed := as_placed(image)):
        return fit_image(as_array(image, name), name, full)
    if placed.in_scanner is not None:
        is_pet, scanner = (
            geometry.is_pet,
            scanner_at(scan, scan.facts.origin) or scan.scanner,
        )
        scanner = scanner or likely_scanner(placed, geometry, _length(scan), is_pet, name)
        placed = in_patient(placed, scanner, name) if is_pet else placed
    return resample(placed, scan.affine, full, name, labels=LAYERS[name].labels)


def check_kind(scan: "Scan") -> None:
    facts, held = scan.facts, {*scan.images, *scan.measurements[0].arrays}
    foreign = {
        "emission": {"blank", "dark"},
        "transmission": {"mu_map", "calibration", "half_life"},
        "line-integrals": {"blank", "dark", "mu_map", "calibration", "half_life"},
    }[scan.kind]
    if unused := foreign & {*held, *facts.to_json()}:
        raise InputError(
            f"a scan of kind {scan.kind} has no use for {' or '.join(sorted(unused))}; leave "
            "that out, or correct --kind"
        )
    if scan.kind != "emission" and scan.geometry.pet_3d:
        raise InputError(
            f"a {scan.geometry.name} geometry takes emission scans, not {scan.kind}; correct "
            "--kind, or leave out --fully-3d to have a sinogram rebinned"
        )
    if scan.kind == "transmission" and "blank" not in held:
        raise InputError(
            "a transmission scan needs the counts without an object; pass --blank, or --kind "
            "line-integrals if its values are logged already"
        )
    if "dark" in held and has_sources(scan.geometry):
        raise InputError(
            "with several sources, take the dark counts off each blank, and give them as "
            "background instead"
        )
    if facts.calibration and not scan.geometry.in_mm:
        raise InputError("Bq/mL needs the size of the voxels; pass --bin-size in mm")
    is_uneven = facts.frames and (has_sources(scan.geometry) or np.ptp(facts.frames.exposures))
    if scan.kind != "emission" and is_uneven:
        raise InputError(f"frames of {scan.kind} should be equally long, with one source")
