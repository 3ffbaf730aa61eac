"""A scan from a file and the user's options."""

from typing import Any

import numpy as np

from daskrecon.corrections.placement import PlacedImage, at_its_own_bed, grid_affine
from daskrecon.data.blanks import has_sources
from daskrecon.data.masks import check_frames, frame_of
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Reading
from daskrecon.files.exposures import NOUNS
from daskrecon.files.options import ScanOptions
from daskrecon.geometry.base import Geometry
from daskrecon.lazy.arrays import computed
from daskrecon.models.layers import CORRECTIONS, LAYERS
from daskrecon.opening import inputs
from daskrecon.opening.covering_grid import with_covering_grid
from daskrecon.opening.derived_terms import (
    are_of_a_ring,
    from_events,
    with_outline,
    with_transmission,
)
from daskrecon.opening.event_lists import sort_list, with_corrections
from daskrecon.opening.flats import settle_flats
from daskrecon.opening.focus import with_focus
from daskrecon.opening.frames import find_frames, take_stacks, with_frames
from daskrecon.opening.joining import open_joint, sources_of, windows_of, with_split_lists_merged
from daskrecon.opening.placing import doubt_bare_image, in_the_patient
from daskrecon.opening.plausibility import check_counts
from daskrecon.opening.remembering import acquisition_of, check_applied
from daskrecon.opening.scatter import with_scatter
from daskrecon.opening.second_sinograms import read_layer
from daskrecon.opening.stated_axis import with_axis
from daskrecon.scanners import CONVERGING, GEOMETRIES, PAIRS, geometry_from_json
from daskrecon.scanners.parallel.collimator import PSF
from daskrecon.scanners.parallel.geometry import ParallelBeam
from daskrecon.stores.input_files import remembers_inputs

_GRID = "slice_size", "size", "pixel_size", "circle"
_GEOMETRY = "bin_size", "center", "psf", "psf_fwhm", "modality", *_GRID
_TURNED = "feet_first", "prone", "axes"
_OF_A_FOCUS = "source_distance", "detector_distance", "row_center", "hole_diameter"
_FACTS = ("kind", "mu_units", "energy", "calibration", "half_life", "duration", "origin")
# DICOM's other rescale types: densities, an atomic number, a concentration and a percentage.
_SPECTRAL_CT = ("od", "ed", "edw", "z_eff", "mgml", "pct")


class MissingAnglesError(InputError):
    pass


@remembers_inputs
def open_scan(source: Any, **options: Any) -> Scan:
    """Open a scan lazily. Each option overrides what the file says; a misspelt one is refused.

    Parameters
    ----------
    source : path, URL of a store, array or Scan
        A list of paths or scans are bed positions, which are placed by their headers and joined.
        `bed_positions` gives each one's z of slice 0 instead, in mm.
    angles : "START:STOP", array_like or path
        In degrees. STOP is left out, and lies below START for a clockwise turn.
    axes : str
        The order of a bare array's axes, such as "bin,slice,view", and of all that is shaped
        like it.
    dataset : str
        The array to read from an HDF5, MATLAB or .npz file. Any other path may be "FILE:NAME".
    window : int or str, or several
        The energy window, by its number from 1 or its name; by default the photopeak. Several are
        joined, and `psf` or `collimator` may then have each one's numbers in turn. `yields` are
        their counts for the same activity without attenuation; by default they are estimated.
    slices : "A:B" or (A, B)
        Keep only these.
    frames : int, "A:B" or (A, B)
        Keep only this gate or time frame, counted from zero, or these. `sum_frames` adds them up.
    frame_durations : array_like or str
        In seconds, such as "6x10,4x60": cuts a list into frames, or gives an array's their times.
    bin_size, slice_size, center, radius, psf, modality, size, pixel_size, circle
        As for `ParallelBeam`; `center` may be "auto".
    collimator : (hole diameter, hole length, intrinsic FWHM)
        In mm, in place of `psf`.
    axial_blur : bool
        False keeps the collimator's blur within each slice.
    geometry : Geometry or path
        The whole geometry, or a JSON file with it, in place of the file's own. Or "fan", "cone" or
        "pinhole", with the file's angles and sizes and these: `source_distance`,
        `detector_distance`, `row_center` and `hole_diameter`.
    pinholes : (path, path)
        STIR's files of the detector and of the collimator, for its pinhole projections.
    kind, background, efficiency, blank, dark, mu_map, anatomy, truth, support, rois
        As for `Scan`; any array may be a path.
    mu_units, energy, calibration, half_life, duration, origin
        As for `Scan`.
    fully_3d : bool
        Keep a PET sinogram's oblique segments, as a `DetectorCylinder`. Siemens' files and those
        with time of flight always are.
    psf_fwhm : float
        As for `DetectorCylinder`.
    events : bool
        The source is a list, and `geometry` its scanner. A `DetectorRing`'s goes to
        `histogram_events`. Any other has the columns, or arrays named, "first" and "second" (the
        crystals), and perhaps "tof" (ps), "time" (s) and "delayed". Siemens', PETSIRD and GATE
        files need no such option.
    time_range : "A:B" or (A, B)
        Of a list: only the events from A up to B seconds.
    span, mashing : int
        Of a list on a cylinder: as for `DetectorCylinder`.
    sort_into : path
        The folder that a list is sorted into; by default the cache. Workers must see it.
    norm : path or array_like
        For 3-D PET: the mMR's components, or a sinogram of corrections (one over the efficiency).
    randoms : {"auto", "none"}
        Add them to the background, from a list's delayed events or singles; by default if it has
        any. `singles`, each crystal's counts a second, goes with a `coincidence_window` in ns.
    transmission : array_like or path
        With `blank`, a PET scan's attenuation factors are the one over the other, after
        smoothing both by `transmission_fwhm` mm (2 bins by default).
    mu_outline : float
        Fill the body's outline with this attenuation per cm. The outline is where a first image
        exceeds `outline_threshold` (0.5) of its typical value.
    scatter : {"dew", "tew", "sss"}
        Add a scatter estimate to the background, from the file's other energy windows, or from
        `lower_window` and `upper_window`, each a file or a window's number.
        `window_widths`, `scatter_factor` and `scatter_fwhm` go to `estimate_scatter`. "sss" has
        each job run `simulate_scatter` first, for an `energy_window` and `energy_resolution`.
    """
    asked = ScanOptions(**options)
    sources = with_split_lists_merged(sources_of(source), asked)
    if len(sources) * len(windows_of(asked)) > 1:
        return open_joint(sources, asked, _open_one)
    if unused := asked.given("yields", "bed_positions"):
        raise InputError(
            f"{', '.join(unused)} is for several photopeaks or inputs, but there is one"
        )
    return _open_one(sources[0][1], asked.replace(window=windows_of(asked)[0]))


def _open_one(source: Any, options: ScanOptions) -> Scan:
    reading = inputs.read(source, options)
    told = _tell(reading, options)
    scan = make_scan(reading, options, doubt=inputs.is_path(source))
    # Flats, darks and the axis are held against the counts as the scan is made.
    _tell(reading, options, told)
    return scan


def _tell(reading: Reading, options: ScanOptions, told: int = 0) -> int:
    """Refuses, or warns of the conflicts after the first `told`. Gives how many there are."""
    if obstacle := obstacle_to(reading, options):
        raise InputError(obstacle)
    for conflict in reading.conflicts[told:]:
        if conflict.settled_by is None:
            warn(conflict.what)
    return len(reading.conflicts)


def obstacle_to(reading: Reading, options: ScanOptions) -> str | None:
    """Why the scan cannot be used as it is."""
    for what, option in reading.conflicts:
        settling = [option] if option in LAYERS else [option, "geometry"]
        if option and not options.given(*filter(None, settling)) and not reading.missing:
            return f"{what}; pass --{option.replace('_', '-')} to settle it"
    return reading.missing


def make_scan(reading: Reading, options: ScanOptions, *, doubt: bool) -> Scan:
    """With `doubt`, refuse counts that do not look like what they are assumed to be."""
    if are_of_a_ring(reading, options):
        reading = from_events(reading, options)
        options = options.replace(events=None)
    check_applied(reading, options)
    find_frames(reading, options)
    is_list = bool(options.events or reading.events)
    if not is_list and reading.counts.ndim < 2:
        raise InputError(
            f"counts should be (view, slice, bin) or (view, bin), but are {reading.counts.shape}"
        )
    shown = is_list or reading.axes_known or reading.views_known
    axes_assumed = not shown and options.axes is None
    if axes_assumed:
        axes = "view, bin" if reading.counts.ndim == 2 else "view, slice, bin"
        reading.assumed.append(f"the axes are taken to be {axes}; --axes overrides it")
    geometry = in_the_patient(_geometry(reading, options), reading)
    remarks = sort_list(reading, geometry, options)
    fields = _layers(reading, geometry, options)
    blank = fields.pop("blank", None) if options.transmission is not None else None
    is_framed = reading.stack or options.frame_durations is not None
    stacks = take_stacks(fields, len(geometry.sinogram_shape) + 1) if is_framed else {}
    if options.frame_durations is not None or (reading.frames and reading.frames.decays):
        fields |= {"half_life": None, "duration": None}  # each frame has its own
    scan = Scan(reading.counts, geometry, **fields)
    scan.facts = scan.facts.replace(exposure=reading.exposure)
    if reading.weights is not None:
        scan = scan.with_layers(efficiency=reading.weights * scan.layers.get("efficiency", 1))
    scan.corrections = {
        name: values
        for name, values in reading.corrections.items()
        if not options.given(CORRECTIONS[name])
    }
    if doubt and isinstance(geometry, ParallelBeam) and not obstacle_to(reading, options):
        unnamed = not reading.axes_known or (scan.kind == "transmission" and reading.axis_wanders)
        # A list of angles names the views' axis, unless another is as long.
        by_length = (
            not inputs.is_range(options.angles) and len(set(scan.counts.shape)) == scan.counts.ndim
        )
        check_counts(scan, kind=unnamed and not options.kind, axes=axes_assumed and not by_length)
    elif isinstance(geometry, ParallelBeam) and reading.format == "array" and not options.kind:
        _warn_of_kind(scan)
    if not obstacle_to(reading, options):
        scan = with_axis(with_transmission(scan, blank, reading, options), reading, options)
        scan = with_covering_grid(scan, fields, reading, options)

        def completed(frame: Scan, own: Reading) -> Scan:
            return with_corrections(with_scatter(frame, own, options), own, options, remarks)

        scan = with_outline(
            with_frames(scan, stacks, reading, options, completed), reading, options
        )
    scan = scan.acquired(acquisition_of(scan, reading, options))
    scan.notes, scan.identity = tuple(reading.assumed), reading.identity
    if options.slices is not None:
        scan = scan.select(*inputs.read_slices(options.slices, scan.slices))
    return scan


def _warn_of_kind(scan: Scan) -> None:
    """A program's own array is not refused. A lazy one is left unread, for the check."""
    if all(isinstance(values, np.ndarray) for values in scan.layers.values()):
        try:
            check_counts(scan, kind=True, axes=False)
        except InputError as doubt:
            warn(str(doubt))


def _layers(reading: Reading, geometry: Geometry, options: ScanOptions) -> dict[str, Any]:
    """The keywords for `Scan`: the file's, and the user's over them."""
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
        fields = {name: value for name, value in fields.items() if name not in ("blank", "dark")}
    given = options.given(*(name for name in LAYERS if name in ScanOptions.model_fields))
    for name, value in given.items():
        if name in NOUNS:
            fields[name] = inputs.read_exposures(name, value, options, reading)
        else:
            fields[name] = read_layer(name, value, options, reading, geometry)
    # With --transmission the counts are emission's; with several sources, a blank is by source.
    comparable = options.transmission is None and not has_sources(geometry)
    settle_flats(fields, reading, comparable=comparable)
    for name in given:
        if LAYERS[name].space == "image":
            doubt_bare_image(name, fields[name], geometry, reading)
        if _has_position(reading) and options.origin is None:
            fields[name] = at_its_own_bed(fields[name], name)
        if name == "rois":
            check_frames(fields[name], frame_of(reading.identity))
        elif isinstance(fields[name], PlacedImage):
            _check_frame(name, fields[name], reading)
    units = mu_map.units if isinstance(mu_map := fields.get("mu_map"), PlacedImage) else None
    if units == "hu" or (options.mu_units == "hu" and geometry.detects_pairs):
        fields |= {"mu_units": "hu", "energy": options.energy or _energy(reading, geometry)}
    elif units in _SPECTRAL_CT:
        raise InputError(
            f"the attenuation map should hold CT numbers, but holds {units.upper()}; give the "
            "series that is in HU"
        )
    elif mu_map is not None and options.mu_units != "hu" and options.energy:
        _doubt_energy(options.energy, reading)
    fields |= options.given(*_FACTS)
    if options.singles is not None and not fields.get("half_life"):
        fields.pop("duration", None)  # it is the singles' alone
    return fields


def _has_position(reading: Reading) -> bool:
    return reading.placement is not None and reading.placement.offset is not None


def _check_frame(name: str, image: PlacedImage, reading: Reading) -> None:
    own = reading.identity and reading.identity.elements.get("FrameOfReferenceUID")
    if own and image.frame_of_reference and own != image.frame_of_reference:
        warn(f"{name} has another frame of reference than the scan; check that they are registered")


def _doubt_energy(energy: float, reading: Reading) -> None:
    ranges = reading.window.ranges if reading.window else ()
    if ranges and not any(low <= energy <= high for low, high in ranges):
        reading.conflict(
            f"the window does not hold {energy:g} keV, but of one window only CT numbers are "
            "converted, and this map is used as it is; pass the CT, or a map for this window"
        )


def _energy(reading: Reading, geometry: Geometry) -> float | None:
    """Of the photons, where the file tells it."""
    if geometry.detects_pairs:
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
    images = [name for name in fields if name in LAYERS and LAYERS[name].space == "image"]
    changes = options.given("size", "pixel_size")
    # Where rows are slices, another slice size says how thick they are, and moves nothing.
    if geometry.extent and reading.geometry.keys() & {"rings", "positions", "rows"}:
        changes |= options.given("slice_size", "geometry")
    is_moved = geometry.extent and "origin" in fields and not _has_position(reading)
    if not changes or not (images or is_moved):
        return fields
    before = _geometry(reading, options.replace(**dict.fromkeys(changes)))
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

    def placed(values: Any) -> Any:
        if isinstance(values, dict):
            return {name: placed(mask) for name, mask in values.items()}
        return PlacedImage(np.broadcast_to(computed(values), shape), affine)

    fields |= {name: placed(fields[name]) for name in images}
    is_totals = fields["kind"] == "emission" and geometry.voxels_hold_totals
    if "truth" in fields and is_totals and not fields["calibration"]:
        # Counts in a voxel grow with its area.
        factor = geometry.grid.pixel_area / before.grid.pixel_area
        fields["truth"] = PlacedImage(fields["truth"].values * factor, affine)
    return fields


def _half_length(geometry: Geometry) -> float:
    """Of a volume that is centered on its scanner."""
    return (geometry.extent.slices - 1) / 2 * geometry.voxel_size[0] if geometry.extent else 0.0


def _geometry(reading: Reading, options: ScanOptions) -> Geometry:
    fields = {"name": "parallel"} | reading.geometry
    if options.geometry is not None:
        fields = inputs.read_geometry(options.geometry)
        fields = reading.geometry | fields if inputs.is_bare_name(options.geometry) else fields
        if fields["name"] == reading.geometry.get("name") in PAIRS and not fields.get("axes"):
            # A scan that is opened again has been turned already.
            fields = fields | {n: own for n in _TURNED if (own := reading.geometry.get(n))}
    given = {name: value for name, value in options.given(*_GEOMETRY).items() if value != "auto"}
    for name in given.keys() & {"size", "pixel_size"}:
        given[name] = given[name] * 2 if len(given[name]) == 1 else given[name]
    is_list = bool(options.events or reading.events)
    if is_list and options.angles is not None:
        raise InputError("a list's crystals give its angles; leave out --angles")
    if is_list:
        given |= options.given("span", "mashing")
        fields = {name: fields[name] for name in fields if name != "segments" or not options.span}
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
    if fields["name"] in PAIRS and options.modality == "pet":
        del given["modality"]
    if options.fully_3d and fields["name"] not in PAIRS:
        raise InputError(
            f"--fully-3d is for a PET sinogram in Interfile, or a cylinder in --geometry, but this "
            f"{reading.format} input has a {fields['name']} geometry; leave it out"
        )
    if is_list and fields["name"] not in PAIRS:
        raise InputError(
            f"this {reading.format} input is a list, whose scanner should be a cylinder or a table "
            "of crystals; pass it as --geometry FILE"
        )
    if options.fully_3d is False and fields["name"] in PAIRS and options.geometry is None:
        raise InputError(
            f"this {reading.format} input is 3-D, and is not rebinned; leave out --no-fully-3d"
        )
    if options.psf_fwhm is not None and fields["name"] not in PAIRS:
        raise InputError("--psf-fwhm is for 3-D PET, with --fully-3d; a camera's blur is --psf")
    fields |= given | options.given(*_OF_A_FOCUS)
    if fields["name"] in CONVERGING:
        fields = with_focus(fields, reading, options)
    if is_list:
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
