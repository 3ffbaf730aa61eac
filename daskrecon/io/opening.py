"""A scan from a file and the user's options."""

from typing import Any

import numpy as np

from daskrecon.corrections.placement import PlacedImage, grid_affine
from daskrecon.errors import InputError
from daskrecon.geometry import GEOMETRIES, geometry_from_json
from daskrecon.geometry.base import Geometry
from daskrecon.geometry.collimator import PSF
from daskrecon.io import inputs
from daskrecon.io.corrections import (
    from_events,
    with_center,
    with_outline,
    with_scatter,
    with_transmission,
)
from daskrecon.io.formats.base import Reading
from daskrecon.io.options import ScanOptions
from daskrecon.scans.layers import LAYERS, computed
from daskrecon.scans.scan import Scan

_GEOMETRY = ("bin_size", "slice_size", "center", "psf", "modality", "size", "pixel_size", "circle")
_FACTS = ("kind", "mu_units", "energy", "calibration", "half_life", "duration", "origin")


class MissingAnglesError(InputError):
    pass


def open_scan(source: Any, **options: Any) -> Scan:
    """Open a scan lazily. Each option overrides what the file says; a misspelt one is refused.

    Parameters
    ----------
    source : path, URL of a store, array or Scan
    angles : "START:STOP", array_like or path
        In degrees. STOP is left out, and lies below START for a clockwise turn.
    axes : str
        The order of a bare array's axes, such as "bin,slice,view", and of all that is shaped
        like it.
    slices : "A:B" or (A, B)
        Keep only these.
    bin_size, slice_size, center, radius, psf, modality, size, pixel_size, circle
        As for `ParallelBeam`; `center` may be "auto".
    collimator : (hole diameter, hole length, intrinsic FWHM)
        In mm, in place of `psf`.
    geometry : Geometry or path
        The whole geometry, or a JSON file with it, in place of the file's own.
    kind, background, efficiency, blank, dark, mu_map, anatomy, truth, support, rois
        As for `Scan`; any array may be a path.
    mu_units, energy, calibration, half_life, duration, origin
        As for `Scan`.
    events : bool
        The source is a list of events for `histogram_events`, and `geometry` is its ring.
    transmission : array_like or path
        With `blank`, a PET scan's attenuation factors are the one over the other, after
        smoothing both by `transmission_fwhm` mm (2 bins by default).
    mu_outline : float
        Fill the body's outline with this attenuation per cm. The outline is where a first image
        exceeds `outline_threshold` (0.5) of its typical value.
    scatter : {"dew", "tew"}
        Add a scatter estimate to the background, from `lower_window` and `upper_window`.
        `window_widths`, `scatter_factor` and `scatter_fwhm` go to `estimate_scatter`.
    """
    scan, reading = inspect_scan(source, ScanOptions(**options))
    if reading.missing:
        raise InputError(reading.missing)
    return scan


def inspect_scan(source: Any, options: ScanOptions) -> tuple[Scan, Reading]:
    """The scan and how it was read. If the reading has `missing`, the counts are placeholders."""
    reading = inputs.read(source, options)
    if options.events:
        reading = from_events(reading, options)
    if reading.counts.ndim < 2:
        raise InputError(
            f"counts should be (view, slice, bin) or (view, bin), but are {reading.counts.shape}"
        )
    if not reading.axes_known and options.axes is None:
        axes = "view, bin" if reading.counts.ndim == 2 else "view, slice, bin"
        reading.assumed.append(f"the axes are taken to be {axes}; --axes overrides it")
    geometry = _geometry(reading, options)
    fields = _regridded(reading, geometry, options)
    if options.mu_map is not None:
        fields.pop("mu_units", None)
    if options.blank is not None and options.transmission is None:
        fields.pop("kind", None)
    given = options.given(*(name for name in LAYERS if name in ScanOptions.model_fields))
    fields |= {name: inputs.read_layer(name, value, options) for name, value in given.items()}
    blank = fields.pop("blank", None) if options.transmission is not None else None
    scan = Scan(reading.counts, geometry, **fields | options.given(*_FACTS))
    if not reading.missing:
        scan = with_center(with_transmission(scan, blank, options), reading, options)
        scan = with_outline(with_scatter(scan, reading, options), reading, options)
    scan.notes = tuple(reading.assumed)
    if options.slices is not None:
        scan = scan.select(*inputs.read_slices(options.slices, scan.slices))
    return scan, reading


def _regridded(reading: Reading, geometry: Geometry, options: ScanOptions) -> dict[str, Any]:
    """The file's keywords for `Scan`. If the user asks for another grid, its images follow."""
    fields = dict(reading.scan)
    images = [name for name in fields if name in LAYERS and LAYERS[name].space == "image"]
    if not images or not options.given("size", "pixel_size"):
        return fields
    before = _geometry(reading, options.replace(size=None, pixel_size=None))
    if before.grid == geometry.grid:
        return fields
    affine = grid_affine(before, options.origin or fields["origin"])
    shape = (
        reading.counts.shape[1] if reading.counts.ndim > len(geometry.sinogram_shape) else 1,
        *before.grid.shape,
    )

    def placed(values: Any) -> Any:
        if isinstance(values, dict):
            return {name: placed(mask) for name, mask in values.items()}
        return PlacedImage(np.broadcast_to(computed(values), shape), affine)

    fields |= {name: placed(fields[name]) for name in images}
    if "truth" in fields and fields["kind"] == "emission" and not fields["calibration"]:
        # Counts in a voxel grow with its area.
        factor = geometry.grid.pixel_area / before.grid.pixel_area
        fields["truth"] = PlacedImage(fields["truth"].values * factor, affine)
    return fields


def _geometry(reading: Reading, options: ScanOptions) -> Geometry:
    fields = {"name": "parallel"} | reading.geometry
    if options.geometry is not None:
        fields = inputs.read_geometry(options.geometry)
    given = {name: value for name, value in options.given(*_GEOMETRY).items() if value != "auto"}
    for name in given.keys() & {"size", "pixel_size"}:
        given[name] = given[name] * 2 if len(given[name]) == 1 else given[name]
    if options.angles is not None:
        given["angles"] = inputs.read_angles(options.angles, len(reading.counts))
    if options.radius is not None:
        given["radius"] = inputs.read_numbers(options.radius)
    if options.collimator is not None:
        if options.psf is not None or len(options.collimator) != 3:
            raise InputError("give either --psf or --collimator DIAMETER,LENGTH,INTRINSIC_FWHM")
        names = "hole_diameter", "hole_length", "intrinsic_fwhm"
        given["psf"] = PSF.from_collimator(**dict(zip(names, options.collimator, strict=True)))
    fields |= given
    known = GEOMETRIES[fields["name"]].model_fields if fields["name"] in GEOMETRIES else {}
    if "angles" in known and "angles" not in fields:
        raise MissingAnglesError(
            f"this {reading.format} input of shape {reading.counts.shape} does not say at which "
            "angles it was taken; pass --angles 0:180, 0:360 or a file, in degrees"
        )
    if "bins" in known:
        fields.setdefault("bins", reading.counts.shape[-2 if "time_bins" in known else -1])
    return geometry_from_json(fields)
