"""A scan from a file and the user's options."""

from typing import Any

import numpy as np

from daskrecon.data.frames import Stack
from daskrecon.data.scan import Scan
from daskrecon.errors import InputError, warn
from daskrecon.files.base import Reading
from daskrecon.files.nuclides import half_life_of, nuclides_in
from daskrecon.geometry.patient import Placement
from daskrecon.models.layers import LAYERS
from daskrecon.models.provenance import Provenance
from daskrecon.opening import inputs
from daskrecon.opening.arrays import keywords_of
from daskrecon.opening.corrections.applying import check_needs, check_repeats, finished, with_terms
from daskrecon.opening.corrections.base import Opened
from daskrecon.opening.geometry import geometry_of
from daskrecon.opening.geometry.covering_grid import with_covering_grid
from daskrecon.opening.geometry.placing import in_the_patient
from daskrecon.opening.geometry.stated_axis import with_axis
from daskrecon.opening.list_mode import histogram_for_a_ring, sort_list
from daskrecon.opening.multi_bed import open_joint, sources_of, windows_of
from daskrecon.opening.options import ScanOptions
from daskrecon.opening.plausibility import check_counts
from daskrecon.opening.timing import find_frames, measure, selected
from daskrecon.specs import digest
from daskrecon.stores.input_files import remembers_inputs


@remembers_inputs
def open_scan(source: Any, **options: Any) -> Scan:
    """Open a scan lazily. Each option overrides what the file says; a misspelt one is refused.

    Parameters
    ----------
    source : path, URL of a store, array or Scan
        A list of paths or scans are bed positions, which are placed by their headers and joined.
        `bed_positions` gives each one's z of slice 0 instead, in mm. Beds may have frames, and
        several passes over the same positions are frames too.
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
        As for `Scan`; any array may be a path. With frames, `mu_map` may be a path for each.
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
    if len(sources := sources_of(source, asked)) * len(windows_of(asked)) > 1:
        return open_joint(sources, asked, _open_one)
    if unused := asked.given("yields", "bed_positions"):
        raise InputError(
            f"{', '.join(unused)} is for several photopeaks or inputs, but there is one"
        )
    asked, source = asked.replace(window=windows_of(asked)[0]), sources[0][1]
    return _open_one(inputs.read(source, asked), asked, inputs.is_path(source))


def _open_one(reading: Reading, options: ScanOptions, is_file: bool) -> Scan:
    told = _tell(reading, options)
    scan = make_scan(reading, options, doubt=is_file)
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
    options = histogram_for_a_ring(reading, options)
    if reading.earlier:
        check_repeats(reading.earlier, reading, options)
    find_frames(reading, options)
    axes_assumed = _assumes_axes(reading, options)
    geometry = in_the_patient(geometry_of(reading, options), reading)
    sort_list(reading, geometry, options)
    fields = keywords_of(reading, geometry, options)
    measured = measure(reading, geometry, options, decays=fields["kind"] == "emission")
    whole = _assembled(Scan(measured, geometry, **fields), reading, options)
    scan = selected(whole, options)
    if not obstacle_to(reading, options):
        check_needs(Opened(whole, reading, options, whole))
        if geometry.name == "parallel":
            _doubt_counts(whole.summed(), reading, options, doubt, axes_assumed)
        whole = with_covering_grid(with_axis(whole, reading, options), fields, reading, options)
        scan = with_terms(selected(whole, options), whole, reading, options)
        scan = finished(scan, whole, reading, options)
    scan = scan.changed(notes=tuple(reading.assumed), identity=reading.identity)
    if options.slices is not None:
        scan = scan.select(*inputs.read_slices(options.slices, scan.slices))
    return scan


def _assumes_axes(reading: Reading, options: ScanOptions) -> bool:
    if reading.events:
        return False
    if reading.counts.ndim < 2:
        raise InputError(
            f"counts should be (view, slice, bin) or (view, bin), but are {reading.counts.shape}"
        )
    if reading.axes_known or reading.views_known or options.axes is not None:
        return False
    axes = "view, bin" if reading.counts.ndim == 2 else "view, slice, bin"
    reading.assume(f"the axes are taken to be {axes}; --axes overrides it")
    return True


def _assembled(scan: Scan, reading: Reading, options: ScanOptions) -> Scan:
    """With the weights of a rebinning, and what it keeps of its header."""
    if reading.weights is not None:
        weighed = [reading.weights * each.layers.get("efficiency", 1) for each in scan.measurements]
        is_shared = _is_shared(scan, "efficiency")
        scan = scan.with_layers(efficiency=weighed[0] if is_shared else Stack(weighed))
    if scan.facts.frames and options.background is not None and _is_shared(scan, "background"):
        reading.assume("the background is taken as that of each frame, and not of their sum")
    if reading.earlier:
        return scan.changed(provenance=reading.earlier.provenance)
    placement, life = reading.placement or Placement(), half_life_of(reading)
    bed = reading.timing.bed if placement.offset is None else None  # or else it is in the origin
    study = reading.identity and reading.identity.elements.get("StudyInstanceUID")
    provenance = Provenance(
        # The further the bed has gone in, the nearer the feet is what the scanner sees.
        advance=(bed or 0) * (-1 if placement.position.feet_first else 1),
        nuclides=[each.name for each in nuclides_in(reading.nuclides)],
        half_life=life.seconds,
        decay_doubt=life.doubt,
        window=reading.window.ranges if reading.window else (),
        study=digest(str(study)) if study else None,
    )
    return scan.changed(provenance=provenance)


def _is_shared(scan: Scan, name: str) -> bool:
    return scan.by_frame[0][0].layers.get(name) is scan.by_frame[-1][0].layers.get(name)


def _doubt_counts(
    scan: Scan, reading: Reading, options: ScanOptions, refuses: bool, axes_assumed: bool
) -> None:
    """A program's own array is not refused. A lazy one is left unread, for the check."""
    if refuses:
        unnamed = not reading.axes_known or (scan.kind == "transmission" and reading.axis_wanders)
        # A list of angles names the views' axis, unless another is as long.
        shape = scan.counts.shape
        by_length = not inputs.is_range(options.angles) and len(set(shape)) == len(shape)
        check_counts(scan, kind=unnamed and not options.kind, axes=axes_assumed and not by_length)
    elif reading.format == "array" and not options.kind:
        try:
            if all(isinstance(values, np.ndarray) for values in scan.layers.values()):
                check_counts(scan, kind=True, axes=False)
        except InputError as doubt:
            warn(str(doubt))
