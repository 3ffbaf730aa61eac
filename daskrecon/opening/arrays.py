"""The arrays that go with the counts: the file's, and the user's over them."""

from typing import Any

import numpy as np

from daskrecon.corrections.placement import PlacedImage, at_its_own_bed, grid_affine
from daskrecon.data.blanks import has_sources
from daskrecon.data.frames import Stack, read_durations
from daskrecon.data.masks import check_frames, frame_of
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Reading
from daskrecon.files.exposures import NOUNS
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import computed
from daskrecon.models.layers import IMAGES, LAYERS
from daskrecon.opening import inputs
from daskrecon.opening.correction_sinograms import read_layer
from daskrecon.opening.flats import settle_flats
from daskrecon.opening.geometry import geometry_of
from daskrecon.opening.geometry.placing import doubt_bare_image
from daskrecon.opening.options import ScanOptions

_FACTS = "kind", "mu_units", "energy", "calibration", "origin"
# DICOM's other rescale types: densities, an atomic number, a concentration and a percentage.
_SPECTRAL_CT = ("od", "ed", "edw", "z_eff", "mgml", "pct")


def keywords_of(reading: Reading, geometry: Geometry, options: ScanOptions) -> dict[str, Any]:
    """Those of `Scan`. They become the reading's own."""
    if geometry.extent and options.transmission is not None:
        raise InputError(
            "--transmission is for scans whose rows are slices; pass a --mu-map, or as "
            "--efficiency the attenuation factors times each bin's normalization or pairs"
        )
    fields = _regridded(reading, geometry, options)
    if options.mu_map is not None:
        fields.pop("mu_units", None)
    if options.blank is not None and options.transmission is None:
        fields.pop("kind", None)
    if options.kind not in (None, "transmission"):
        fields = {name: value for name, value in fields.items() if name not in NOUNS}
    for name, value in options.given(*(n for n in LAYERS if n in ScanOptions.model_fields)).items():
        if name in NOUNS:
            fields[name] = inputs.read_exposures(name, value, options, reading)
        elif name in IMAGES:
            fields[name] = _image(name, value, geometry, reading, options)
        else:
            fields[name] = read_layer(name, value, options, reading, geometry)
    # With --transmission the counts are emission's; with several sources, a blank is by source.
    comparable = options.transmission is None and not has_sources(geometry)
    settle_flats(fields, reading, comparable=comparable)
    if options.transmission is not None:
        reading.transmission_blank = fields.pop("blank", None)
    fields |= _of_ct(fields.get("mu_map"), geometry, reading, options) | options.given(*_FACTS)
    fields.setdefault("kind", "emission" if fields.get("blank") is None else "transmission")
    reading.scan = fields
    return fields


def _image(
    name: str, value: Any, geometry: Geometry, reading: Reading, options: ScanOptions
) -> Any:
    own = frame_of(reading.identity)

    def checked(image: Any, name: str) -> Any:
        doubt_bare_image(name, image, geometry, reading)
        if name == "rois":
            check_frames(image, own)
        elif isinstance(image, PlacedImage) and own and image.frame_of_reference not in (None, own):
            warn(
                f"{name} has another frame of reference than the scan; check that they are "
                "registered"
            )
        is_placed = _has_position(reading) and options.origin is None
        return at_its_own_bed(image, name) if is_placed else image

    frames = len(reading.stack or ())
    if options.frame_durations is not None:
        frames = len(read_durations(options.frame_durations))
    return inputs.read_volume(name, value, frames, checked)


def _of_ct(
    mu_map: Any, geometry: Geometry, reading: Reading, options: ScanOptions
) -> dict[str, Any]:
    units = inputs.units_of(mu_map)
    if units == "hu" or (options.mu_units == "hu" and geometry.is_pet):
        return {"mu_units": "hu", "energy": options.energy or _energy(reading, geometry)}
    if units in _SPECTRAL_CT:
        raise InputError(
            f"the attenuation map should hold CT numbers, but holds {units.upper()}; give the "
            "series that is in HU"
        )
    ranges, energy = reading.window.ranges if reading.window else (), options.energy
    is_foreign = energy and ranges and not any(low <= energy <= high for low, high in ranges)
    if is_foreign and mu_map is not None and options.mu_units != "hu":
        reading.conflict(
            f"the window does not hold {energy:g} keV, but of one window only CT numbers are "
            "converted, and this map is used as it is; pass the CT, or a map for this window"
        )
    return {}


def _has_position(reading: Reading) -> bool:
    return reading.placement is not None and reading.placement.offset is not None


def _energy(reading: Reading, geometry: Geometry) -> float | None:
    """Of the photons, where the file tells it."""
    if geometry.is_pet:
        energy = 511.0
    elif reading.window and len(reading.window.ranges) == 1:
        energy = sum(reading.window.ranges[0]) / 2
    else:
        return None
    reading.assumed.append(f"CT numbers are converted for {energy:g} keV; --energy overrides it")
    return energy


def _regridded(reading: Reading, geometry: Geometry, options: ScanOptions) -> dict[str, Any]:
    """The file's keywords for `Scan`. If the user asks for another grid, its images follow."""
    fields = dict(reading.scan)
    images = [name for name in fields if name in IMAGES]
    changes = options.given("size", "pixel_size")
    # Where rows are slices, another slice size says how thick they are, and moves nothing.
    if geometry.extent and reading.geometry.keys() & {"rings", "positions", "rows"}:
        changes |= options.given("slice_size", "geometry")
    is_moved = geometry.extent and "origin" in fields and not _has_position(reading)
    if not changes or not (images or is_moved):
        return fields
    before = geometry_of(reading, options.replace(**dict.fromkeys(changes)))
    longer = _half_length(geometry) - _half_length(before)
    if (before.grid, before.voxel_size, longer) == (geometry.grid, geometry.voxel_size, 0):
        return fields
    x, y, z = fields["origin"]
    if longer:  # the scanner's middle stays where it is
        fields["origin"] = x, y, z + longer
    if not images:
        return fields
    x, y, z = options.origin or fields["origin"]
    affine = grid_affine(before, (x, y, z - longer))
    rows = reading.counts.shape[1] if reading.counts.ndim > len(geometry.sinogram_shape) else 1
    shape = (before.extent.slices if before.extent else rows, *before.grid.shape)

    def placed(values: Any, factor: float = 1) -> Any:
        if isinstance(values, Stack):
            return Stack(placed(each, factor) for each in values)
        if isinstance(values, dict):
            return {name: placed(mask) for name, mask in values.items()}
        values = computed(values) if factor == 1 else computed(values) * factor
        return PlacedImage(np.broadcast_to(values, shape), affine)

    # Counts in a voxel grow with its area.
    is_totals = (
        fields["kind"] == "emission" and geometry.voxels_hold_totals and not fields["calibration"]
    )
    growth = geometry.grid.pixel_area / before.grid.pixel_area if is_totals else 1
    return fields | {n: placed(fields[n], growth if n == "truth" else 1) for n in images}


def _half_length(geometry: Geometry) -> float:
    """Of a volume that is centered on its scanner."""
    return (geometry.extent.slices - 1) / 2 * geometry.voxel_size[0] if geometry.extent else 0.0
