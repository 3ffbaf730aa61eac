"""A scan's geometry: the file's, and the user's options over it."""

from typing import Any

import numpy as np

from daskrecon.errors import InputError
from daskrecon.files.base import Reading
from daskrecon.files.options import ReadOptions
from daskrecon.geometry.base import Geometry
from daskrecon.opening import inputs
from daskrecon.scanners import CONVERGING, GEOMETRIES, PAIRS, geometry_from_json
from daskrecon.scanners.parallel.collimator import PSF

_GRID = "slice_size", "size", "pixel_size", "circle"
_GEOMETRY = "bin_size", "center", "psf", "psf_fwhm", "modality", *_GRID
_TURNED = "feet_first", "prone", "axes"
_OF_A_FOCUS = "source_distance", "detector_distance", "row_center", "hole_diameter"


class MissingAnglesError(InputError):
    pass


def geometry_of(reading: Reading, options: ReadOptions) -> Geometry:
    fields, given = _stated(reading, options), _given(reading, options)
    _check_pet_options(fields["name"], reading, options)
    if fields["name"] in PAIRS and options.modality == "pet":
        del given["modality"]
    fields |= given
    if fields["name"] in CONVERGING:
        fields = _with_focus(fields, reading, options)
    if reading.events:
        return geometry_from_json(fields)
    known = GEOMETRIES[fields["name"]].model_fields if fields["name"] in GEOMETRIES else {}
    if "angles" in known and "angles" not in fields:
        raise MissingAnglesError(
            f"this {reading.format} input of shape {reading.counts.shape} does not say at which "
            "angles it was taken; pass --angles 0:180, 0:360 or a file, in degrees"
        )
    if fields["name"] == "cylinder":
        fields.setdefault("bins", reading.counts.shape[min(2, reading.counts.ndim - 1)])
    elif "bins" in known:
        fields.setdefault("bins", reading.counts.shape[-2 if "time_bins" in known else -1])
    geometry = geometry_from_json(fields)
    return geometry.uncoupled() if options.axial_blur is False else geometry


def _stated(reading: Reading, options: ReadOptions) -> dict[str, Any]:
    """By the file, or by a whole geometry in its place."""
    fields = {"name": "parallel"} | reading.geometry
    if options.geometry is not None:
        fields = inputs.read_geometry(options.geometry)
        fields = reading.geometry | fields if inputs.is_bare_name(options.geometry) else fields
        if fields["name"] == reading.geometry.get("name") in PAIRS and not fields.get("axes"):
            # A scan that is opened again has been turned already.
            fields = fields | {n: own for n in _TURNED if (own := reading.geometry.get(n))}
    is_respanned = reading.events and options.span
    return {name: fields[name] for name in fields if name != "segments" or not is_respanned}


def _given(reading: Reading, options: ReadOptions) -> dict[str, Any]:
    given = {name: value for name, value in options.given(*_GEOMETRY).items() if value != "auto"}
    for name in given.keys() & {"size", "pixel_size"}:
        given[name] = given[name] * 2 if len(given[name]) == 1 else given[name]
    if reading.events and options.angles is not None:
        raise InputError("a list's crystals give its angles; leave out --angles")
    if reading.events:
        given |= options.given("span", "mashing")
    if inputs.is_range(options.angles) and len(reading.counts) == 1:
        raise InputError(
            f"the angles {options.angles} should be those of several views, but the counts have "
            f"shape {reading.counts.shape}, which is one; save them with a line for each view, or "
            "name their order with --axes"
        )
    if options.angles is not None:
        given["angles"] = inputs.read_angles(options.angles, len(reading.counts))
    if options.radius is not None:
        given["radius"] = inputs.read_numbers(options.radius, "radius")
    if options.collimator is not None:
        if options.psf is not None or len(options.collimator) != 3:
            raise InputError("give either --psf or --collimator DIAMETER,LENGTH,INTRINSIC_FWHM")
        names = "hole_diameter", "hole_length", "intrinsic_fwhm"
        given["psf"] = PSF.from_collimator(**dict(zip(names, options.collimator, strict=True)))
    return given | options.given(*_OF_A_FOCUS)


def _check_pet_options(name: str, reading: Reading, options: ReadOptions) -> None:
    if options.fully_3d and name not in PAIRS:
        raise InputError(
            f"--fully-3d is for a PET sinogram in Interfile, or a cylinder in --geometry, but this "
            f"{reading.format} input has a {name} geometry; leave it out"
        )
    if reading.events and name not in PAIRS:
        raise InputError(
            f"this {reading.format} input is a list, whose scanner should be a cylinder or a table "
            "of crystals; pass it as --geometry FILE"
        )
    if options.fully_3d is False and name in PAIRS and options.geometry is None:
        raise InputError(
            f"this {reading.format} input is 3-D, and is not rebinned; leave out --no-fully-3d"
        )
    if options.psf_fwhm is not None and name not in PAIRS:
        raise InputError("--psf-fwhm is for 3-D PET, with --fully-3d; a camera's blur is --psf")


def _with_focus(fields: dict[str, Any], reading: Reading, options: ReadOptions) -> dict[str, Any]:
    """The fields of a converging geometry, from those that a file has for a parallel one."""
    fields, name = dict(fields), fields["name"]
    is_parallel = "source_distance" not in reading.geometry and inputs.is_bare_name(
        options.geometry
    )
    if name != "fan":
        fields.setdefault("rows", reading.counts.shape[1] if reading.counts.ndim > 2 else 1)
        if is_parallel and options.slice_size is None:
            fields["row_size"] = fields.pop("slice_size", None)
    if is_parallel and fields.get("modality") == "spect":
        del fields["modality"]
    radius = fields.pop("radius", None)
    if radius is not None and options.detector_distance is None:
        sets_distance = options.radius is not None or "detector_distance" not in fields
        # A file's radius runs to the collimator's face, where a pinhole lies.
        is_to_hole = name == "pinhole" and sets_distance
        distances = np.ravel(radius) + is_to_hole * fields.get("source_distance", 0)
        if sets_distance:
            fields["detector_distance"] = float(distances.mean())
        fields["radius"] = (
            distances if np.ptp(distances) or distances[0] != fields["detector_distance"] else None
        )
    for needed in "bin_size", "source_distance", "detector_distance":
        if fields.get(needed) is None:
            raise InputError(f"a {name} geometry needs --{needed.replace('_', '-')}, in mm")
    return fields
